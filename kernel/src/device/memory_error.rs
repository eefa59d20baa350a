//! The addresses of machine checks, kept until the owner of each range asks for them.

#![forbid(unsafe_code)]

use abi::Result;
use alloc::collections::VecDeque;
use core::ops::Range;
use core::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use crate::log;
use crate::memory::frame;
use crate::sync::SpinLock;
use crate::task::wait::WaitQueue;

/// Owners hear of damage one cache line at a time.
pub const LINE: usize = 64;
/// How many machine checks wait for their owners. Past that, the oldest is forgotten.
const KEPT: usize = 1024;

/// For each range that a machine check has left, its start plus the logarithm of its length; or 0.
static FRESH: [AtomicUsize; 64] = [const { AtomicUsize::new(0) }; _];
static UNCLAIMED: SpinLock<VecDeque<Range<usize>>> = SpinLock::new(VecDeque::new());
static WAITERS: WaitQueue = WaitQueue::new();

/// Notes an aligned range of bad lines, without taking a lock. Have [`announce`] called soon.
pub fn record(range: Range<usize>) {
    let word = range.start + range.len().ilog2() as usize;
    let noted = FRESH
        .iter()
        .any(|slot| slot.compare_exchange(0, word, SeqCst, SeqCst).is_ok());
    assert!(
        noted,
        "machine checks arrive faster than they can be handled"
    );
}

pub fn announce() {
    let words = FRESH.iter().map(|slot| slot.swap(0, SeqCst));
    for word in words.filter(|&word| word != 0) {
        let (address, len) = (word - word % LINE, 1 << (word % LINE));
        assert!(
            !frame::is_ram(address),
            "machine check: RAM at {address:#x} is damaged"
        );
        log!("machine check at {address:#x}");
        let mut unclaimed = UNCLAIMED.lock();
        if unclaimed.len() == KEPT {
            unclaimed.pop_front();
        }
        unclaimed.push_back(address..address + len);
    }
    WAITERS.wake_all();
}

/// Takes the oldest bad line in `range`, waiting for one if need be.
pub fn wait(range: Range<usize>, deadline: u64) -> Result<usize> {
    WAITERS.wait(deadline, || {
        let mut unclaimed = UNCLAIMED.lock();
        let position = unclaimed
            .iter()
            .position(|lines| range.contains(&lines.start))?;
        let lines = &mut unclaimed[position];
        let line = lines.start;
        lines.start += LINE;
        if lines.start == lines.end {
            unclaimed.remove(position);
        }
        Some(line)
    })
}
