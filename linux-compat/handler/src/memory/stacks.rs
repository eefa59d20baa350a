//! Mappings that grow downwards when the pages below them are touched.

use linux_raw_sys::general::{MAP_FIXED_NOREPLACE, MAP_GROWSDOWN, PROT_NONE, RLIMIT_STACK};
use runtime::abi::PAGE_SIZE;

use super::{Backing, Request, SPACE, Space};
use crate::errno::*;
use crate::task::limits;

const LARGEST: u64 = 1 << 30;
/// How far a stack stays from the mapping below it.
pub const GUARD: usize = 1 << 20;

/// The size that no stack grows past.
pub fn limit() -> usize {
    limits::soft(RLIMIT_STACK).min(LARGEST) as usize / PAGE_SIZE * PAGE_SIZE
}

/// Unless the program has chosen its place, it gets one with room to grow.
pub(super) fn map(space: &mut Space, mut request: Request) -> Result<usize> {
    if request.address == 0 && !request.is_fixed() {
        let len = GUARD + limit().max(request.len);
        let start = space.map_zeros(Request {
            flags: 0,
            ..Request::over(0..len, PROT_NONE)
        })?;
        space.unmap(start..start + len)?;
        request.address = start + len - request.len;
    }
    space.map_zeros(request)
}

/// Extends a stack down to `address`, if that lies within its reach. Returns whether it did.
pub fn grow_to(address: usize) -> bool {
    let (mut space, start) = (SPACE.lock(), address - address % PAGE_SIZE);
    let Some(stack) = space.regions.after(start).filter(|above| {
        above.backing == Backing::Stack
            && above.range.end - start <= limit()
            && space.regions.find(start).is_none()
    }) else {
        return false;
    };
    let request = Request {
        flags: MAP_FIXED_NOREPLACE | MAP_GROWSDOWN,
        ..Request::over(start..stack.range.start, stack.protection)
    };
    let near = space.regions.within(&(start.saturating_sub(GUARD)..start));
    let is_clear = near
        .last()
        .is_none_or(|below| below.protection == PROT_NONE || below.backing == Backing::Stack);
    is_clear && space.map_zeros(request).is_ok()
}
