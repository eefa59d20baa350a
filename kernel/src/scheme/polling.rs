//! When a busy client and its daemon should each keep a CPU, and poll for the other.
//!
//! A hand-off changes the address space twice, and so empties the TLB twice. With a CPU to spare,
//! the daemon's thread stays there instead, and the two meet only in the request's slot. Each waits
//! awake for a short time, and never while another thread needs its CPU. The daemon polls only
//! after answering a client that was polling, so one decision by the client starts and ends both.

#![forbid(unsafe_code)]

use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicU32, AtomicU64};

use crate::device::clock::{self, SECOND};
use crate::task::scheduler;
use crate::task::thread::Thread;

/// The longest wait awake. Requests that come further apart than this gain nothing from polling.
pub const PATIENCE: u64 = 300 * SECOND / 1_000_000;
/// The wait for a first answer, which includes waking a halted CPU.
pub const FIRST_PATIENCE: u64 = 4 * PATIENCE;

/// How many requests must come in quick succession before polling starts.
const SHORTEST_STREAK: u32 = 8;
/// Each wait in vain doubles that, up to this. A busy host may not run both CPUs at once.
const LONGEST_STREAK: u32 = 4096;

/// How a thread's requests have been coming. Only that thread uses it.
#[derive(Default)]
pub struct Pace {
    last_request: AtomicU64,
    streak: AtomicU32,
    /// Added to [`SHORTEST_STREAK`].
    penalty: AtomicU32,
}

impl Pace {
    /// Notes a request that would be handed off, and says whether to poll instead.
    pub fn is_brisk(&self) -> bool {
        let now = clock::now();
        let is_soon = now.wrapping_sub(self.last_request.load(Relaxed)) < PATIENCE;
        let streak = if is_soon {
            self.streak.load(Relaxed) + 1
        } else {
            0
        };
        let is_brisk = streak >= SHORTEST_STREAK + self.penalty.load(Relaxed);
        self.last_request.store(now, Relaxed);
        self.streak
            .store(if is_brisk { 0 } else { streak }, Relaxed);
        is_brisk
    }
}

/// Waits awake for an answer, and returns whether the client has been woken.
pub fn await_answer(client: &Thread, patience: u64) -> bool {
    let is_woken = scheduler::linger(client, patience);
    let penalty = client.pace.penalty.load(Relaxed);
    let penalty = match is_woken {
        true => penalty.saturating_sub(1),
        false => (2 * penalty + SHORTEST_STREAK).min(LONGEST_STREAK),
    };
    client.pace.penalty.store(penalty, Relaxed);
    is_woken
}
