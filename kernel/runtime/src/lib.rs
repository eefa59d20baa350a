//! What a guest program has in place of `std`: start-up, a heap, threads, locks, and safe wrappers
//! for the system calls.
//!
//! ```ignore
//! #![no_std]
//! #![no_main]
//!
//! runtime::main!(main);
//!
//! fn main() -> u8 {
//!     runtime::println!("hello from process {}", runtime::process::id());
//!     0
//! }
//! ```
//!
//! The program's manifest names `kernel/runtime/link.rs` as its build script.

#![no_std]
#![warn(missing_docs)]

extern crate alloc;

pub mod capability;
pub mod env;
mod fd;
pub mod futex;
mod heap;
pub mod io;
pub mod memory;
pub mod process;
pub mod raw;
pub mod scheme;
mod start;
pub mod sync;
pub mod system;
pub mod thread;
pub mod time;

pub use abi::{self, Error, Result, error, flag};
pub use fd::Fd;
#[doc(hidden)]
pub use heap::{trim_heap, with_heap_locked};
pub use start::Termination;
