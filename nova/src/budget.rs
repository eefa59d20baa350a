//! The budget of DRAM. Whatever grows with the image holds a [`Charge`] for its bytes.
//!
//! The shares below say what happens as the budget fills. `inode::shed` does the shedding.

use alloc::boxed::Box;
use alloc::sync::Arc;

use crate::sync::{AtomicBool, AtomicUsize, Lock, Ordering, Padded};

/// A part of the budget, in thirty-seconds.
#[derive(Clone, Copy)]
pub(crate) struct Share(usize);

impl Share {
    /// Above this, inodes that nobody holds are evicted, down to [`CACHE_GOAL`](Self::CACHE_GOAL).
    pub const CACHE: Self = Self(16);
    pub const CACHE_GOAL: Self = Self(14);
    /// Above this, even large indexes and those of open files are dropped.
    pub const INDEXES: Self = Self(24);
    /// Above this, no index may grow. The rest is for removals, and for loading what exists.
    pub const GROWTH: Self = Self(28);
    pub const ALL: Self = Self(32);

    /// The most for one file's index, so that those of a directory and a file in it fit together.
    pub const ONE_INDEX: Self = Self(12);
    pub const MANIFESTS: Self = Self(8);
    pub const FREE_LISTS: Self = Self(4);
    pub const CLEANING: Self = Self(4);
    pub const SNAPSHOTS: Self = Self(2);
    /// What counts as a large index, and how far use may rise between two looks at it.
    pub const STEP: Self = Self(1);
}

pub(crate) struct Budget {
    thirty_second: usize,
    used: Arc<Padded<AtomicUsize>>,
    accounts: Box<[Arc<Padded<Account>>]>,
    /// The use at which to see whether anything must be shed.
    pub next_look: AtomicUsize,
    /// Whether the platform was short of memory at the last look.
    pub is_short: AtomicBool,
    /// Held while shedding. It has the lane to start from.
    pub shedding: Lock<usize>,
    /// Held while a large index is built, so that only one is unfinished.
    pub loading: Lock<()>,
}

/// One lane's part of the sum. It reports in batches, so that lanes share no cache line.
struct Account {
    /// It wraps to be negative.
    unreported: AtomicUsize,
    batch: usize,
    used: Arc<Padded<AtomicUsize>>,
}

/// Bytes that count against the budget until it is dropped.
pub(crate) struct Charge {
    account: Arc<Padded<Account>>,
    bytes: usize,
}

impl Budget {
    pub fn new(bytes: u64, lanes: usize) -> Self {
        let thirty_second = (bytes.min(1 << 56) / 32) as usize;
        let used = Arc::<Padded<AtomicUsize>>::default();
        let account = |_| {
            Arc::new(Padded(Account {
                unreported: AtomicUsize::new(0),
                batch: (thirty_second / 4 / lanes).min(1 << 20),
                used: used.clone(),
            }))
        };
        Self {
            thirty_second,
            accounts: (0..lanes).map(account).collect(),
            used,
            next_look: AtomicUsize::new(thirty_second),
            is_short: AtomicBool::new(false),
            shedding: Lock::default(),
            loading: Lock::default(),
        }
    }

    #[inline]
    pub fn bytes(&self, share: Share) -> usize {
        self.thirty_second * share.0
    }

    /// The bytes charged, give or take a quarter of a [`Share::STEP`].
    #[inline]
    pub fn used(&self) -> usize {
        self.used.load(Ordering::Relaxed).cast_signed().max(0) as usize
    }

    #[inline]
    pub fn is_over(&self, share: Share) -> bool {
        self.used() > self.bytes(share)
    }

    /// The bytes charged, if no lane is reporting just now.
    pub fn used_exactly(&self) -> usize {
        let unreported = (self.accounts.iter()).map(|lane| lane.unreported.load(Ordering::Relaxed));
        let sum = unreported.fold(self.used.load(Ordering::Relaxed), usize::wrapping_add);
        sum.cast_signed().max(0) as usize
    }

    /// A charge of no bytes yet.
    #[inline]
    pub fn charge(&self, lane: usize) -> Charge {
        Charge {
            account: self.accounts[lane].clone(),
            bytes: 0,
        }
    }
}

impl Charge {
    /// A charge of no bytes yet, to the same lane.
    pub fn another(&self) -> Self {
        Self {
            account: self.account.clone(),
            bytes: 0,
        }
    }

    #[inline]
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    #[inline]
    pub fn set(&mut self, bytes: usize) {
        let change = bytes.wrapping_sub(core::mem::replace(&mut self.bytes, bytes));
        if change == 0 {
            return;
        }
        let Account {
            unreported,
            batch,
            used,
        } = &**self.account;
        let sum = (unreported.fetch_add(change, Ordering::Relaxed)).wrapping_add(change);
        if sum.cast_signed().unsigned_abs() > *batch {
            used.fetch_add(unreported.swap(0, Ordering::Relaxed), Ordering::Relaxed);
        }
    }
}

impl Drop for Charge {
    #[inline]
    fn drop(&mut self) {
        self.set(0);
    }
}
