use super::*;

#[derive(Default)]
struct Screen(String);

impl Host for Screen {
    fn show(&mut self, text: &str) {
        self.0 += text;
    }

    fn columns(&self) -> usize {
        12
    }

    fn completions(&self, prefix: &[u8], is_command: bool) -> Vec<Vec<u8>> {
        let all: &[&str] = match is_command {
            true => &["mkdir", "mv"],
            false => &["my dir/", "my dir/it's", "note-é", "note-è"],
        };
        let depth = |path: &[u8]| path.iter().filter(|&&byte| byte == b'/').count();
        all.iter()
            .filter(|path| depth(path.trim_end_matches('/').as_bytes()) == depth(prefix))
            .map(|path| path.as_bytes().to_vec())
            .filter(|path| path.starts_with(prefix))
            .collect()
    }
}

/// The lines that `keys` enter, and all that was shown.
fn type_in(keys: impl AsRef<[u8]>) -> (Vec<String>, String) {
    let (mut editor, mut screen, mut lines) = (Editor::default(), Screen::default(), Vec::new());
    editor.start("> ", &mut screen);
    for &byte in keys.as_ref() {
        match editor.feed(byte, &mut screen) {
            Some(Outcome::Line(line)) => lines.push(line),
            Some(Outcome::EndOfInput) => break,
            None => continue,
        }
        editor.start("> ", &mut screen);
    }
    (lines, screen.0)
}

#[test]
fn keys_move_and_delete_by_character() {
    assert_eq!(type_in("aé日\x1b[D\x7fb\x1b[Hc\x1b[3~\x05d\r").0, ["cb日d"]);
    assert_eq!(type_in("ae\u{301}b\x02\x02\x04\r").0, ["ab"]);
}

#[test]
fn keys_cut_and_paste_by_word() {
    assert_eq!(type_in("one two  \x17\x01\x19\r").0, ["two  one "]);
    assert_eq!(type_in("a b c\x1bb\x1b[1;5D\x1bf\x0b\r").0, ["a b"]);
    assert_eq!(type_in("a b\x02\x15\r").0, ["b"]);
}

#[test]
fn history_skips_repeats_and_keeps_the_draft() {
    let (lines, _) = type_in("a\rb\rb\r\r\x1b[A\x1b[A\x1b[A\rnew\x10\x0e\x0e!\r");
    assert_eq!(lines, ["a", "b", "b", "", "a", "new!"]);
}

#[test]
fn control_d_ends_input_only_on_an_empty_line() {
    assert_eq!(type_in("a\x04\r\x04b\r").0, ["a"]);
}

#[test]
fn unknown_sequences_and_broken_characters_are_dropped() {
    assert_eq!(type_in(b"a\x1b[15;2~b\xff\xc3c\x1bd\x1b\r").0, ["abcd"]);
}

#[test]
fn tab_completes_commands_and_quotes_paths() {
    assert_eq!(type_in("mk\tm\t\tx\r").0, [r"mkdir $'my dir/it\'s' x"]);
    assert_eq!(type_in("a; mv \"my \t\r").0, ["a; mv 'my dir/'"]);
    let (lines, shown) = type_in("mv n\t\t\r");
    assert_eq!(lines, ["mv note-"]);
    assert!(shown.contains("\nnote-è  note-é\n"));
}

#[test]
fn a_long_line_scrolls_and_is_shown_whole_at_the_end() {
    assert!(type_in("0123456789ab").1.ends_with("\r> 3456789ab\x1b[K"));
    assert!(type_in("0123456789ab\r").1.contains("> 0123456789ab\n"));
}
