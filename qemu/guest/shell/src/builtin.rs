//! How a built-in command is declared. Its options are parsed from the same text that `help` shows.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::fmt::Write;
use core::ops::RangeInclusive;

use nova_line::quote;

use crate::call::{Call, Failure, Outcome};

/// As many operands as there are.
pub const MANY: usize = usize::MAX;

pub struct Builtin {
    /// The name, then the forms that its arguments take.
    pub usage: &'static str,
    pub about: &'static str,
    /// Spellings such as `-s, --size SIZE`, each with its meaning. The first spelling names it.
    pub options: &'static [(&'static str, &'static str)],
    pub operands: RangeInclusive<usize>,
    pub run: fn(&mut Call) -> Outcome,
}

/// A command's arguments, sorted out.
#[derive(Default)]
pub struct Arguments<'a> {
    /// Each option's first spelling, and its value if it takes one.
    pub options: Vec<(&'static str, &'a [u8])>,
    pub operands: Vec<&'a [u8]>,
}

impl Builtin {
    pub fn name(&self) -> &'static str {
        first_word(self.usage)
    }

    pub fn help(&self) -> String {
        let mut text = format!("Usage: {}\n{}.\n", self.usage, self.about);
        let width = self
            .options
            .iter()
            .map(|option| option.0.len())
            .max()
            .unwrap_or(0);
        for (spelling, meaning) in self.options {
            _ = writeln!(text, "  {spelling:width$}  {meaning}");
        }
        text
    }

    /// Options may stand anywhere before `--`. Where a command has none, as with `chmod -x`, a
    /// leading dash means nothing.
    pub fn parse<'a>(&self, words: &'a [Vec<u8>]) -> Result<Arguments<'a>, Failure> {
        let mut parsed = Arguments::default();
        let mut words = words.iter().map(Vec::as_slice);
        while let Some(word) = words.next() {
            match word {
                b"--" => parsed.operands.extend(&mut words),
                b"--help" => return Err(Failure::Help),
                [b'-', _, ..] if self.options.is_empty() => parsed.operands.push(word),
                [b'-', b'-', ..] => {
                    let mut parts = word.splitn(2, |&byte| byte == b'=');
                    let (spelling, attached) = (parts.next().unwrap_or(word), parts.next());
                    if !self.option(spelling, attached, &mut words, &mut parsed)?
                        && attached.is_some()
                    {
                        return Err(Failure::Usage(format!(
                            "{} takes no value",
                            quote(spelling)
                        )));
                    }
                }
                [b'-', letters @ ..] if !letters.is_empty() => {
                    for (index, &letter) in letters.iter().enumerate() {
                        let attached = Some(&letters[index + 1..]).filter(|rest| !rest.is_empty());
                        if self.option(&[b'-', letter], attached, &mut words, &mut parsed)? {
                            break;
                        }
                    }
                }
                _ => parsed.operands.push(word),
            }
        }
        match parsed.operands.get(*self.operands.end()) {
            Some(extra) => Err(Failure::Usage(format!(
                "unexpected argument {}",
                quote(extra)
            ))),
            None if self.operands.contains(&parsed.operands.len()) => Ok(parsed),
            None => Err(Failure::usage("an argument is missing")),
        }
    }

    /// Records one option, and returns whether it took a value.
    fn option<'a>(
        &self,
        typed: &[u8],
        attached: Option<&'a [u8]>,
        following: &mut impl Iterator<Item = &'a [u8]>,
        parsed: &mut Arguments<'a>,
    ) -> Result<bool, Failure> {
        let complain = |what| Failure::Usage(format!("{} {what}", quote(typed)));
        let mut declared = self.options.iter().map(|option| option.0);
        let spellings = declared
            .find(|spellings| {
                spellings
                    .split([',', ' '])
                    .any(|one| one.as_bytes() == typed)
            })
            .ok_or_else(|| complain("is not one of its options"))?;
        let takes_value = spellings
            .rsplit(' ')
            .next()
            .is_some_and(|last| !last.starts_with('-'));
        let value = match takes_value {
            true => attached
                .or_else(|| following.next())
                .ok_or_else(|| complain("needs a value"))?,
            false => b"",
        };
        parsed.options.push((first_word(spellings), value));
        Ok(takes_value)
    }
}

fn first_word(text: &str) -> &str {
    text.split([',', ' ']).next().unwrap_or(text)
}
