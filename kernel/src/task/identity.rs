//! Who a process acts as, kept so that a request need not copy it each time.

#![forbid(unsafe_code)]

use abi::Result;
use abi::error::EPERM;
use abi::process::Credentials;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::ensure;
use crate::sync::SpinLock;

pub struct Identity {
    /// The credentials, and whether the process may change them although it is not uid 0.
    current: SpinLock<(Credentials, bool)>,
    stamp: AtomicU64,
    ids: AtomicU64,
}

impl Identity {
    pub fn new(credentials: Credentials) -> Self {
        let current = SpinLock::new((credentials, false));
        Self {
            current,
            stamp: fresh_stamp().into(),
            ids: ids(&credentials).into(),
        }
    }

    pub fn fork(&self) -> Self {
        let current = *self.current.lock();
        Self {
            current: SpinLock::new(current),
            ..Self::new(current.0)
        }
    }

    pub fn credentials(&self) -> Credentials {
        self.current.lock().0
    }

    /// A number, never 0, that no other credentials of any process have had.
    #[inline]
    pub fn stamp(&self) -> u64 {
        self.stamp.load(Relaxed)
    }

    /// The uid in the low half and the gid in the high half, as in an `Sqe`.
    #[inline]
    pub fn ids(&self) -> u64 {
        self.ids.load(Relaxed)
    }

    pub fn uid(&self) -> u32 {
        self.ids() as u32
    }

    pub fn set(&self, credentials: Credentials, keep_right: bool) -> Result<()> {
        let mut current = self.current.lock();
        ensure(current.0.uid == 0 || current.1, EPERM)?;
        *current = (credentials, keep_right);
        self.ids.store(ids(&credentials), Relaxed);
        self.stamp.store(fresh_stamp(), Relaxed);
        Ok(())
    }
}

fn ids(credentials: &Credentials) -> u64 {
    u64::from(credentials.uid) | u64::from(credentials.gid) << 32
}

fn fresh_stamp() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(1);
    NEXT.fetch_add(1, Relaxed)
}
