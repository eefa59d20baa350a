//! Mappings: flags beyond Redox's, and the runs of frames that a scheme grants.

use crate::capability::Rights;
use crate::flag::MapFlags;

/// Programs map memory from here up, so that a null pointer always faults.
pub const USER_START: usize = 0x1_0000;
/// Programs map memory below this. The windows of schemes lie above it.
pub const USER_END: usize = 0x4000_0000_0000;
/// The most separate mappings in one address space.
pub const MAX_MAPPINGS: usize = 1 << 17;

/// Faults the whole range in at once, as far as that succeeds.
pub const MAP_POPULATE: MapFlags = MapFlags::from_bits_retain(0x100);
/// Asks that a store be durable once flushed from the caches. The kernel only passes it on.
pub const MAP_SYNC: MapFlags = MapFlags::from_bits_retain(0x200);
/// In `SYS_MREMAP`, fails rather than move the mapping.
pub const MREMAP_IN_PLACE: usize = 0x100;

impl From<MapFlags> for Rights {
    /// The rights that the `PROT_` flags ask for.
    fn from(flags: MapFlags) -> Self {
        let mut rights = Rights::empty();
        rights.set(Rights::READ, flags.contains(MapFlags::PROT_READ));
        rights.set(Rights::WRITE, flags.contains(MapFlags::PROT_WRITE));
        rights.set(Rights::EXECUTE, flags.contains(MapFlags::PROT_EXEC));
        rights
    }
}

/// Consecutive pages of an object, and the consecutive frames to put behind them.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Run {
    /// The first page of the object.
    pub page: u64,
    /// How many pages.
    pub pages: u64,
    /// Where the frames start in `memory`, in bytes.
    pub offset: u64,
    /// The descriptor of a memory capability, or [`Run::ZEROS`].
    pub memory: u32,
    /// 1 if mappers may store to the frames, otherwise 0.
    pub writable: u32,
}
crate::plain!(Run, 32);

impl Run {
    /// In place of a capability: pages that read as zeros, and are never writable.
    pub const ZEROS: u32 = u32::MAX;
}

bitflags::bitflags! {
    /// What the page tables hold for an address now: the result of `SYS_PAGE_STATE`.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct PageState: usize {
        /// A load would not fault.
        const PRESENT = 1;
        /// A store would not fault.
        const WRITABLE = 2;
        /// It is part of a 2 MiB page.
        const HUGE = 4;
    }
}
