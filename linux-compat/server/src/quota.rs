//! Limits on what clients can make the server keep. Each such thing holds a [`Share`], which counts
//! against the process that asked for it.

use alloc::collections::BTreeMap;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use runtime::sync::Mutex;

use crate::call::{Result, require};

/// One process may have this fraction of anything, so that it cannot starve the rest.
pub const PARTS: usize = 4;

static PAYER: AtomicU64 = AtomicU64::new(0);

/// Says whose call the server is working on.
pub fn charge_to(pid: u64) {
    PAYER.store(pid, Relaxed);
}

pub struct Quota {
    limit: usize,
    errno: i32,
    /// In all, and by process.
    taken: Mutex<(usize, BTreeMap<u64, usize>)>,
}

/// One unit of a [`Quota`], until it is dropped.
pub struct Share(&'static Quota, u64);

impl Quota {
    /// Past `limit`, or one process's part of it, taking a share fails with `errno`.
    pub const fn new(limit: usize, errno: i32) -> Self {
        let taken = Mutex::new((0, BTreeMap::new()));
        Self {
            limit,
            errno,
            taken,
        }
    }

    pub fn take(&'static self) -> Result<Share> {
        let (payer, (total, by_process)) = (PAYER.load(Relaxed), &mut *self.taken.lock());
        require(*total < self.limit, self.errno)?;
        let own = by_process.entry(payer).or_default();
        require(*own < self.limit / PARTS, self.errno)?;
        *own += 1;
        *total += 1;
        Ok(Share(self, payer))
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        let (total, by_process) = &mut *self.0.taken.lock();
        *total -= 1;
        if let Some(own @ 2..) = by_process.remove(&self.1) {
            by_process.insert(self.1, own - 1);
        }
    }
}
