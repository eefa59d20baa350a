//! A line editor with history and completion, and the usual Emacs keys.
//!
//! Call [`Editor::start`], then [`Editor::feed`] with each byte until it gives an [`Outcome`].
//! A line too long for the terminal scrolls sideways.

use alloc::collections::VecDeque;
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::mem;
use core::ops::Range;

use unicode_width::{UnicodeWidthChar, UnicodeWidthStr};

use crate::keys::{Decoder, Key};
use crate::{parse, quote};

const HISTORY_LINES: usize = 1000;
const HISTORY_BYTES: usize = 1 << 20;
const COMPLETIONS_SHOWN: usize = 100;

/// What the editor needs from its surroundings.
pub trait Host {
    /// Writes to the terminal.
    fn show(&mut self, text: &str);
    /// The terminal's width.
    fn columns(&self) -> usize;
    /// The commands, or else the paths, that start with `prefix`. A directory ends with a slash.
    fn completions(&self, prefix: &[u8], is_command: bool) -> Vec<Vec<u8>>;
}

#[derive(Debug, PartialEq, Eq)]
pub enum Outcome {
    Line(String),
    /// Ctrl-D on an empty line.
    EndOfInput,
}

#[derive(Default)]
pub struct Editor {
    decoder: Decoder,
    prompt: String,
    line: String,
    /// A byte offset into `line`.
    cursor: usize,
    cut: String,
    /// The latest line first.
    history: VecDeque<String>,
    /// How many lines back in the history the user is.
    age: usize,
    /// What was typed before going back.
    draft: String,
}

impl Editor {
    /// Shows `prompt`, and begins an empty line.
    pub fn start(&mut self, prompt: &str, host: &mut impl Host) {
        self.prompt = prompt.into();
        self.line.clear();
        (self.cursor, self.age) = (0, 0);
        // These spaces wrap only if the last output left its line open, which redrawing would erase.
        host.show(&format!("{:1$}\r", "", host.columns()));
        self.redraw(host);
    }

    /// The bytes in the line so far.
    pub fn length(&self) -> usize {
        self.line.len()
    }

    pub fn feed(&mut self, byte: u8, host: &mut impl Host) -> Option<Outcome> {
        match self.decoder.feed(byte)? {
            Key::Enter => return Some(self.finish(host)),
            Key::DeleteOrEnd if self.line.is_empty() => {
                host.show("\n");
                return Some(Outcome::EndOfInput);
            }
            Key::Text(c) => {
                self.insert(c.encode_utf8(&mut [0; 4]));
                if self.cursor == self.line.len() && self.line.width() <= self.room(host) {
                    host.show(c.encode_utf8(&mut [0; 4]));
                    return None;
                }
            }
            Key::Tab => self.complete(host),
            Key::Left => self.cursor = self.previous(),
            Key::Right => self.cursor = self.next(),
            Key::WordLeft => self.cursor = self.previous_word(),
            Key::WordRight => self.cursor = self.next_word(),
            Key::Home => self.cursor = 0,
            Key::End => self.cursor = self.line.len(),
            Key::Up => self.recall(self.age + 1),
            Key::Down => self.recall(self.age.saturating_sub(1)),
            Key::Backspace => _ = self.remove(self.previous()..self.cursor),
            Key::Delete | Key::DeleteOrEnd => _ = self.remove(self.cursor..self.next()),
            Key::CutWord => self.cut = self.remove(self.previous_word()..self.cursor),
            Key::CutToStart => self.cut = self.remove(0..self.cursor),
            Key::CutToEnd => self.cut = self.remove(self.cursor..self.line.len()),
            Key::Paste => self.insert(&self.cut.clone()),
            Key::ClearScreen => host.show("\x1b[H\x1b[2J"),
        }
        self.redraw(host);
        None
    }

    fn finish(&mut self, host: &mut impl Host) -> Outcome {
        let line = mem::take(&mut self.line);
        if line.width() > self.room(host) {
            host.show(&format!("\r\x1b[K{}{line}", self.prompt));
        }
        host.show("\n");
        if !line.trim().is_empty() && self.history.front() != Some(&line) {
            self.history.push_front(line.clone());
            let mut bytes = 0;
            self.history.retain(|line| {
                bytes += line.len();
                bytes <= HISTORY_BYTES
            });
            self.history.truncate(HISTORY_LINES);
        }
        Outcome::Line(line)
    }

    fn insert(&mut self, text: &str) {
        self.line.insert_str(self.cursor, text);
        self.cursor += text.len();
    }

    fn remove(&mut self, range: Range<usize>) -> String {
        self.cursor = range.start;
        self.line.drain(range).collect()
    }

    fn previous(&self) -> usize {
        self.line[..self.cursor].rfind(takes_room).unwrap_or(0)
    }

    fn next(&self) -> usize {
        let mut starts = self.line[self.cursor..].match_indices(takes_room);
        starts
            .nth(1)
            .map_or(self.line.len(), |(offset, _)| self.cursor + offset)
    }

    fn previous_word(&self) -> usize {
        self.line[..self.cursor]
            .trim_end()
            .trim_end_matches(|c| c != ' ')
            .len()
    }

    fn next_word(&self) -> usize {
        let rest = self.line[self.cursor..]
            .trim_start()
            .trim_start_matches(|c| c != ' ');
        self.line.len() - rest.len()
    }

    fn recall(&mut self, age: usize) {
        if age == self.age || age > self.history.len() {
            return;
        }
        if self.age == 0 {
            self.draft = mem::take(&mut self.line);
        }
        self.age = age;
        self.line = age
            .checked_sub(1)
            .map_or(&self.draft, |index| &self.history[index])
            .clone();
        self.cursor = self.line.len();
    }

    /// Extends the word before the cursor as far as its completions agree, or else lists them.
    fn complete(&mut self, host: &mut impl Host) {
        let start = word_start(&self.line[..self.cursor]);
        let Some(prefix) = unquote(&self.line[start..self.cursor]) else {
            return;
        };
        let before = self.line[..start].trim_end();
        let is_command = before.is_empty() || before.ends_with([';', '&', '|']);
        let mut found = host.completions(&prefix, is_command);
        found.sort();
        let (Some(first), Some(last)) = (found.first(), found.last()) else {
            return;
        };
        let mut shared = first.iter().zip(last).take_while(|(a, b)| a == b).count();
        while shared > 0 && first.get(shared).is_some_and(|byte| byte & 0xc0 == 0x80) {
            shared -= 1;
        }
        if found.len() > 1 && shared <= prefix.len() {
            return list(&found, &prefix, host);
        }
        self.remove(start..self.cursor);
        self.insert(&quote(&first[..shared]));
        if found.len() == 1 && !first.ends_with(b"/") {
            self.insert(" ");
        }
    }

    /// The columns left for the line. The last stays free, so that the terminal never wraps.
    fn room(&self, host: &impl Host) -> usize {
        host.columns().saturating_sub(self.prompt.width() + 1)
    }

    fn redraw(&self, host: &mut impl Host) {
        let (before, after) = self.line.split_at(self.cursor);
        let room = self.room(host);
        let before = &before[before.len() - fitting(before.chars().rev(), room)..];
        let after = &after[..fitting(after.chars(), room.saturating_sub(before.width()))];
        let back = "\x08".repeat(after.width());
        host.show(&format!("\r{}{before}{after}\x1b[K{back}", self.prompt));
    }
}

/// False for an accent, which moves with the letter before it.
fn takes_room(c: char) -> bool {
    c.width() != Some(0)
}

/// How many bytes of `text` fit in `columns`.
fn fitting(text: impl Iterator<Item = char>, columns: usize) -> usize {
    let mut used = 0;
    let fits = |c: &char| {
        used += c.width().unwrap_or(0);
        used <= columns
    };
    text.take_while(fits).map(char::len_utf8).sum()
}

fn word_start(line: &str) -> usize {
    let (mut start, mut open_quote, mut escaped) = (0, None, false);
    for (offset, c) in line.char_indices() {
        match (c, open_quote) {
            _ if mem::take(&mut escaped) => {}
            ('\\', None | Some('"' | '$')) => escaped = true,
            ('\'', None) if line[..offset].ends_with('$') => open_quote = Some('$'),
            ('\'' | '"', None) => open_quote = Some(c),
            ('\'', Some('\'' | '$')) | ('"', Some('"')) => open_quote = None,
            (' ' | ';' | '&' | '|' | '<' | '>', None) => start = offset + 1,
            _ => {}
        }
    }
    start
}

/// The text of a word whose last quote may still be open.
fn unquote(word: &str) -> Option<Vec<u8>> {
    let closed = |end| parse(format!("{word}{end}").as_bytes()).ok();
    let commands = ["''", "'", "\""].into_iter().find_map(closed)?;
    Some(commands.first()?.words.first()?.text(0))
}

fn list(completions: &[Vec<u8>], prefix: &[u8], host: &mut impl Host) {
    let directory = prefix
        .iter()
        .rposition(|&byte| byte == b'/')
        .map_or(0, |slash| slash + 1);
    let shown = completions.iter().take(COMPLETIONS_SHOWN);
    let mut names: Vec<_> = shown.map(|path| quote(&path[directory..])).collect();
    if completions.len() > names.len() {
        names.push(format!("and {} more", completions.len() - names.len()));
    }
    host.show(&format!("\n{}\n", names.join("  ")));
}

#[cfg(test)]
mod tests;
