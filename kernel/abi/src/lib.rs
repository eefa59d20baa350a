//! What the kernel and user programs agree on: the ABI of `redox_syscall` 0.10, re-exported here,
//! and our extensions to it. `docs/abi.md` is the reference.
//!
//! Programs normally use the wrappers in `runtime` instead.

#![no_std]
#![warn(missing_docs)]

pub mod boot;
pub mod capability;
pub mod memory;
pub mod number;
mod plain;
pub mod process;
pub mod scheme;
pub mod time;

pub use plain::Plain;
pub use syscall::error::{Error, Result};
pub use syscall::{data, dirent, error, flag};

/// The size of a page, in bytes.
pub const PAGE_SIZE: usize = 4096;
/// The size of a huge page, in bytes.
pub const HUGE_PAGE_SIZE: usize = 2 << 20;
/// The most CPUs that the kernel uses. An affinity mask is one word.
pub const MAX_CPUS: usize = 64;
/// `rdtscp` gives the CPU's number in this many low bits, and its NUMA node above them.
pub const CPU_NUMBER_BITS: u32 = 12;
/// Descriptor numbers are below this.
pub const MAX_FDS: usize = 1 << 17;
/// The longest path, in bytes.
pub const MAX_PATH: usize = 4096;
/// In place of a new descriptor's number, asks for the lowest free one. In place of a descriptor
/// to map, asks for anonymous memory. In place of a process, names the caller.
pub const NO_FD: usize = usize::MAX;

/// Decodes a result word. Unlike `Error::demux` it looks at all 64 bits, so that a size just below
/// a multiple of 4 GiB is not taken for an error.
#[inline]
pub fn decode_result(word: usize) -> Result<usize> {
    match word.wrapping_neg() {
        errno @ 1..4096 => Err(Error::new(errno as i32)),
        _ => Ok(word),
    }
}

/// Encodes a result word.
#[inline]
pub fn encode_result(result: Result<usize>) -> usize {
    result.unwrap_or_else(|error| (error.errno as usize).wrapping_neg())
}
