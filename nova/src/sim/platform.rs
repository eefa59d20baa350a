//! A platform on which every run is the same: one thread, and a clock that moves only when set.

use alloc::sync::Arc;
use core::sync::atomic::{AtomicI64, AtomicU32, AtomicU64, AtomicUsize, Ordering::Relaxed};

use crate::{Platform, Timestamp};

/// A deterministic [`Platform`] for one thread. Waiting for a lock is a deadlock, and panics.
#[derive(Debug, Default)]
pub struct SimPlatform {
    seconds: AtomicI64,
    nanoseconds: AtomicU32,
    draws: AtomicU64,
    lane: AtomicUsize,
}

impl SimPlatform {
    /// A platform whose clock shows `now`.
    pub fn at(now: Timestamp) -> Arc<Self> {
        let platform = Self::default();
        platform.set_time(now);
        Arc::new(platform)
    }

    /// Sets the clock.
    pub fn set_time(&self, now: Timestamp) {
        self.seconds.store(now.seconds, Relaxed);
        self.nanoseconds.store(now.nanoseconds, Relaxed);
    }

    /// Moves the thread to another lane.
    pub fn set_lane(&self, lane: usize) {
        self.lane.store(lane, Relaxed);
    }
}

impl Platform for SimPlatform {
    fn now(&self) -> Timestamp {
        let (seconds, nanoseconds) = (self.seconds.load(Relaxed), self.nanoseconds.load(Relaxed));
        Timestamp {
            seconds,
            nanoseconds,
        }
    }

    fn random(&self) -> u64 {
        let seed = (self.now().seconds as u64) << 20 | self.draws.fetch_add(1, Relaxed);
        fastrand::Rng::with_seed(seed).u64(..)
    }

    fn lane(&self) -> usize {
        self.lane.load(Relaxed)
    }

    /// Its clock moves only when it is set, so a wait would never end.
    fn pause(&self, _: core::time::Duration) {}

    fn wait(&self, word: &AtomicU32, expected: u32) {
        assert_ne!(
            word.load(Relaxed),
            expected,
            "deadlock: the only thread waits for itself"
        );
    }
}
