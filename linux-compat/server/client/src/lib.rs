//! What Linux processes share, as one of them sees it.
//!
//! Each holds one [`Process`], through which it makes [`Stream`]s and reaches other processes and
//! System V segments. Flags, events, signals and errors have Linux's numbers. A call that waits
//! fails with `EINTR` when its thread is interrupted, unless it has already moved some bytes.

#![no_std]
#![forbid(unsafe_code)]

mod name;
mod process;
pub mod protocol;
mod records;
mod stream;

pub use name::Name;
pub use process::Process;
pub use records::*;
pub use stream::Stream;

/// The name under which the first Linux process gets its [`Process`].
pub const PROCESS: &str = "linux-process";
/// The name under which it gets the root of `/tmp`, a NOVA file system in DRAM.
pub const TMP: &str = "tmp";
/// The name under which it gets the memory that holds the host's files.
pub const HOST_FILES: &str = "host-files";
/// The name under which it gets the [`board`].
pub const BOARD: &str = "linux-board";

/// A page of 32-bit words that the server changes before it answers any call. A process reads them
/// to learn, with no call, whether there is news.
pub mod board {
    pub const WORDS: usize = 1024;
    /// It changes when any process gets another parent.
    pub const ORPHANINGS: usize = 0;

    /// The word that changes when a signal is queued for `pid`. Others may share it.
    pub const fn signals_of(pid: u32) -> usize {
        1 + pid as usize % (WORDS - 1)
    }
}
