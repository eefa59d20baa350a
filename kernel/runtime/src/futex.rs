//! Sleeping on a word of memory. In a shared mapping it works across processes.

#![forbid(unsafe_code)]

use abi::error::ETIMEDOUT;
use abi::flag::{FUTEX_WAIT, FUTEX_WAKE};
use abi::number::SYS_FUTEX;
use core::sync::atomic::AtomicU32;

use crate::raw::command;
use crate::time::{Instant, time_spec};

/// Sleeps if `word` holds `expected`, until a wake or the deadline. It may return early, so check
/// again. Returns false only if the deadline passed.
pub fn wait(word: &AtomicU32, expected: u32, deadline: Option<Instant>) -> bool {
    let deadline = deadline.map(|deadline| time_spec(deadline - Instant::BOOT));
    let deadline = deadline.as_ref().map_or(0, |spec| spec.as_ptr() as usize);
    let result = command(
        SYS_FUTEX,
        [
            word.as_ptr() as usize,
            FUTEX_WAIT,
            expected as usize,
            deadline,
        ],
    );
    !result.is_err_and(|error| error.errno == ETIMEDOUT)
}

/// Wakes up to `count` threads that sleep on `word`, and returns how many there were.
pub fn wake(word: &AtomicU32, count: u32) -> usize {
    command(
        SYS_FUTEX,
        [word.as_ptr() as usize, FUTEX_WAKE, count as usize],
    )
    .unwrap_or(0)
}
