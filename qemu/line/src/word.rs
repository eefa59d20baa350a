//! A word of a command, and its expansion into arguments.

use alloc::string::ToString;
use alloc::vec;
use alloc::vec::Vec;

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
        let mut paths = vec![Vec::new()];
        let mut matching = false;
        for (index, part) in self
            .0
            .split(|&piece| piece == Piece::Byte(b'/'))
            .enumerate()
        {
            if index > 0 {
                paths.iter_mut().for_each(|path| path.push(b'/'));
            }
            let wild = part.contains(&Piece::AnyText) || part.contains(&Piece::AnyCharacter);
            let literal = text(part, status);
            matching |= wild;
            let names_in = |directory: &[u8]| match (matching, &literal[..]) {
                (false, _) => vec![literal.clone()],
                (true, b"" | b"." | b"..") => {
                    Vec::from_iter(list(directory).map(|_| literal.clone()))
                }
                (true, _) => {
                    let mut names = list(directory).unwrap_or_default();
                    names.retain(|name| {
                        if wild {
                            matches(part, name)
                        } else {
                            *name == literal
                        }
                    });
                    names
                }
            };
            paths = paths
                .iter()
                .flat_map(|path| {
                    names_in(path)
                        .into_iter()
                        .map(|name| [&path[..], &name].concat())
                })
                .collect();
        }
        if paths.is_empty() {
            paths.push(self.text(status));
        }
        paths.sort();
        paths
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
