//! The Linux server: starts the host's Linux program, and keeps what spans its processes.
//!
//! Init runs it in the shell's place, so a boot without a Linux program never pays for it. Its
//! arguments are the handler's, and it ends with the status of the first process.
//!
//! One thread owns all the state, in a [`Server`]. A call that must wait is kept and tried again
//! after each change. Whatever blocks elsewhere has a thread that posts [`events`].

#![no_std]
#![no_main]
#![deny(unsafe_code)]

extern crate alloc;

mod board;
#[expect(unsafe_code, reason = "the bundle is a raw mapping")]
mod bundle;
mod call;
mod events;
mod processes;
mod quota;
mod segments;
mod server;
mod streams;
mod temporary;

use alloc::boxed::Box;
use alloc::format;
use alloc::string::String;
use core::fmt::Display;

use linux_raw_sys::general::{SIGINT, SIGPIPE};
use nova_host_files::bundle::{HANDLER, HOST_FILES};
use runtime::process::Command;
use runtime::scheme::Socket;
use runtime::{Fd, env, eprintln};

use crate::board::Board;
use crate::bundle::Bundle;
use crate::processes::WaitStatus;
use crate::server::Server;

/// As the runner's own failures.
const FAILED: u8 = 125;

runtime::main!(main);

fn main() -> u8 {
    match run() {
        Ok(status) => report(status),
        Err(error) => {
            eprintln!("nova-linux-server: {error}");
            FAILED
        }
    }
}

fn run() -> Result<WaitStatus, String> {
    let bundle = Bundle::take().doing("read what the host brought")?;
    let host_files = (bundle.capability(HOST_FILES)).doing("pass on the host's files")?;
    let tmp = temporary::mount(&bundle).doing("set up /tmp")?;
    let here = nova_client::current_dir_handle().doing("find the file system")?;
    let socket = Socket::create().doing("create a scheme")?;
    // SAFETY: a stream only copies out of a write's bytes, and into a read's.
    #[expect(unsafe_code, reason = "a long buffer is the client's memory")]
    unsafe { socket.borrow_long_buffers() }.doing("borrow buffers")?;
    let (board, readable_board) = Board::new().doing("share a page")?;
    let roots = [here.fd(), tmp.fd()].map(Fd::try_clone);
    let roots = Result::from_iter(roots).doing("copy a handle")?;
    let mut server =
        Server::new(Box::leak(Box::new(socket)), board, roots).doing("reach the console")?;

    let first = {
        let ([stdin, stdout, stderr], process) = server.first_handles().doing("make a handle")?;
        let mut command = Command::new(HANDLER, bundle.entry(HANDLER));
        here.pass_as_current_dir(&mut command);
        command.args(env::args().skip(1));
        command.stdin(&stdin).stdout(&stdout).stderr(&stderr);
        command
            .descriptor(nova_linux_client::PROCESS, &process)
            .descriptor(nova_linux_client::BOARD, readable_board.fd())
            .descriptor(nova_linux_client::TMP, tmp.fd())
            .descriptor(nova_linux_client::HOST_FILES, host_files.fd());
        command.spawn().doing("start the program")?
    };
    server.run(first).doing("serve the program")
}

/// Does as a shell would: names a signal that the user has not asked for, and adds 128 to it.
fn report(status: WaitStatus) -> u8 {
    let Some(signal) = status.signal() else {
        return status.code();
    };
    if ![SIGINT, SIGPIPE].contains(&signal) {
        let program = env::args().nth(1).unwrap_or_default();
        eprintln!("{}: killed by signal {signal}", program.escape_ascii());
    }
    128 + signal as u8
}

/// Says what the server was doing when an error came.
trait Doing<T> {
    fn doing(self, what: &str) -> Result<T, String>;
}

impl<T, E: Display> Doing<T> for Result<T, E> {
    fn doing(self, what: &str) -> Result<T, String> {
        self.map_err(|error| format!("cannot {what}: {error}"))
    }
}
