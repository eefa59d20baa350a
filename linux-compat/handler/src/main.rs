//! Runs one Linux program in this process, and translates its system calls.
//!
//! The arguments are the program's path, its environment, `--`, then its own arguments. [`cpu`] takes
//! each call from the program, and [`calls`] says which function serves it.

#![no_std]
#![no_main]
#![deny(unsafe_code)]

extern crate alloc;

mod calls;
#[expect(unsafe_code, reason = "the program's registers and memory")]
mod cpu;
mod errno;
mod exec;
mod files;
mod memory;
mod root;
mod signal;
mod streams;
mod task;
mod time;

use alloc::vec::Vec;

use linux_raw_sys::general::{O_DIRECTORY, O_PATH, O_RDONLY, O_RDWR, O_WRONLY};
use nova_client::File;
use nova_linux_client::{BOARD, HOST_FILES, Kind, PROCESS, Stream, TMP};
use runtime::{Fd, env, eprintln};

use crate::cpu::{Block, Frame};
use crate::errno::*;
use crate::exec::{Failure, Invocation};
use crate::files::{Description, Mount, Object, table};
use crate::task::Thread;

/// As in a POSIX shell.
const CANNOT_RUN: u8 = 126;
const NOT_FOUND: u8 = 127;

runtime::main!(main);

fn main() -> u8 {
    let mut words = env::args().skip(1).map(Vec::from);
    let path = words.next().unwrap_or_default();
    let environment = words.by_ref().take_while(|word| word != b"--").collect();
    let invocation = Invocation {
        path: path.clone(),
        environment,
        arguments: words.collect(),
    };
    let Err(failure) = start(invocation) else {
        cpu::resume()
    };
    eprintln!("{}: {failure}", path.escape_ascii());
    if failure.errno == ENOENT {
        NOT_FOUND
    } else {
        CANNOT_RUN
    }
}

#[expect(unsafe_code, reason = "it sets the program's registers")]
fn start(invocation: Invocation) -> core::result::Result<(), Failure> {
    let given = |name| {
        env::take_descriptor(name).ok_or(Failure::because(
            EINVAL,
            "only the Linux server can start it",
        ))
    };
    let block = Block::new(&Frame::new(0, 0), Thread::first())?;
    block.adopt()?;
    cpu::reflect()?;
    root::set_host_files(given(HOST_FILES)?)?;
    open_directories(given(TMP)?)?;
    open_standard_streams()?;
    task::ids::adopt();
    task::board::watch(given(BOARD)?)?;
    task::begin_process(given(PROCESS)?.into())?;
    let frame = exec::replace_program(exec::prepare(invocation)?);
    // SAFETY: the program has not run yet, so nothing else refers to the frame.
    unsafe { block.set_frame(frame) };
    Ok(())
}

fn open_directories(temporary: Fd) -> Result {
    let describe =
        |file, mount| Description::new(Object::Stored(file, mount), O_PATH | O_DIRECTORY);
    let open = |path| {
        File::options()
            .directory(true)
            .open(path)
            .map(|file| describe(file, Mount::Nova))
    };
    table::set_root(
        Mount::Temporary,
        describe(temporary.into(), Mount::Temporary),
    );
    table::set_root(Mount::Nova, open("/")?);
    table::set_current(open(".")?);
    Ok(())
}

fn open_standard_streams() -> Result {
    for (fd, access) in [O_RDONLY, O_WRONLY, O_WRONLY].into_iter().enumerate() {
        // The native descriptor stays open, since a panic is reported on number 2.
        let stream = Stream::from_fd(Fd::duplicate_raw(fd)?)?;
        let access = if stream.kind() == Kind::Terminal {
            O_RDWR
        } else {
            access
        };
        table::insert(Description::new(Object::Stream(stream, None), access), 0)?;
    }
    Ok(())
}
