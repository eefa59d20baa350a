//! Decodes a terminal's bytes into keys. Feed them one by one to a [`Decoder`].

use alloc::vec::Vec;

const ESCAPE: u8 = 0x1b;
const LONGEST_SEQUENCE: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Key {
    Text(char),
    Enter,
    Tab,
    Left,
    Right,
    WordLeft,
    WordRight,
    Home,
    End,
    Up,
    Down,
    Backspace,
    Delete,
    DeleteOrEnd,
    CutWord,
    CutToStart,
    CutToEnd,
    Paste,
    ClearScreen,
}

#[derive(Default)]
pub(crate) struct Decoder {
    pending: Vec<u8>,
}

impl Decoder {
    /// Returns the key that `byte` completes. Unknown sequences are dropped whole.
    pub(crate) fn feed(&mut self, byte: u8) -> Option<Key> {
        // A stray Escape, or half a character, must not swallow the key that follows.
        let continues = match self.pending[..] {
            [ESCAPE] => b"[Obf\x7f".contains(&byte),
            [ESCAPE, ..] => (0x20..0x7f).contains(&byte),
            _ => (0x80..0xc0).contains(&byte),
        };
        if !continues || self.pending.len() == LONGEST_SEQUENCE {
            self.pending.clear();
        }
        self.pending.push(byte);

        let key = match self.pending[..] {
            [ESCAPE] | [ESCAPE, b'[' | b'O'] | [ESCAPE, b'[', .., 0x20..0x40] => return None,
            [ESCAPE, ref sequence @ ..] => escaped(sequence),
            [b'\x7f'] => Some(Key::Backspace),
            [code @ ..0x20] => control(code + b'@'),
            ref bytes => match str::from_utf8(bytes) {
                Ok(text) => text.chars().find(|c| !c.is_control()).map(Key::Text),
                Err(error) if error.error_len().is_none() => return None,
                Err(_) => None,
            },
        };
        self.pending.clear();
        key
    }
}

fn control(letter: u8) -> Option<Key> {
    Some(match letter {
        b'A' => Key::Home,
        b'B' => Key::Left,
        b'D' => Key::DeleteOrEnd,
        b'E' => Key::End,
        b'F' => Key::Right,
        b'H' => Key::Backspace,
        b'I' => Key::Tab,
        b'J' | b'M' => Key::Enter,
        b'K' => Key::CutToEnd,
        b'L' => Key::ClearScreen,
        b'N' => Key::Down,
        b'P' => Key::Up,
        b'U' => Key::CutToStart,
        b'W' => Key::CutWord,
        b'Y' => Key::Paste,
        _ => return None,
    })
}

fn escaped(sequence: &[u8]) -> Option<Key> {
    Some(match sequence {
        b"[A" | b"OA" => Key::Up,
        b"[B" | b"OB" => Key::Down,
        b"[C" | b"OC" => Key::Right,
        b"[D" | b"OD" => Key::Left,
        b"[H" | b"OH" | b"[1~" | b"[7~" => Key::Home,
        b"[F" | b"OF" | b"[4~" | b"[8~" => Key::End,
        b"[3~" => Key::Delete,
        b"b" | b"[1;5D" | b"[1;3D" => Key::WordLeft,
        b"f" | b"[1;5C" | b"[1;3C" => Key::WordRight,
        b"\x7f" => Key::CutWord,
        _ => return None,
    })
}
