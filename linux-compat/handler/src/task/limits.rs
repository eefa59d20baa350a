//! Resource limits. Only those on descriptors and on the stack bind, so the others cannot be lowered.

use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use linux_raw_sys::general::{RLIM_NLIMITS, RLIMIT_CORE, RLIMIT_NOFILE, RLIMIT_STACK};
use nova_protocol::MAX_HANDLES;

use super::{ids, pid};
use crate::calls::unsupported;
use crate::cpu::user::User;
use crate::errno::*;

const UNLIMITED: u64 = u64::MAX;

/// The soft and the hard limit on each resource.
static LIMITS: [[AtomicU64; 2]; RLIM_NLIMITS as usize] = {
    const fn pair(soft: u64, hard: u64) -> [AtomicU64; 2] {
        [AtomicU64::new(soft), AtomicU64::new(hard)]
    }
    let mut limits = [const { pair(UNLIMITED, UNLIMITED) }; _];
    limits[RLIMIT_CORE as usize] = pair(0, UNLIMITED);
    limits[RLIMIT_STACK as usize] = pair(8 << 20, UNLIMITED);
    limits[RLIMIT_NOFILE as usize] = pair(1024, MAX_HANDLES as u64);
    limits
};

#[inline]
pub fn soft(resource: u32) -> u64 {
    LIMITS[resource as usize][0].load(Relaxed)
}

pub fn prlimit(process: u32, resource: u32, new: User<[u64; 2]>, old: User<[u64; 2]>) -> Result {
    require(process == 0 || process == pid(), EPERM)?;
    let limit = LIMITS.get(resource as usize).ok_or(EINVAL)?;
    let before = limit.each_ref().map(|value| value.load(Relaxed));
    if let Some([soft, hard]) = new.read_optional()? {
        require(soft <= hard, EINVAL)?;
        require(hard <= before[1] || ids::effective().0 == 0, EPERM)?;
        require(
            resource != RLIMIT_NOFILE || hard <= MAX_HANDLES.into(),
            EPERM,
        )?;
        if soft != UNLIMITED && !matches!(resource, RLIMIT_CORE | RLIMIT_STACK | RLIMIT_NOFILE) {
            return Err(unsupported("resource limit", resource, EINVAL));
        }
        limit[0].store(soft, Relaxed);
        limit[1].store(hard, Relaxed);
    }
    old.write_optional(&before)
}
