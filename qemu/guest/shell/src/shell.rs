//! Runs parsed commands: expands their words, redirects their streams, and keeps the status.

use alloc::string::ToString;
use alloc::vec::Vec;
use core::ops::ControlFlow::{self, Break, Continue};

use console::Terminal;
use nova_client as fs;
use nova_line::{Command, Condition, SyntaxError, quote};

use crate::call::{Call, USAGE_STATUS};
use crate::streams::{self, Streams};
use crate::{commands, interrupt, program, values};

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

    fn run_one(&self, command: &Command) -> ControlFlow<u8, u8> {
        let expanded = command
            .words
            .iter()
            .flat_map(|word| word.expand(self.status, names_in));
        let words: Vec<_> = expanded.collect();
        let builtin = words.first().and_then(|name| commands::find(name));
        let mut streams = self.streams();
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

/// The names in a directory whose path may be empty.
pub fn names_in(directory: &[u8]) -> Option<Vec<Vec<u8>>> {
    let entries = fs::read_dir(values::join(directory, b".")).ok()?;
    Some(entries.flatten().map(|entry| entry.name).collect())
}
