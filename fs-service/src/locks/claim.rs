//! A lock, held or wanted, and its form as a lasting record.

use core::ops::Range;
use core::sync::atomic::Ordering::{Relaxed, Release};

use nova_protocol::LockKind;

use crate::lasting::LockRecord;
use crate::quota::Account;

/// The locks that can conflict: those of one family on one file.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Target {
    pub ino: u64,
    pub flock: bool,
}

#[derive(Clone, Copy)]
pub struct Claim {
    pub target: Target,
    /// The file's handle.
    pub through: u32,
    /// The handle whose locks never conflict with each other.
    pub owner: u32,
    pub start: u64,
    pub end: u64,
    pub kind: LockKind,
    /// The process that asked.
    pub pid: u64,
    /// Whose limits it counts against.
    pub payer: Account,
}

/// A lock that is held.
#[derive(Clone, Copy)]
pub struct Granted {
    pub claim: Claim,
    /// The same for all of an owner's locks on a target, and lower for the owner that has had some
    /// for longer. Linux lists a file's locks in this order.
    pub rank: u64,
}

impl Claim {
    pub fn bytes(&self) -> Range<u64> {
        self.start..self.end
    }

    pub fn is_exclusive(&self) -> bool {
        self.kind == LockKind::Exclusive
    }

    /// Such an owner stands for a process, as a POSIX lock's does.
    pub fn has_separate_owner(&self) -> bool {
        self.owner != self.through
    }
}

impl LockRecord {
    pub fn store(&self, Granted { claim, rank }: Granted) {
        let pair = |low: u32, high: u32| u64::from(low) | u64::from(high) << 32;
        let sort = u32::from(claim.is_exclusive()) | u32::from(claim.target.flock) << 1;
        let words = [
            claim.target.ino,
            pair(claim.through, claim.owner),
            claim.start,
            claim.end,
            claim.pid,
            claim.payer.pid,
            pair(claim.payer.uid, sort),
            rank,
        ];
        // Backwards, since the first word is what makes it a lock.
        for (kept, word) in self.0.iter().zip(words).rev() {
            kept.store(word, Release);
        }
    }

    pub fn is_free(&self) -> bool {
        self.0[0].load(Relaxed) == 0
    }

    pub fn free(&self) {
        self.0[0].store(0, Release);
    }

    pub fn load(&self) -> Granted {
        let [ino, handles, start, end, pid, payer, uid_and_sort, rank] =
            self.0.each_ref().map(|word| word.load(Relaxed));
        let sort = (uid_and_sort >> 32) as usize;
        let claim = Claim {
            target: Target {
                ino,
                flock: sort & 2 != 0,
            },
            through: handles as u32,
            owner: (handles >> 32) as u32,
            start,
            end,
            kind: [LockKind::Shared, LockKind::Exclusive][sort & 1],
            pid,
            payer: Account {
                pid: payer,
                uid: uid_and_sort as u32,
            },
        };
        Granted { claim, rank }
    }
}
