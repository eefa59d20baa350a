//! What Linux processes share, as one of them sees it.
//!
//! Each holds one [`Process`], through which it makes [`Stream`]s and reaches other processes and
//! System V segments. Flags, events, signals and errors have Linux's numbers. A call that waits
//! fails with `EINTR` when its thread is interrupted, unless it has already moved some bytes.

#![no_std]
#![forbid(unsafe_code)]

mod process;
pub mod protocol;
mod records;
mod stream;

pub use process::Process;
pub use records::*;
pub use stream::Stream;

/// The name under which the first Linux process gets its [`Process`].
pub const PROCESS: &str = "linux-process";
/// The name under which it gets the root of `/tmp`, a NOVA file system in DRAM.
pub const TMP: &str = "tmp";
/// The name under which it gets the memory that holds the host's files.
pub const HOST_FILES: &str = "host-files";
/// A page whose first word changes whenever a process gets another parent.
pub const ORPHANINGS: &str = "linux-orphanings";
