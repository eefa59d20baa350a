//! Runs parsed commands: expands their words, redirects their streams, and keeps the status.

use alloc::string::ToString;
use alloc::vec::Vec;
use core::ops::ControlFlow::{self, Break, Continue};

use console::Terminal;
use nova_client as fs;
use nova_line::{Command, Condition, Pattern, SyntaxError, Word, quote};
use runtime::error::{EACCES, EINVAL, ELOOP, ENAMETOOLONG, ENOENT, ENOTDIR};

use crate::call::{About, Call, Failure, Outcome, USAGE_STATUS};
use crate::memory::Room;
use crate::streams::{self, Streams};
use crate::{commands, interrupt, program, values};

/// More than a parsed command takes for each of its words, and for each byte.
const WORD_COST: usize = 224;
const BYTE_COST: usize = 4;

pub struct Shell {
    /// Of the last command.
    pub status: u8,
    pub terminal: Terminal,
}

impl Shell {
    pub fn new() -> Self {
        Self {
            status: 0,
            terminal: streams::terminal(),
        }
    }

    pub fn streams(&self) -> Streams {
        Streams::standard(self.terminal)
    }

    /// Stops at an interrupt, and breaks at `exit`. With a syntax error, nothing runs.
    pub fn run(&mut self, parsed: Result<Vec<Command>, SyntaxError>) -> ControlFlow<()> {
        let commands = parsed.unwrap_or_else(|error| {
            self.streams().complain("syntax error", &error.to_string());
            self.status = USAGE_STATUS;
            Vec::new()
        });
        for command in commands {
            if interrupt::check().is_err() {
                self.status = interrupt::STATUS;
                break;
            }
            match (command.condition, self.status) {
                (Condition::AfterSuccess, 1..) | (Condition::AfterFailure, 0) => continue,
                _ => {}
            }
            let flow @ (Break(status) | Continue(status)) = self.run_one(&command);
            self.status = status;
            flow.map_break(drop)?;
        }
        Continue(())
    }

    fn expand(&self, words: &[Word]) -> Outcome<Vec<Vec<u8>>> {
        let (mut expanded, mut room) = (Vec::new(), Room::default());
        for word in words {
            let paths = word.expand_with(self.status, |directory, pattern| {
                matching(directory, pattern, &mut room)
            });
            expanded.extend(paths.or_else(|error| Err(error).about(&word.text(self.status)))?);
        }
        Ok(expanded)
    }

    fn run_one(&self, command: &Command) -> ControlFlow<u8, u8> {
        let mut streams = self.streams();
        let words = match self.expand(&command.words) {
            Ok(words) => words,
            Err(Failure::Message(message)) => {
                streams.complain("shell", &message);
                return Continue(1);
            }
            Err(_) => return Continue(interrupt::STATUS),
        };
        let builtin = words.first().and_then(|name| commands::find(name));
        for (redirect, word) in &command.redirects {
            let path = word.text(self.status);
            if let Err(error) = streams.redirect(*redirect, &path) {
                streams.complain(&quote(&path), &error.to_string());
                return Continue(1);
            }
        }

        Continue(match (builtin, &words[..]) {
            (_, []) => 0,
            (Some(builtin), [name, rest @ ..]) => {
                let arguments = match &name[..] {
                    b"echo" => Ok(commands::echo_arguments(rest)),
                    _ => builtin.parse(rest),
                };
                return Call::run(builtin, arguments, &streams, self.status);
            }
            (None, [name, ..]) if name.contains(&b'/') => program::run_file(&words, &streams),
            (None, [name, ..]) => {
                streams.complain(&quote(name), "no such command; `help` lists them");
                program::NOT_FOUND
            }
        })
    }
}

/// Refuses a text whose commands might not fit in memory.
pub fn parse(text: &[u8]) -> Result<Vec<Command>, SyntaxError> {
    let words = text.split(|byte| b" \t\n;&|<>".contains(byte)).count();
    match Room::default().holds(words * WORD_COST + text.len() * BYTE_COST) {
        true => nova_line::parse(text),
        false => Err(SyntaxError::Expected("a shorter command, or more --memory")),
    }
}

/// The names that match in a directory, whose path may be empty.
fn matching(directory: &[u8], pattern: &Pattern, room: &mut Room) -> Outcome<Vec<Vec<u8>>> {
    interrupt::check()?;
    let mut names = Vec::new();
    let mut add =
        |name: Vec<u8>| (room.add_name(directory.len() + name.len())).map(|()| names.push(name));
    if let Some(name) = pattern.literal() {
        let last: &[u8] = if name.is_empty() { b"." } else { name };
        if if_there(fs::symlink_metadata(values::join(directory, last)))?.is_some() {
            add(name.into())?;
        }
    } else {
        let listing = if_there(fs::read_dir(values::join(directory, b".")))?;
        for entry in listing.into_iter().flatten() {
            interrupt::check()?;
            let name = entry?.name;
            if pattern.matches(&name) {
                add(name)?;
            }
        }
    }
    Ok(names)
}

/// A path that leads nowhere is no match. Any other error must not pass for that.
fn if_there<T>(found: fs::Result<T>) -> fs::Result<Option<T>> {
    const NOWHERE: [i32; 6] = [ENOENT, ENOTDIR, ELOOP, EACCES, ENAMETOOLONG, EINVAL];
    match found {
        Err(error) if NOWHERE.contains(&error.errno()) => Ok(None),
        found => found.map(Some),
    }
}
