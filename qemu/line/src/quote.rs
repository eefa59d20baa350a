//! Shows a name as the shell would have it typed. Call [`quote`].

use alloc::format;
use alloc::string::String;

/// `name` as one word, with no character that a terminal would act on.
pub fn quote(name: &[u8]) -> String {
    match str::from_utf8(name) {
        Ok(text) if !text.is_empty() && text.chars().all(is_plain) => text.into(),
        Ok(text) if !text.chars().any(|c| c == '\'' || is_invisible(c)) => format!("'{text}'"),
        _ => escape(name),
    }
}

fn is_plain(c: char) -> bool {
    c.is_alphanumeric() || "_-+=.,/:@%^~".contains(c)
}

/// Control characters, and those that reorder or hide the text around them.
fn is_invisible(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}' | '\u{feff}')
}

fn escape(name: &[u8]) -> String {
    let mut text = String::from("$'");
    for chunk in name.utf8_chunks() {
        for c in chunk.valid().chars() {
            if is_invisible(c) || c == '\'' || c == '\\' {
                let mut bytes = [0; 4];
                text.extend(
                    c.encode_utf8(&mut bytes)
                        .as_bytes()
                        .escape_ascii()
                        .map(char::from),
                );
            } else {
                text.push(c);
            }
        }
        text.extend(chunk.invalid().escape_ascii().map(char::from));
    }
    text + "'"
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_odd_names_are_quoted() {
        assert_eq!(quote("café/a-1.txt".as_bytes()), "café/a-1.txt");
        assert_eq!(quote(b"a b*"), "'a b*'");
        assert_eq!(quote(b""), "''");
        assert_eq!(quote(b"it's\n\x1b[2J\xff"), r"$'it\'s\n\x1b[2J\xff'");
        assert_eq!(
            quote("\u{9b}\u{202e}".as_bytes()),
            r"$'\xc2\x9b\xe2\x80\xae'"
        );
    }

    #[test]
    fn every_pair_of_bytes_parses_back_and_is_harmless() {
        for name in (0..=u16::MAX).map(u16::to_le_bytes) {
            let quoted = quote(&name);
            assert!(!quoted.chars().any(char::is_control), "{name:?}");
            // As an argument, since `if` cannot be a command.
            let commands = crate::parse(format!("ls {quoted}").as_bytes()).unwrap();
            assert_eq!(commands[0].words[1].text(0), name);
        }
    }
}
