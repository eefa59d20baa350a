//! The most that one process may have, so that it runs into its own limit before the machine's.

#![forbid(unsafe_code)]

use abi::error::ENOMEM;
use abi::memory::MAX_MAPPINGS;
use abi::process::Limits;
use abi::{MAX_FDS, PAGE_SIZE, Result};
use alloc::sync::Arc;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::ensure;
use crate::memory::frame::{self, Frame};

const MAX_THREADS: usize = 1024;

/// It outlives its process while any shared memory that the process created does.
pub struct Budget {
    memory: AtomicUsize,
    fds: AtomicUsize,
    mappings: AtomicUsize,
    threads: AtomicUsize,
    /// The frames in that shared memory.
    shared: AtomicUsize,
    /// The frames of the process's own, when it last asked for more.
    private: AtomicUsize,
    /// The most mappings, or descriptors, that it has asked to have.
    records: AtomicUsize,
}

impl Budget {
    pub fn new(limits: Limits) -> Arc<Self> {
        let limit = |given: u64, most: usize| AtomicUsize::new(most.min(given as usize));
        Arc::new(Self {
            memory: limit(limits.memory, frame::total_bytes() / 4 * 3),
            fds: limit(limits.fds, MAX_FDS),
            mappings: limit(limits.mappings, MAX_MAPPINGS),
            threads: limit(limits.threads, MAX_THREADS),
            shared: AtomicUsize::new(0),
            private: AtomicUsize::new(0),
            records: AtomicUsize::new(0),
        })
    }

    /// Lowers each limit to the one given, and returns what they then are.
    pub fn lower(&self, to: Limits) -> Limits {
        let lower =
            |limit: &AtomicUsize, to: u64| to.min(limit.fetch_min(to as usize, Relaxed) as u64);
        Limits {
            memory: lower(&self.memory, to.memory),
            fds: lower(&self.fds, to.fds),
            mappings: lower(&self.mappings, to.mappings),
            threads: lower(&self.threads, to.threads),
        }
    }

    #[inline]
    pub fn fds(&self) -> usize {
        self.fds.load(Relaxed)
    }

    pub fn mappings(&self) -> usize {
        self.mappings.load(Relaxed)
    }

    pub fn threads(&self) -> usize {
        self.threads.load(Relaxed)
    }

    pub fn note_records(&self, held: usize) {
        self.records.fetch_max(held, Relaxed);
    }

    pub fn records(&self) -> usize {
        self.records.load(Relaxed)
    }

    /// Fails unless a process that has `private` frames may take another.
    pub fn ensure_room_beside(&self, private: usize) -> Result<()> {
        self.private.store(private, Relaxed);
        ensure(
            (private + self.shared.load(Relaxed)) * PAGE_SIZE < self.memory.load(Relaxed),
            ENOMEM,
        )
    }

    /// Fails if `bytes` alone reach the limit. It bounds what one call takes for a child or a daemon.
    pub fn ensure_within(&self, bytes: usize) -> Result<()> {
        ensure(bytes < self.memory.load(Relaxed), ENOMEM)
    }

    pub fn shared_frame(&self) -> Result<Frame> {
        self.ensure_room_beside(self.private.load(Relaxed))?;
        Frame::new().inspect(|_| _ = self.shared.fetch_add(1, Relaxed))
    }

    pub fn refund_shared(&self, frames: usize) {
        self.shared.fetch_sub(frames, Relaxed);
    }
}
