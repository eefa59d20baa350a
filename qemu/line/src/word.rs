//! A word of a command, and its expansion into arguments.

use alloc::string::ToString;
use alloc::vec;
use alloc::vec::Vec;
use core::convert::Infallible;
use core::mem;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Piece {
    Byte(u8),
    /// An unquoted `*`.
    AnyText,
    /// An unquoted `?`.
    AnyCharacter,
    /// `$?`
    Status,
}

/// A word with its quotes removed.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Word(pub(crate) Vec<Piece>);

impl Word {
    /// The word with `$?` replaced by `status`, and wildcards left as they are.
    pub fn text(&self, status: u8) -> Vec<u8> {
        text(&self.0, status)
    }

    /// The paths that match the word's wildcards, sorted, or else its text alone.
    ///
    /// `list` gives the names in a directory, whose path is empty or ends with a slash, and
    /// `None` if it is not one.
    pub fn expand(&self, status: u8, list: impl Fn(&[u8]) -> Option<Vec<Vec<u8>>>) -> Vec<Vec<u8>> {
        let Ok(paths) = self.expand_with(status, |directory, pattern| {
            let names = list(directory);
            Ok::<_, Infallible>(match pattern.literal() {
                Some(name @ (b"" | b"." | b"..")) => Vec::from_iter(names.map(|_| name.into())),
                _ => Vec::from_iter(
                    names
                        .into_iter()
                        .flatten()
                        .filter(|name| pattern.matches(name)),
                ),
            })
        });
        paths
    }

    /// As [`expand`](Self::expand), but `find` gives only the names in a directory that match. So it
    /// need not hold the others, or list a directory for one name, and it can give up.
    pub fn expand_with<E>(
        &self,
        status: u8,
        mut find: impl FnMut(&[u8], &Pattern) -> Result<Vec<Vec<u8>>, E>,
    ) -> Result<Vec<Vec<u8>>, E> {
        let mut paths = vec![Vec::new()];
        let mut matching = false;
        let parts = self.0.split(|&piece| piece == Piece::Byte(b'/'));
        for (index, pieces) in parts.enumerate() {
            if index > 0 {
                paths.iter_mut().for_each(|path| path.push(b'/'));
            }
            let pattern = Pattern::new(pieces, status);
            matching |= pattern.literal.is_none();
            if let (false, Some(name)) = (matching, &pattern.literal) {
                paths[0].extend(name);
                continue;
            }
            for directory in mem::take(&mut paths) {
                let names = find(&directory, &pattern)?.into_iter();
                paths.extend(names.map(|name| [&directory[..], &name].concat()));
            }
        }
        if paths.is_empty() {
            paths.push(self.text(status));
        }
        paths.sort_unstable();
        Ok(paths)
    }
}

/// The part of a word between two slashes.
pub struct Pattern {
    pieces: Vec<Piece>,
    literal: Option<Vec<u8>>,
}

impl Pattern {
    fn new(part: &[Piece], status: u8) -> Self {
        let mut pieces = Vec::new();
        for &piece in part {
            match piece {
                Piece::Status => pieces.extend(status.to_string().bytes().map(Piece::Byte)),
                _ => pieces.push(piece),
            }
        }
        let is_plain = pieces.iter().all(|piece| matches!(piece, Piece::Byte(_)));
        let literal = is_plain.then(|| text(&pieces, status));
        Self { pieces, literal }
    }

    /// Its text, if it has no wildcard. That is empty after a final slash.
    pub fn literal(&self) -> Option<&[u8]> {
        self.literal.as_deref()
    }

    pub fn matches(&self, name: &[u8]) -> bool {
        matches(&self.pieces, name)
    }
}

fn text(pieces: &[Piece], status: u8) -> Vec<u8> {
    let mut text = Vec::new();
    for piece in pieces {
        match *piece {
            Piece::Byte(byte) => text.push(byte),
            Piece::AnyText => text.push(b'*'),
            Piece::AnyCharacter => text.push(b'?'),
            Piece::Status => text.extend(status.to_string().bytes()),
        }
    }
    text
}

/// Only the latest `*` ever needs to take more, so this is at worst quadratic.
fn matches(mut pattern: &[Piece], mut name: &[u8]) -> bool {
    if name.starts_with(b".") && pattern.first() != Some(&Piece::Byte(b'.')) {
        return false;
    }
    let mut retry = None;
    loop {
        (pattern, name) = match (pattern, name) {
            ([], []) => return true,
            ([Piece::AnyText, rest @ ..], _) => *retry.insert((rest, name)),
            ([Piece::AnyCharacter, rest @ ..], [_, ..]) => (rest, skip_character(name)),
            ([Piece::Byte(wanted), rest @ ..], [byte, tail @ ..]) if wanted == byte => (rest, tail),
            _ => match retry {
                Some((rest, from @ [_, ..])) => *retry.insert((rest, skip_character(from))),
                _ => return false,
            },
        };
    }
}

fn skip_character(name: &[u8]) -> &[u8] {
    let first = name
        .utf8_chunks()
        .next()
        .and_then(|chunk| chunk.valid().chars().next());
    &name[first.map_or(1, char::len_utf8)..]
}

#[cfg(test)]
mod tests {
    use alloc::string::String;

    fn expand(word: &str) -> String {
        let list = |directory: &[u8]| {
            let names: &[&str] = match directory {
                b"" => &["b.txt", "a.txt", "é.rs", ".hidden", "dir", "empty"],
                b"dir/" => &["x", "y"],
                b"empty/" => &[],
                _ => return None,
            };
            Some(names.iter().map(|name| name.as_bytes().to_vec()).collect())
        };
        let commands = crate::parse(word.as_bytes()).unwrap();
        String::from_utf8(commands[0].words[0].expand(0, list).join(&b' ')).unwrap()
    }

    #[test]
    fn wildcards_match_sorted_names() {
        assert_eq!(expand("*.txt"), "a.txt b.txt");
        assert_eq!(expand("?.rs"), "é.rs");
        assert_eq!(expand("*t*t"), "a.txt b.txt");
        assert_eq!(expand("dir/*"), "dir/x dir/y");
        assert_eq!(expand("*/x"), "dir/x");
        assert_eq!(expand("*/"), "dir/ empty/");
    }

    #[test]
    fn hidden_names_need_their_dot() {
        assert_eq!(expand("*den"), "*den");
        assert_eq!(expand(".*"), ".hidden");
    }

    #[test]
    fn quoted_or_unmatched_wildcards_stay() {
        assert_eq!(expand("'*'.txt"), "*.txt");
        assert_eq!(expand("\\?.rs"), "?.rs");
        assert_eq!(expand("/no/*.c"), "/no/*.c");
    }
}
