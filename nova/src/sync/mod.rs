//! A reader-writer lock of one word, which sleeps through the [`Platform`].
//!
//! It is ours because the crates on offer either spin or need `std`. Locks are taken in this
//! order: the snapshot log, reclaiming or the turn to borrow, the fault gate, the rename lock,
//! directories (parent first), other inodes (by number), a snapshot's readers, the turn to load, a
//! lane's journal, the layout log, shedding, a cache shard, the rest. A version's lock comes before
//! its live inode's.

#![allow(unsafe_code)]

mod shared;
mod spread;

use core::cell::UnsafeCell;
use core::ops::{Deref, DerefMut};
pub(crate) use core::sync::atomic::Ordering;
#[cfg(not(test))]
pub(crate) use core::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize};

pub(crate) use shared::Shared;
#[cfg(test)]
pub(crate) use spread::HANDOVERS_TO_SPREAD;
pub(crate) use spread::SpreadLock;

use crate::Platform;
#[cfg(test)]
pub(crate) use crate::concurrency::probe::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize};

const WRITER: u32 = 1 << 31;
/// Someone sleeps, so new readers hold back and whoever frees the lock must wake all.
const SLEEPERS: u32 = 1 << 30;
/// About as long as a commit takes. Under a scheduler that tries every switch, few are best.
const SPINS_BEFORE_SLEEP: u32 = if cfg!(test) { 1 } else { 100 };

/// A count that any thread may add to.
#[derive(Default)]
pub(crate) struct Tally(AtomicU64);

impl Tally {
    pub fn add(&self, count: u64) {
        self.0.fetch_add(count, Ordering::Relaxed);
    }

    pub fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }
}

#[derive(Default)]
pub(crate) struct Lock<T> {
    /// The two flags, and the count of readers below them.
    state: AtomicU32,
    value: UnsafeCell<T>,
}

// SAFETY: the lock hands out either one `&mut T` or many `&T`, to any thread.
unsafe impl<T: Send + Sync> Sync for Lock<T> {}

impl<T> Lock<T> {
    pub const fn new(value: T) -> Self {
        Self {
            state: AtomicU32::new(0),
            value: UnsafeCell::new(value),
        }
    }

    pub fn get_mut(&mut self) -> &mut T {
        self.value.get_mut()
    }

    pub fn into_inner(self) -> T {
        self.value.into_inner()
    }

    /// Not reentrant: a second read can wait behind a writer that waits for the first.
    #[inline]
    pub fn read<'a>(&'a self, platform: &'a dyn Platform) -> ReadGuard<'a, T> {
        if !try_read(&self.state) {
            acquire_slowly(&self.state, platform, try_read);
        }
        ReadGuard {
            state: &self.state,
            value: &self.value,
            platform,
        }
    }

    #[inline]
    pub fn write<'a>(&'a self, platform: &'a dyn Platform) -> WriteGuard<'a, T> {
        if !try_write(&self.state) {
            acquire_slowly(&self.state, platform, try_write);
        }
        WriteGuard {
            lock: self,
            platform,
        }
    }

    #[inline]
    pub fn try_write<'a>(&'a self, platform: &'a dyn Platform) -> Option<WriteGuard<'a, T>> {
        try_write(&self.state).then(|| WriteGuard {
            lock: self,
            platform,
        })
    }
}

#[inline]
fn try_read(state: &AtomicU32) -> bool {
    let add_reader = |seen| (seen & (WRITER | SLEEPERS) == 0).then(|| seen + 1);
    state
        .fetch_update(Ordering::Acquire, Ordering::Relaxed, add_reader)
        .is_ok()
}

#[inline]
fn try_write(state: &AtomicU32) -> bool {
    state
        .compare_exchange(0, WRITER, Ordering::Acquire, Ordering::Relaxed)
        .is_ok()
}

#[cold]
fn acquire_slowly(state: &AtomicU32, platform: &dyn Platform, attempt: fn(&AtomicU32) -> bool) {
    let mut spins = 0;
    while !attempt(state) {
        if spins < SPINS_BEFORE_SLEEP {
            spins += 1;
            core::hint::spin_loop();
            continue;
        }
        let announce = |seen| (seen != 0).then_some(seen | SLEEPERS);
        if let Ok(seen) = state.fetch_update(Ordering::Relaxed, Ordering::Relaxed, announce) {
            platform.wait(state, seen | SLEEPERS);
        }
    }
}

/// Frees a lock that only the caller holds.
#[inline]
fn release(state: &AtomicU32, platform: &dyn Platform) {
    if state.swap(0, Ordering::AcqRel) & SLEEPERS != 0 {
        platform.wake(state);
    }
}

pub(crate) struct ReadGuard<'a, T> {
    state: &'a AtomicU32,
    value: &'a UnsafeCell<T>,
    platform: &'a dyn Platform,
}

pub(crate) struct WriteGuard<'a, T> {
    lock: &'a Lock<T>,
    platform: &'a dyn Platform,
}

impl<'a> ReadGuard<'a, ()> {
    /// # Safety
    /// Nothing may write to `value` while this guard's lock is held.
    unsafe fn guarding<T>(self, value: &'a UnsafeCell<T>) -> ReadGuard<'a, T> {
        let Self {
            state, platform, ..
        } = *core::mem::ManuallyDrop::new(self);
        ReadGuard {
            state,
            value,
            platform,
        }
    }
}

impl<T> Deref for ReadGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: while a reader is counted, no writer gets in.
        unsafe { &*self.value.get() }
    }
}

impl<T> Deref for WriteGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: while WRITER is set, this guard is the only one.
        unsafe { &*self.lock.value.get() }
    }
}

impl<T> DerefMut for WriteGuard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: while WRITER is set, this guard is the only one.
        unsafe { &mut *self.lock.value.get() }
    }
}

impl<T> Drop for ReadGuard<'_, T> {
    #[inline]
    fn drop(&mut self) {
        // With SLEEPERS set nobody can get in, so the last reader out still holds the lock.
        if self.state.fetch_sub(1, Ordering::Release) == SLEEPERS | 1 {
            release(self.state, self.platform);
        }
    }
}

impl<T> Drop for WriteGuard<'_, T> {
    #[inline]
    fn drop(&mut self) {
        release(&self.lock.state, self.platform);
    }
}

/// Keeps per-lane values on cache lines of their own.
#[derive(Default)]
#[repr(align(128))]
pub(crate) struct Padded<T>(pub T);

impl<T> Deref for Padded<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}
