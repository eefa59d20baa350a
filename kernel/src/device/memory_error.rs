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

/// How many errors wait for their owners. Past that, the oldest is forgotten.
const KEPT: usize = 1024;

/// One more than each address that a machine check has left, or 0.
static FRESH: [AtomicUsize; 64] = [const { AtomicUsize::new(0) }; _];
static UNCLAIMED: SpinLock<VecDeque<usize>> = SpinLock::new(VecDeque::new());
static WAITERS: WaitQueue = WaitQueue::new();

/// Notes a bad physical address, without taking a lock. Have [`announce`] called soon.
pub fn record(address: usize) {
    let noted = FRESH.iter().any(|slot| {
        slot.compare_exchange(0, address + 1, SeqCst, SeqCst)
            .is_ok()
    });
    assert!(
        noted,
        "machine checks arrive faster than they can be handled"
    );
}

pub fn announce() {
    for address in FRESH
        .iter()
        .filter_map(|slot| slot.swap(0, SeqCst).checked_sub(1))
    {
        assert!(
            !frame::is_ram(address),
            "machine check: RAM at {address:#x} is damaged"
        );
        log!("machine check at {address:#x}");
        let mut unclaimed = UNCLAIMED.lock();
        if unclaimed.len() == KEPT {
            unclaimed.pop_front();
        }
        unclaimed.push_back(address);
    }
    WAITERS.wake_all();
}

/// Takes the oldest error in `range`, waiting for one if need be.
pub fn wait(range: Range<usize>, deadline: u64) -> Result<usize> {
    WAITERS.wait(deadline, || {
        let mut unclaimed = UNCLAIMED.lock();
        let position = unclaimed
            .iter()
            .position(|address| range.contains(address))?;
        unclaimed.remove(position)
    })
}
