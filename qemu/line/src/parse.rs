//! The shell's grammar: a subset of the POSIX shell's, which refuses what it does not have
//! instead of taking it for text. Call [`parse`].

use alloc::vec::Vec;
use core::fmt;

use crate::word::{Piece, Word};

const WORD_ENDS: &[u8] = b" \t\r\n;&|<>";

/// When a command runs, given the status of the last one that did.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Condition {
    #[default]
    Always,
    /// `&&`
    AfterSuccess,
    /// `||`
    AfterFailure,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Redirect {
    /// `<`
    Input,
    /// `>` or `>>`
    Output { append: bool },
    /// `2>` or `2>>`
    Errors { append: bool },
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Command {
    pub condition: Condition,
    pub words: Vec<Word>,
    pub redirects: Vec<(Redirect, Word)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SyntaxError {
    /// The text ends where this must follow. A further line may bring it.
    Unfinished(&'static str),
    /// An operator stands where this must be.
    Expected(&'static str),
    Unsupported(&'static str),
    Utf16,
}

impl SyntaxError {
    pub const OPEN_QUOTE: Self = Self::Unfinished("a closing quote");
}

impl fmt::Display for SyntaxError {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Unfinished(what) | Self::Expected(what) => write!(f, "expected {what}"),
            Self::Utf16 => f.write_str("the text is in UTF-16; save it as UTF-8"),
            Self::Unsupported(what) => {
                write!(
                    f,
                    "this shell has no {what}; for plain text, use single quotes"
                )
            }
        }
    }
}

/// Splits `text`, which may have several lines, into commands.
pub fn parse(text: &[u8]) -> Result<Vec<Command>, SyntaxError> {
    const COMMAND: &str = "a command on each side of && and ||";
    if let [0xff, 0xfe, ..] | [0xfe, 0xff, ..] = text {
        return Err(SyntaxError::Utf16);
    }
    let mut input = Input(text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text));
    let mut commands = Vec::new();
    let mut condition = Condition::Always;
    loop {
        let command = input.command(condition)?;
        let empty = command.words.is_empty() && command.redirects.is_empty();
        let awaited = empty && condition != Condition::Always;
        if !empty {
            commands.push(command);
        }
        condition = match input.next() {
            None if awaited => return Err(SyntaxError::Unfinished(COMMAND)),
            None => return Ok(commands),
            Some(b'\n') if awaited => condition,
            Some(b'\n' | b';') if !awaited => Condition::Always,
            Some(b'&') if !input.take(b"&") => {
                return Err(SyntaxError::Unsupported("background jobs (&)"));
            }
            Some(b'|') if !input.take(b"|") => return Err(SyntaxError::Unsupported("pipes (|)")),
            Some(b'&') if !empty => Condition::AfterSuccess,
            Some(b'|') if !empty => Condition::AfterFailure,
            Some(_) => return Err(SyntaxError::Expected(COMMAND)),
        };
    }
}

/// The text that is still to be parsed.
struct Input<'a>(&'a [u8]);

impl Input<'_> {
    fn next(&mut self) -> Option<u8> {
        self.0.split_off_first().copied()
    }

    fn take(&mut self, prefix: &[u8]) -> bool {
        self.0
            .strip_prefix(prefix)
            .map(|rest| self.0 = rest)
            .is_some()
    }

    fn skip_blanks(&mut self) -> Result<(), SyntaxError> {
        while self.take(b" ") || self.take(b"\t") || self.continuation() {}
        if self.0.starts_with(b"#") {
            let comment = self.0.iter().take_while(|byte| !b"\r\n".contains(byte));
            self.0 = &self.0[comment.count()..];
        }
        while self.take(b"\r") {
            if !matches!(self.0, [] | [b'\r' | b'\n', ..]) {
                return Err(SyntaxError::Expected("a line feed after a carriage return"));
            }
        }
        Ok(())
    }

    /// Skips a backslash that ends a line, if another line follows.
    fn continuation(&mut self) -> bool {
        [&b"\\\n"[..], b"\\\r\n"]
            .iter()
            .any(|end| self.0 != *end && self.take(end))
    }

    /// Reads up to a separator, or to the end.
    fn command(&mut self, condition: Condition) -> Result<Command, SyntaxError> {
        let mut command = Command {
            condition,
            ..Command::default()
        };
        loop {
            self.skip_blanks()?;
            if let Some(redirect) = self.redirect()? {
                if self.0.starts_with(b"&") {
                    return Err(SyntaxError::Unsupported("joined streams (>&)"));
                }
                self.skip_blanks()?;
                let file = self
                    .word()?
                    .ok_or(SyntaxError::Expected("a file name after < or >"))?;
                command.redirects.push((redirect, file));
            } else if command.words.is_empty() && self.is_at_keyword() {
                return Err(SyntaxError::Unsupported("if, for, while, until or case"));
            } else if let Some(word) = self.word()? {
                command.words.push(word);
            } else {
                return Ok(command);
            }
        }
    }

    /// Taken for an unknown command, one would let the lines that it guards run.
    fn is_at_keyword(&self) -> bool {
        let word = self.0.split(|byte| WORD_ENDS.contains(byte)).next();
        matches!(word, Some(b"if" | b"for" | b"while" | b"until" | b"case"))
    }

    fn redirect(&mut self) -> Result<Option<Redirect>, SyntaxError> {
        Ok(Some(if self.take(b"<") || self.take(b"0<") {
            Redirect::Input
        } else if self.take(b">") || self.take(b"1>") {
            Redirect::Output {
                append: self.take(b">"),
            }
        } else if self.take(b"2>") {
            Redirect::Errors {
                append: self.take(b">"),
            }
        } else if let [b'0'..=b'9', b'<' | b'>', ..] = self.0 {
            return Err(SyntaxError::Unsupported("other streams than 0<, 1> and 2>"));
        } else {
            return Ok(None);
        }))
    }

    fn word(&mut self) -> Result<Option<Word>, SyntaxError> {
        let start = self.0.len();
        let mut word = Vec::new();
        while self.0.first().is_some_and(|byte| !WORD_ENDS.contains(byte)) {
            if self.continuation() {
                continue;
            }
            match self.next() {
                Some(b'\'') => self.quoted(b'\'', &mut word, |_, byte| Ok(Piece::Byte(byte)))?,
                Some(b'"') => self.quoted(b'"', &mut word, Self::in_double_quotes)?,
                Some(b'$') if self.take(b"'") => self.quoted(b'\'', &mut word, Self::in_escapes)?,
                Some(b'\\') => match (self.next(), self.0) {
                    (None | Some(b'\n'), _) | (Some(b'\r'), b"\n") => {
                        return Err(SyntaxError::Unfinished("more text after \\"));
                    }
                    (Some(byte), _) => word.push(Piece::Byte(byte)),
                },
                Some(b'*') => word.push(Piece::AnyText),
                Some(b'?') => word.push(Piece::AnyCharacter),
                Some(b'(' | b')') => return Err(SyntaxError::Unsupported("subshells ( )")),
                Some(byte) => word.push(self.substitution(byte)?),
                None => break,
            }
        }
        Ok((self.0.len() < start).then_some(Word(word)))
    }

    fn quoted(
        &mut self,
        close: u8,
        word: &mut Vec<Piece>,
        piece: fn(&mut Self, u8) -> Result<Piece, SyntaxError>,
    ) -> Result<(), SyntaxError> {
        loop {
            match self.next().ok_or(SyntaxError::OPEN_QUOTE)? {
                byte if byte == close => return Ok(()),
                byte => word.push(piece(self, byte)?),
            }
        }
    }

    fn in_double_quotes(&mut self, byte: u8) -> Result<Piece, SyntaxError> {
        match (byte, self.0) {
            (b'\\', [escaped @ (b'"' | b'\\' | b'$' | b'`'), rest @ ..]) => {
                self.0 = rest;
                Ok(Piece::Byte(*escaped))
            }
            _ => self.substitution(byte),
        }
    }

    fn substitution(&mut self, byte: u8) -> Result<Piece, SyntaxError> {
        match (byte, self.0.first()) {
            (b'$', _) if self.take(b"?") => Ok(Piece::Status),
            (b'`', _) | (b'$', Some(b'(')) => Err(SyntaxError::Unsupported("command substitution")),
            (b'$', Some(next)) if next.is_ascii_alphanumeric() || b"_{".contains(next) => {
                Err(SyntaxError::Unsupported("variables but $?"))
            }
            _ => Ok(Piece::Byte(byte)),
        }
    }

    /// One piece of `$'...'`.
    fn in_escapes(&mut self, byte: u8) -> Result<Piece, SyntaxError> {
        const ESCAPE: SyntaxError =
            SyntaxError::Expected("one of \\n \\r \\t \\e \\\\ \\' \\xHH \\OOO inside $'...'");
        if byte != b'\\' {
            return Ok(Piece::Byte(byte));
        }
        if let Some(octal) = self.number(8, 3) {
            return Ok(Piece::Byte(octal));
        }
        Ok(Piece::Byte(match self.next().ok_or(ESCAPE)? {
            b'n' => b'\n',
            b'r' => b'\r',
            b't' => b'\t',
            b'e' => 0x1b,
            b'x' => self.number(16, 2).ok_or(ESCAPE)?,
            plain @ (b'\\' | b'\'' | b'"') => plain,
            _ => return Err(ESCAPE),
        }))
    }

    fn number(&mut self, radix: u32, most_digits: usize) -> Option<u8> {
        let is_digit = |byte: &&u8| char::from(**byte).is_digit(radix);
        let length = self.0.iter().take(most_digits).take_while(is_digit).count();
        let (digits, rest) = self.0.split_at(length);
        let number = u8::from_str_radix(str::from_utf8(digits).ok()?, radix).ok()?;
        self.0 = rest;
        Some(number)
    }
}

#[cfg(test)]
mod tests {
    use alloc::string::String;

    use super::*;

    /// Each command's words, joined by `|`, with 7 for `$?`.
    fn words(text: &str) -> Vec<String> {
        let join = |command: Command| {
            let words: Vec<_> = command.words.iter().map(|word| word.text(7)).collect();
            String::from_utf8(words.join(&b'|')).unwrap()
        };
        parse(text.as_bytes())
            .unwrap()
            .into_iter()
            .map(join)
            .collect()
    }

    #[test]
    fn quotes_join_and_protect() {
        assert_eq!(words(r#"a 'b c'"d;e" f\ g '' h#i"#), ["a|b cd;e|f g||h#i"]);
        assert_eq!(words(r#"a "\"\n\$" '\'"#), [r#"a|"\n$|\"#]);
        assert_eq!(words(r"a $'\n\x41\101\'\e'"), ["a|\nAA'\x1b"]);
        assert_eq!(words(r#"a $? "$?" '$?' 5$"#), ["a|7|7|$?|5$"]);
    }

    #[test]
    fn lines_comments_and_windows_line_ends_separate_commands() {
        assert_eq!(
            words("\u{feff}a\r\n\r\n# b\r\nc \\\r\n d; e # f\n"),
            ["a", "c|d", "e"]
        );
        assert_eq!(words("a &&\n\n b;"), ["a", "b"]);
        assert!(words(" \n").is_empty());
    }

    #[test]
    fn utf_16_is_refused_by_name() {
        assert_eq!(parse(b"\xff\xfel\0s\0").err(), Some(SyntaxError::Utf16));
    }

    #[test]
    fn operators_need_no_spaces() {
        let commands = parse(b"a>f&&b2>>g||c 2>h<i;>j").unwrap();
        let shape: Vec<_> = commands
            .iter()
            .map(|c| {
                (
                    c.condition,
                    c.words.len(),
                    c.redirects.iter().map(|r| r.0).collect(),
                )
            })
            .collect();
        let output = |append| Redirect::Output { append };
        let errors = Redirect::Errors { append: false };
        assert_eq!(
            shape,
            [
                (Condition::Always, 1, Vec::from([output(false)])),
                (Condition::AfterSuccess, 1, [output(true)].into()),
                (Condition::AfterFailure, 1, [errors, Redirect::Input].into()),
                (Condition::Always, 0, [output(false)].into()),
            ]
        );
    }

    #[test]
    fn errors_say_whether_another_line_could_help() {
        let error = |text: &str| parse(text.as_bytes()).unwrap_err();
        for text in [
            "a 'b", "a \"b\n", "a $'b", "a &&", "a ||\n", "a \\", "a \\\n",
        ] {
            assert!(matches!(error(text), SyntaxError::Unfinished(_)), "{text}");
        }
        for text in [
            "&& a",
            "a && ; b",
            "a >",
            "a\rb\r",
            "# a\rb\r",
            "a > ; b",
            r"a $'\q'",
            r"a $'\777'",
        ] {
            assert!(matches!(error(text), SyntaxError::Expected(_)), "{text}");
        }
        for text in [
            "a | b",
            "a &",
            "a $HOME",
            "a \"$(b)\"",
            "a `b`",
            "(a)",
            "a 2>&1",
            "a 3> b",
            "a; while b",
        ] {
            assert!(matches!(error(text), SyntaxError::Unsupported(_)), "{text}");
        }
    }
}
