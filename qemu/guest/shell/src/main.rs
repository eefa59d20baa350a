//! The guest's shell. Init starts it in one of three ways:
//!
//! - with no argument, to read commands from standard input;
//! - `-c SCRIPT`, to run those;
//! - `--exec NAME [ARGUMENT]...`, to run the program that the host has brought.

#![no_std]
#![no_main]
#![forbid(unsafe_code)]

extern crate alloc;

mod builtin;
mod call;
mod commands;
mod interrupt;
mod memory;
mod program;
mod prompt;
mod shell;
mod sorted;
mod streams;
mod values;
mod walk;

use alloc::vec::Vec;

use crate::call::{Failure, Outcome};
use crate::shell::Shell;

runtime::main!(main);

fn main() -> u8 {
    let mut shell = Shell::new();
    match run(&mut shell) {
        Ok(()) => shell.status,
        Err(Failure::Message(message)) => {
            shell.streams().complain("shell", &message);
            1
        }
        Err(_) => interrupt::STATUS,
    }
}

fn run(shell: &mut Shell) -> Outcome {
    interrupt::watch()?;
    let arguments: Vec<_> = runtime::env::args().skip(1).map(Vec::from).collect();
    match &arguments[..] {
        [] => prompt::run(shell)?,
        [option, script] if option == b"-c" => _ = shell.run(shell::parse(script)),
        [option, words @ ..] if option == b"--exec" && !words.is_empty() => {
            shell.status = program::run_given(words, &shell.streams());
        }
        _ => return Err("expected -c SCRIPT, or --exec NAME [ARGUMENT]...".into()),
    }
    Ok(())
}
