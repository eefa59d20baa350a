//! `nova-qemu`: boots the embedded guest in QEMU, with an image file as its NVDIMM.
//!
//! The options describe a `Machine`, and the job a `Guest`. Each boot of one on the other is a
//! `Session`, which starts `Qemu` and serves its `Console`.

#![deny(unsafe_code)]

mod accel;
mod bench;
mod binary;
#[expect(unsafe_code, reason = "the link is shared memory")]
mod console;
mod guest;
mod image;
mod linux;
mod log;
mod machine;
mod machine_check;
mod options;
#[expect(
    unsafe_code,
    reason = "it runs code between fork and exec, and tries a mapping"
)]
mod qemu;
mod session;
#[expect(unsafe_code, reason = "it asks for a signal's action")]
mod signals;
#[expect(unsafe_code, reason = "it forks a guard")]
mod terminal;
mod watchdog;

use std::io;

use std::process::ExitCode;

use anyhow::Result;

use crate::bench::Bench;
use crate::guest::{CannotRun, Guest, Job};
use crate::linux::NotFound;
use crate::machine::Machine;
use crate::options::{Command, Options};
use crate::session::TimedOut;
use crate::terminal::Terminal;

const DEFAULT_IMAGE: &str = "nova.img";
/// As timeout(1) has them, clear of the statuses that commands commonly give.
const TIMED_OUT: u8 = 124;
const FAILED: u8 = 125;
const CANNOT_RUN: u8 = 126;
const NOT_FOUND: u8 = 127;

fn main() -> ExitCode {
    ExitCode::from(run(&Options::read()).unwrap_or_else(|error| {
        eprintln!("nova-qemu: {error:#}");
        if error.is::<TimedOut>() {
            TIMED_OUT
        } else if error.is::<NotFound>() {
            NOT_FOUND
        } else if error.is::<CannotRun>() {
            CANNOT_RUN
        } else {
            FAILED
        }
    }))
}

fn run(options: &Options) -> Result<u8> {
    let terminal = Terminal::guard()?;
    let job = match (&options.command, &options.script) {
        (Some(Command::Exec { with, env, command }), _) => {
            Job::from_host(command, with, env, options)?.with_variables(env)?
        }
        (Some(Command::Bench(experiments)), _) => {
            let bench = Bench {
                options,
                terminal: &terminal,
                experiments,
            };
            return nova_experiments::run(experiments, &bench).map(|()| 0);
        }
        (None, Some(script)) => Job::Script(script.clone()),
        (None, None) => Job::Shell,
    };
    let guest = Guest::new(job, options);
    let images = match &options.image[..] {
        [] => &[DEFAULT_IMAGE.into()],
        given => given,
    };
    Machine::new(options, images, &terminal)?.boot(&guest, &mut io::stdout())
}
