//! Locks that sleep on a futex. Taking a free one is a single atomic instruction.

use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use crate::futex;
use crate::time::Instant;

/// A lock for one thread at a time.
pub type Mutex<T> = lock_api::Mutex<RawMutex, T>;
/// Holds a [`Mutex`].
pub type MutexGuard<'a, T> = lock_api::MutexGuard<'a, RawMutex, T>;
/// A lock for many readers or one writer. New readers wait behind a waiting writer.
pub type RwLock<T> = lock_api::RwLock<RawRwLock, T>;

/// The lock of a [`Mutex`], without the data.
pub struct RawMutex(AtomicU32);

impl RawMutex {
    const FREE: u32 = 0;
    const HELD: u32 = 1;
    const CONTENDED: u32 = 2;

    #[cold]
    fn wait(&self) {
        futex::wait_for_lock(&self.0, || match self.0.swap(Self::CONTENDED, Acquire) {
            Self::FREE => Ok(()),
            _ => Err(Self::CONTENDED),
        });
    }
}

// SAFETY: only the thread that moves the word away from `FREE` gets the lock.
unsafe impl lock_api::RawMutex for RawMutex {
    const INIT: Self = Self(AtomicU32::new(Self::FREE));
    type GuardMarker = lock_api::GuardSend;

    #[inline]
    fn lock(&self) {
        if !self.try_lock() {
            self.wait();
        }
    }

    #[inline]
    fn try_lock(&self) -> bool {
        self.0
            .compare_exchange(Self::FREE, Self::HELD, Acquire, Relaxed)
            .is_ok()
    }

    #[inline]
    unsafe fn unlock(&self) {
        if self.0.swap(Self::FREE, Release) == Self::CONTENDED {
            futex::wake(&self.0, 1);
        }
    }
}

/// The lock of a [`RwLock`]: a count of readers and two flags.
pub struct RawRwLock(AtomicU32);

impl RawRwLock {
    const WRITER: u32 = 1 << 31;
    const SLEEPERS: u32 = 1 << 30;

    /// Takes the lock with `try_lock`, and sleeps while it has holders.
    #[cold]
    fn wait(&self, try_lock: fn(&Self) -> bool) {
        let mark = |state| (state != 0).then_some(state | Self::SLEEPERS);
        futex::wait_for_lock(&self.0, || {
            while !try_lock(self) {
                if let Ok(state) = self.0.fetch_update(Relaxed, Relaxed, mark) {
                    return Err(state | Self::SLEEPERS);
                }
            }
            Ok(())
        });
    }

    #[cold]
    fn wake_all(&self) {
        self.0.store(0, Release);
        futex::wake(&self.0, u32::MAX);
    }
}

// SAFETY: a writer enters only from 0, and a reader only while neither flag is set. While `SLEEPERS`
// is set nobody enters, so the last holder to leave is alone when it clears the word.
unsafe impl lock_api::RawRwLock for RawRwLock {
    const INIT: Self = Self(AtomicU32::new(0));
    type GuardMarker = lock_api::GuardSend;

    #[inline]
    fn lock_shared(&self) {
        if !self.try_lock_shared() {
            self.wait(Self::try_lock_shared);
        }
    }

    #[inline]
    fn try_lock_shared(&self) -> bool {
        let enter = |state| (state < Self::SLEEPERS - 1).then(|| state + 1);
        self.0.fetch_update(Acquire, Relaxed, enter).is_ok()
    }

    #[inline]
    unsafe fn unlock_shared(&self) {
        if self.0.fetch_sub(1, core::sync::atomic::Ordering::AcqRel) == Self::SLEEPERS + 1 {
            self.wake_all();
        }
    }

    #[inline]
    fn lock_exclusive(&self) {
        if !self.try_lock_exclusive() {
            self.wait(Self::try_lock_exclusive);
        }
    }

    #[inline]
    fn try_lock_exclusive(&self) -> bool {
        self.0
            .compare_exchange(0, Self::WRITER, Acquire, Relaxed)
            .is_ok()
    }

    #[inline]
    unsafe fn unlock_exclusive(&self) {
        if self
            .0
            .compare_exchange(Self::WRITER, 0, Release, Relaxed)
            .is_err()
        {
            self.wake_all();
        }
    }
}

/// Lets threads wait for a change to data behind a [`Mutex`]. A wait may end early, so loop.
#[derive(Default)]
pub struct Condvar(AtomicU32);

impl Condvar {
    /// One with no waiters.
    pub const fn new() -> Self {
        Self(AtomicU32::new(0))
    }

    /// Releases the lock, sleeps until notified, and takes the lock again.
    pub fn wait<T>(&self, guard: &mut MutexGuard<T>) {
        self.wait_until(guard, None);
    }

    /// As [`wait`](Self::wait), but returns false if the deadline passed.
    pub fn wait_until<T>(&self, guard: &mut MutexGuard<T>, deadline: Option<Instant>) -> bool {
        let seen = self.0.load(Relaxed);
        MutexGuard::unlocked(guard, || futex::wait(&self.0, seen, deadline))
    }

    /// Wakes one waiter.
    pub fn notify_one(&self) {
        self.notify(1);
    }

    /// Wakes every waiter.
    pub fn notify_all(&self) {
        self.notify(u32::MAX);
    }

    fn notify(&self, count: u32) {
        self.0.fetch_add(1, Relaxed);
        futex::wake(&self.0, count);
    }
}
