//! Memory: frames of RAM, page tables, address spaces, and the objects that schemes fill.
//!
//! Locks are taken in this order: a change to an object, an address space, an object's record, a
//! capability's RAM, the heap, the kernel's page table, the frame allocator.

mod fault;
pub mod frame;
pub mod heap;
pub mod object;
pub mod region;
pub mod space;
pub mod stack;
pub mod table;
pub mod user;

use abi::{HUGE_PAGE_SIZE, PAGE_SIZE, Plain, Result};
use core::ops::Range;
use spin::Once;

use crate::arch::pvh::BootInfo;
use crate::sync::SpinLock;
use frame::Frame;
use table::{Entry, PageTable};

/// Where all of RAM, and everything else below 4 GiB, appears. Persistent memory does not.
const DIRECT_MAP: usize = 0xffff_8000_0000_0000;
const HEAP: Range<usize> = 0xffff_ff80_0000_0000..STACKS;
const STACKS: usize = 0xffff_ffc0_0000_0000;
/// The kernel's image lies this far above its physical address.
pub const KERNEL_BASE: usize = 0xffff_ffff_8000_0000;
/// How much of the direct map `boot.s` sets up.
const BOOT_MAPPED: usize = 4 << 30;

/// Nothing is ever unmapped from the kernel's half, so it needs no TLB shootdowns.
static KERNEL_TABLE: Once<SpinLock<PageTable>> = Once::new();

unsafe extern "C" {
    static kernel_end: u8;
    static boot_page_table: u8;
}

pub fn init(boot: &BootInfo) {
    frame::init(boot, &raw const kernel_end as usize - KERNEL_BASE);
    // SAFETY: `boot.s` built this table, and nothing else owns it.
    let mut table = unsafe { PageTable::adopt(&raw const boot_page_table as usize - KERNEL_BASE) };
    for range in boot.ram() {
        for address in (range.start.max(BOOT_MAPPED)..range.end).step_by(HUGE_PAGE_SIZE) {
            let entry = Entry::kernel(address & !(HUGE_PAGE_SIZE - 1));
            table
                .set_huge(DIRECT_MAP + address, entry)
                .expect("there is RAM to map RAM");
        }
    }
    KERNEL_TABLE.call_once(|| SpinLock::new(table));
}

fn kernel_table() -> &'static SpinLock<PageTable> {
    KERNEL_TABLE.get().expect("memory is set up first")
}

/// Backs a new range of the kernel's half with RAM, for good. After a failure, try it again.
fn map_kernel(range: Range<usize>) -> Result<()> {
    let mut table = kernel_table().lock();
    for address in range.step_by(PAGE_SIZE) {
        if table.get(address).is_empty() {
            table.set(address, Entry::kernel(Frame::for_kernel()?.into_address()))?;
        }
    }
    Ok(())
}

/// Where physical `address` appears in the direct map.
#[inline]
pub fn direct(address: usize) -> *mut u8 {
    (DIRECT_MAP + address) as *mut u8
}

/// Bytes that the firmware or the boot loader left at a physical address.
pub fn firmware_bytes(address: usize, len: usize) -> &'static [u8] {
    assert!(
        address + len <= BOOT_MAPPED,
        "the firmware left data at {address:#x}, above 4 GiB"
    );
    // SAFETY: the range is mapped, and the frame allocator does not own what the firmware left.
    unsafe { core::slice::from_raw_parts(direct(address), len) }
}

pub fn firmware_value<T: Plain>(address: usize) -> T {
    let mut value = T::zeroed();
    value
        .as_bytes_mut()
        .copy_from_slice(firmware_bytes(address, size_of::<T>()));
    value
}

/// The start of the page that holds `address`.
#[inline]
pub fn page_start(address: usize) -> usize {
    address & !(PAGE_SIZE - 1)
}

/// What two ranges have in common, which may be nothing.
#[inline]
pub fn overlap(a: &Range<usize>, b: &Range<usize>) -> Range<usize> {
    a.start.max(b.start)..a.end.min(b.end)
}

/// Cuts `range` at page boundaries.
pub fn pieces(range: Range<usize>) -> impl Iterator<Item = Range<usize>> {
    let pages = (page_start(range.start)..range.end).step_by(PAGE_SIZE);
    pages
        .map(move |page| overlap(&(page..page + PAGE_SIZE), &range))
        .filter(|piece| !piece.is_empty())
}
