//! Sleeping on a word of memory. In a shared mapping it works across processes.

#![forbid(unsafe_code)]

use abi::error::{EINTR, ETIMEDOUT};
use abi::flag::{FUTEX_WAIT, FUTEX_WAKE};
use abi::number::SYS_FUTEX;
use core::sync::atomic::AtomicU32;

use crate::raw::command;
use crate::thread;
use crate::time::{Instant, time_spec};

/// Sleeps if `word` holds `expected`, until a wake or the deadline. It may return early, so check
/// again. Returns false only if the deadline passed.
pub fn wait(word: &AtomicU32, expected: u32, deadline: Option<Instant>) -> bool {
    !sleep(word, expected, deadline).is_err_and(|error| error.errno == ETIMEDOUT)
}

/// Sleeps on a lock's `word` for as long as `try_lock` fails, with the value to expect there. Any
/// allocation may come here, so an interruption is kept for the wait that it was meant for.
pub(crate) fn wait_for_lock(word: &AtomicU32, mut try_lock: impl FnMut() -> Result<(), u32>) {
    let mut interrupted = false;
    while let Err(expected) = try_lock() {
        interrupted |= sleep(word, expected, None).is_err_and(|error| error.errno == EINTR);
    }
    if interrupted {
        _ = thread::interrupt(thread::id());
    }
}

fn sleep(word: &AtomicU32, expected: u32, deadline: Option<Instant>) -> abi::Result<usize> {
    let deadline = deadline.map(|deadline| time_spec(deadline - Instant::BOOT));
    let deadline = deadline.as_ref().map_or(0, |spec| spec.as_ptr() as usize);
    command(
        SYS_FUTEX,
        [
            word.as_ptr() as usize,
            FUTEX_WAIT,
            expected as usize,
            deadline,
        ],
    )
}

/// Wakes up to `count` threads that sleep on `word`, and returns how many there were.
pub fn wake(word: &AtomicU32, count: u32) -> usize {
    command(
        SYS_FUTEX,
        [word.as_ptr() as usize, FUTEX_WAKE, count as usize],
    )
    .unwrap_or(0)
}
