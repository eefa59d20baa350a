//! Processes: starting one with [`Command`], waiting for it, and listing them.

use abi::number::*;
pub use abi::process::{Credentials, ExitStatus, Limits, Name, ProcessInfo};
use abi::process::{RawStatus, Spawn, StartRecord};
use abi::{NO_FD, Result};
use alloc::vec::Vec;

use crate::capability::Capability;
use crate::raw::{command, query, syscall};
use crate::time::{Instant, deadline_word};
use crate::{Fd, io};

/// Descriptors passed by name are numbered from here, after the standard streams.
const FIRST_NAMED_FD: usize = 3;

/// Describes a process to start. It gets only the descriptors given here.
pub struct Command<'a> {
    name: Name,
    image: &'a [u8],
    start_block: Vec<u8>,
    fds: Vec<[usize; 2]>,
    next_fd: usize,
    credentials: Option<Credentials>,
}

impl<'a> Command<'a> {
    /// `image` is a static ELF executable. `name` is also its first argument.
    pub fn new(name: impl AsRef<[u8]>, image: &'a [u8]) -> Self {
        let mut command = Self {
            name: Name::new(name.as_ref()),
            image,
            start_block: Vec::new(),
            fds: Vec::new(),
            next_fd: FIRST_NAMED_FD,
            credentials: None,
        };
        command.arg(name);
        command
    }

    /// Adds an argument.
    pub fn arg(&mut self, argument: impl AsRef<[u8]>) -> &mut Self {
        StartRecord::Argument(argument.as_ref()).encode(&mut self.start_block);
        self
    }

    /// Adds arguments.
    pub fn args(&mut self, arguments: impl IntoIterator<Item: AsRef<[u8]>>) -> &mut Self {
        arguments.into_iter().fold(self, Self::arg)
    }

    /// Passes a copy of `fd` as standard input.
    pub fn stdin(&mut self, fd: &'a Fd) -> &mut Self {
        self.pass(fd.raw(), 0)
    }

    /// Passes a copy of `fd` as standard output.
    pub fn stdout(&mut self, fd: &'a Fd) -> &mut Self {
        self.pass(fd.raw(), 1)
    }

    /// Passes a copy of `fd` as standard error.
    pub fn stderr(&mut self, fd: &'a Fd) -> &mut Self {
        self.pass(fd.raw(), 2)
    }

    /// Passes this process's three standard streams.
    pub fn inherit_streams(&mut self) -> &mut Self {
        self.stdin(&io::STDIN)
            .stdout(&io::STDOUT)
            .stderr(&io::STDERR)
    }

    /// Passes a copy of `fd`, which the child finds with [`env::descriptor`](crate::env::descriptor).
    /// Of two with one name, it finds the first.
    pub fn descriptor(&mut self, name: &str, fd: &'a Fd) -> &mut Self {
        self.pass_named(name.as_bytes(), fd.raw())
    }

    /// Passes on every descriptor that this process was given by name and has not taken.
    pub fn inherit_descriptors(&mut self) -> &mut Self {
        crate::env::descriptors().fold(self, |this, (name, fd)| this.pass_named(name, fd))
    }

    /// Runs it as someone else, which only uid 0 may do.
    pub fn credentials(&mut self, credentials: Credentials) -> &mut Self {
        self.credentials = Some(credentials);
        self
    }

    /// Starts the process.
    pub fn spawn(&self) -> Result<Child> {
        let spawn = self.describe();
        command(SYS_SPAWN, [&raw const spawn as usize]).map(|fd| Child(Fd::from_raw(fd)))
    }

    /// Starts the process and waits for it.
    pub fn status(&self) -> Result<ExitStatus> {
        self.spawn()?.wait()
    }

    fn describe(&self) -> Spawn {
        Spawn {
            image: self.image.into(),
            start_block: self.start_block[..].into(),
            fds: self.fds[..].into(),
            credentials: self
                .credentials
                .as_ref()
                .map_or(0, |given| &raw const *given as usize),
            name: self.name,
        }
    }

    fn pass_named(&mut self, name: &[u8], fd: usize) -> &mut Self {
        let number = self.next_fd;
        self.next_fd += 1;
        StartRecord::Descriptor(name, number as u32).encode(&mut self.start_block);
        self.pass(fd, number)
    }

    fn pass(&mut self, fd: usize, number: usize) -> &mut Self {
        self.fds.retain(|&[_, taken]| taken != number);
        self.fds.push([fd, number]);
        self
    }
}

/// The right to wait for a process and to kill it. Dropping it lets the process run on.
#[derive(Debug)]
pub struct Child(Fd);

impl Child {
    /// Opens any live process, given the system capability.
    pub fn open(system: &Capability, pid: u64) -> Result<Self> {
        command(SYS_PROCESS_OPEN, [system.fd().raw(), pid as usize])
            .map(|fd| Self(Fd::from_raw(fd)))
    }

    /// The descriptor, to pass on.
    pub fn fd(&self) -> &Fd {
        &self.0
    }

    /// Its id, name and use of memory.
    pub fn info(&self) -> Result<ProcessInfo> {
        query(SYS_PROCESS_INFO, |info| [self.0.raw(), info])
    }

    /// Waits until it has ended, and has let go of its descriptors and mappings.
    pub fn wait(&self) -> Result<ExitStatus> {
        self.wait_until(None)
    }

    /// As [`wait`](Self::wait), but fails with `ETIMEDOUT` at the deadline.
    pub fn wait_until(&self, deadline: Option<Instant>) -> Result<ExitStatus> {
        query::<RawStatus, _>(SYS_WAIT, |status| {
            [self.0.raw(), status, deadline_word(deadline)]
        })
        .map(ExitStatus::from)
    }

    /// Ends it, whatever it is doing.
    pub fn kill(&self) -> Result<()> {
        command(SYS_KILL, [self.0.raw()]).map(drop)
    }
}

impl From<Fd> for Child {
    fn from(fd: Fd) -> Self {
        Self(fd)
    }
}

/// Ends this process, with all its threads.
pub fn exit(code: u8) -> ! {
    loop {
        let _ = command(SYS_EXIT, [code.into()]);
    }
}

/// This process's id.
pub fn id() -> u64 {
    info().pid
}

/// This process's id, name and use of memory.
pub fn info() -> ProcessInfo {
    query(SYS_PROCESS_INFO, |info| [NO_FD, info]).expect("the buffer is valid")
}

/// Every live process, in order of id.
pub fn list() -> impl Iterator<Item = ProcessInfo> {
    let first_from = |pid: u64| query(SYS_PROCESS_NEXT, |info| [pid as usize, info]).ok();
    core::iter::successors(first_from(0), move |last: &ProcessInfo| {
        first_from(last.pid + 1)
    })
}

/// Who this process acts as.
pub fn credentials() -> Credentials {
    query(SYS_GET_CREDENTIALS, |credentials| [credentials]).expect("the buffer is valid")
}

/// Acts as someone else from now on, which only uid 0 may do.
pub fn set_credentials(credentials: &Credentials) -> Result<()> {
    command(SYS_SET_CREDENTIALS, [&raw const *credentials as usize]).map(drop)
}

/// Lowers this process's limits to `limits`, and returns what they then are.
pub fn limit(mut limits: Limits) -> Limits {
    // SAFETY: the call writes only to `limits`.
    unsafe { syscall(SYS_LIMIT, [&raw mut limits as usize]) }.expect("the buffer is valid");
    limits
}
