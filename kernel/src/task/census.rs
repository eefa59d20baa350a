//! Counts threads, so that no user takes all that the machine can have.

#![forbid(unsafe_code)]

use abi::Result;
use abi::error::EAGAIN;
use alloc::collections::BTreeMap;

use super::process::Process;
use crate::ensure;
use crate::memory::frame;
use crate::sync::SpinLock;

/// A thread's kernel stack and request buffer are kept for reuse, so the machine has no more than
/// one thread for this many bytes of RAM.
const RAM_PER_THREAD: usize = 512 << 10;

/// All threads, and those of each user who has any.
static COUNTS: SpinLock<(usize, BTreeMap<u32, usize>)> = SpinLock::new((0, BTreeMap::new()));

/// Counts one thread against a user, until it is dropped.
pub struct Counted(u32);

impl Counted {
    /// The last eighth is for uid 0, and another user leaves a seventh of what it could have had.
    /// A service is never refused, or clients could keep it from restarting.
    pub fn new(process: &Process) -> Result<Self> {
        let (uid, most) = (
            process.identity.uid(),
            frame::total_bytes() / RAM_PER_THREAD,
        );
        let (all, by_user) = &mut *COUNTS.lock();
        let own = by_user.get(&uid).copied().unwrap_or(0);
        let has_room = match uid {
            0 => *all < most,
            _ => own < 6 * (most * 7 / 8).saturating_sub(*all),
        };
        ensure(has_room || process.is_service(), EAGAIN)?;
        *all += 1;
        by_user.insert(uid, own + 1);
        Ok(Self(uid))
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        let (all, by_user) = &mut *COUNTS.lock();
        *all -= 1;
        match by_user.get_mut(&self.0) {
            Some(own @ 2..) => *own -= 1,
            _ => _ = by_user.remove(&self.0),
        }
    }
}
