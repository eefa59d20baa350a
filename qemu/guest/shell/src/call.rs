//! One run of a built-in command: its arguments, its streams, and how it can fail.

use alloc::format;
use alloc::string::{String, ToString};
use alloc::vec::Vec;
use core::ops::ControlFlow;
use core::{fmt, mem};

use nova_line::quote;

use crate::builtin::{Arguments, Builtin};
use crate::interrupt;
use crate::streams::Streams;

pub const USAGE_STATUS: u8 = 2;
const BUFFERED_BYTES: usize = 32 << 10;

pub type Outcome<T = ()> = Result<T, Failure>;

/// Why a command stops early.
pub enum Failure {
    /// Status 1, with this message.
    Message(String),
    /// Status 2, with this message and the command's usage.
    Usage(String),
    /// The user asked for the command's help instead.
    Help,
    /// The shell is to end, with this status.
    Exit(u8),
    Interrupted,
}

impl Failure {
    pub fn usage(message: &str) -> Self {
        Self::Usage(message.into())
    }

    /// For an argument that is not the `expected` kind of thing.
    pub fn invalid(argument: &[u8], expected: &str) -> Self {
        Self::Usage(format!("{} is not {expected}", quote(argument)))
    }
}

impl<E: fmt::Display> From<E> for Failure {
    fn from(error: E) -> Self {
        Self::Message(error.to_string())
    }
}

/// Says which file an error concerns.
pub trait About<T> {
    fn about(self, name: &[u8]) -> Outcome<T>;
}

impl<T, E: Into<Failure>> About<T> for Result<T, E> {
    fn about(self, name: &[u8]) -> Outcome<T> {
        self.map_err(|error| match error.into() {
            Failure::Message(message) => Failure::Message(format!("{}: {message}", quote(name))),
            other => other,
        })
    }
}

pub struct Call<'a> {
    pub operands: Vec<&'a [u8]>,
    pub streams: &'a Streams,
    /// The status of the command before.
    pub last_status: u8,
    /// The status that this one ends with, unless it stops early.
    pub status: u8,
    builtin: &'a Builtin,
    options: Vec<(&'static str, &'a [u8])>,
    unwritten: Vec<u8>,
}

impl<'a> Call<'a> {
    /// Runs `builtin` and reports its errors. Breaks if the shell is to end.
    pub fn run(
        builtin: &'a Builtin,
        arguments: Outcome<Arguments<'a>>,
        streams: &'a Streams,
        last_status: u8,
    ) -> ControlFlow<u8, u8> {
        let (operands, options, unwritten) = Default::default();
        let mut call = Self {
            operands,
            streams,
            last_status,
            status: 0,
            builtin,
            options,
            unwritten,
        };
        let outcome = arguments.and_then(|arguments| {
            (call.operands, call.options) = (arguments.operands, arguments.options);
            (builtin.run)(&mut call)
        });
        let outcome = match outcome {
            Err(Failure::Help) => call.print(builtin.help()),
            other => other,
        };
        match outcome.and(call.flush()) {
            Ok(()) | Err(Failure::Help) => {}
            Err(Failure::Message(message)) => call.complain(&message),
            Err(Failure::Usage(message)) => {
                call.complain(&format!("{message}; usage: {}", builtin.usage));
                call.status = USAGE_STATUS;
            }
            Err(Failure::Exit(status)) => return ControlFlow::Break(status),
            Err(Failure::Interrupted) => call.status = interrupt::STATUS,
        }
        ControlFlow::Continue(call.status)
    }

    pub fn has(&self, option: &str) -> bool {
        self.value(option).is_some()
    }

    pub fn value(&self, option: &str) -> Option<&'a [u8]> {
        self.options
            .iter()
            .rfind(|given| given.0 == option)
            .map(|given| given.1)
    }

    /// Runs `action` on each name. One that fails is reported, and the rest still have their turn.
    pub fn each(
        &mut self,
        names: &[&[u8]],
        mut action: impl FnMut(&mut Self, &[u8]) -> Outcome,
    ) -> Outcome {
        for name in names {
            interrupt::check()?;
            match action(self, name).about(name) {
                Err(Failure::Message(message)) => {
                    self.flush()?;
                    self.complain(&message);
                }
                other => other?,
            }
        }
        Ok(())
    }

    /// [`Call::each`] for the operands after the first `skipped`.
    pub fn each_operand(
        &mut self,
        skipped: usize,
        action: impl FnMut(&mut Self, &[u8]) -> Outcome,
    ) -> Outcome {
        self.each(&self.operands.clone()[skipped..], action)
    }

    pub fn print(&mut self, bytes: impl AsRef<[u8]>) -> Outcome {
        self.unwritten.extend_from_slice(bytes.as_ref());
        if self.unwritten.len() >= BUFFERED_BYTES {
            interrupt::check()?;
            self.flush()?;
        }
        Ok(())
    }

    pub fn print_line(&mut self, bytes: impl AsRef<[u8]>) -> Outcome {
        self.print(bytes)?;
        self.print("\n")
    }

    /// A name as it should be printed: quoted for a terminal, exact for a file or a pipe.
    pub fn shown(&self, name: &[u8]) -> Vec<u8> {
        if self.streams.output.is_terminal {
            quote(name).into()
        } else {
            name.into()
        }
    }

    pub fn flush(&mut self) -> Outcome {
        let written = self.streams.output.write(&mem::take(&mut self.unwritten));
        written.map_err(|error| format!("cannot write the output: {error}").into())
    }

    fn complain(&mut self, message: &str) {
        self.streams.complain(self.builtin.name(), message);
        self.status = 1;
    }
}
