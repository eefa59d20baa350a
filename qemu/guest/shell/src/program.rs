//! Runs native programs: one from the file system with [`run_file`], the host's with [`run_given`].

use alloc::string::ToString;
use alloc::vec;
use alloc::vec::Vec;

use nova_client::{self as fs, Access};
use nova_line::quote;
use runtime::abi::boot::SYSTEM;
use runtime::capability::Capability;
use runtime::env;
use runtime::error::ENOENT;
use runtime::memory::MapFlags;
use runtime::process::{Command, ExitStatus};

use crate::call::{Failure, Outcome};
use crate::streams::Streams;
use crate::{interrupt, memory, values};

/// As in a POSIX shell.
const CANNOT_RUN: u8 = 126;
pub const NOT_FOUND: u8 = 127;

const LARGEST_PROGRAM: u64 = 64 << 20;

/// Runs the file that the first word names.
pub fn run_file(words: &[Vec<u8>], streams: &Streams) -> u8 {
    let path = &words[0];
    let missing = fs::metadata(path).is_err_and(|error| error.errno() == ENOENT);
    let status = report(
        load(path).and_then(|image| run(&image, words, streams)),
        path,
        streams,
    );
    if missing { NOT_FOUND } else { status }
}

/// Runs the program that init has passed. It gets that descriptor too, and so can start itself.
/// And since it comes from the machine's owner, it may end any process.
pub fn run_given(words: &[Vec<u8>], streams: &Streams) -> u8 {
    let load = || -> Outcome<Vec<u8>> {
        let program = env::descriptor(nova_archive::PROGRAM).ok_or("init passed no program")?;
        let mapping = Capability::from(program).map(MapFlags::PROT_READ)?;
        let mut image = vec![0; mapping.len()];
        mapping.read(0, &mut image);
        Ok(image)
    };
    report(
        load().and_then(|image| run(&image, words, streams)),
        &words[0],
        streams,
    )
}

fn load(path: &[u8]) -> Outcome<Vec<u8>> {
    fs::access(path, Access::EXECUTE)?;
    let file = fs::File::open(path)?;
    let size = file.metadata()?.size;
    if size > LARGEST_PROGRAM {
        return Err("a program may have at most 64 MiB".into());
    }
    // The new process gets a copy of its own.
    if size as usize > memory::free() / 2 {
        return Err(memory::exceeded("the program is too large"));
    }
    let mut image = vec![0; size as usize];
    file.read_exact_at(&mut image, 0)?;
    Ok(image)
}

fn run(image: &[u8], words: &[Vec<u8>], streams: &Streams) -> Outcome<ExitStatus> {
    let given = env::descriptor(nova_archive::PROGRAM).zip(env::descriptor(SYSTEM));
    let here = fs::current_dir_handle()?;
    let mut command = Command::new(values::split(&words[0]).1, image);
    here.pass_as_current_dir(&mut command);
    if let Some((program, system)) = &given {
        command
            .descriptor(nova_archive::PROGRAM, program)
            .descriptor(SYSTEM, system);
    }
    command.args(&words[1..]);
    command
        .stdin(streams.input.fd())
        .stdout(streams.output.fd())
        .stderr(streams.errors.fd());
    interrupt::wait_for(command.spawn()?)
}

fn report(outcome: Outcome<ExitStatus>, path: &[u8], streams: &Streams) -> u8 {
    let (message, status) = match outcome {
        Ok(ExitStatus::Exited(status)) => return status,
        Ok(death) => (death.to_string(), death.code()),
        Err(Failure::Message(message)) => (message, CANNOT_RUN),
        Err(_) => return interrupt::STATUS,
    };
    streams.complain(&quote(path), &message);
    status
}
