//! Frames of RAM. A [`Frame`] is a counted reference: the last one to be dropped frees it.
//!
//! Programs cannot take all of RAM. A reserve is left for the kernel's heap, and a larger one for
//! uid 0 and the services. `task::pressure` says what happens when the rest is gone.

use abi::error::ENOMEM;
use abi::{PAGE_SIZE, Result};
use core::ops::Range;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use core::sync::atomic::{AtomicU32, AtomicUsize};

use super::{direct, page_start};
use crate::arch::pvh::BootInfo;
use crate::fail;
use crate::sync::SpinLock;
use crate::task::thread;

/// The share of RAM that only the kernel may use.
const KERNEL_RESERVE: usize = 32;
/// The share of RAM that only the kernel, uid 0 and the services may use.
const ROOT_RESERVE: usize = 8;
const MAX_RANGES: usize = 34;

static POOL: SpinLock<Pool> = SpinLock::new(Pool {
    freed: 0,
    ranges: [const { (0, 0..0) }; _],
});
static TOTAL: AtomicUsize = AtomicUsize::new(0);
static FREE: AtomicUsize = AtomicUsize::new(0);
/// The physical address of an array with each frame's count of references.
static COUNTS: AtomicUsize = AtomicUsize::new(0);

struct Pool {
    /// The first of a list of freed frames, linked through their first words, or 0.
    freed: usize,
    /// The start of each range of RAM, and the part of it that was never handed out. Leaving that
    /// untouched keeps booting fast.
    ranges: [(usize, Range<usize>); MAX_RANGES],
}

impl Pool {
    fn take(&mut self) -> Option<usize> {
        if self.freed == 0 {
            return self.take_untouched(PAGE_SIZE);
        }
        // SAFETY: a freed frame belongs to the list.
        let next = unsafe { direct(self.freed).cast::<usize>().read() };
        FREE.fetch_sub(PAGE_SIZE, Relaxed);
        Some(core::mem::replace(&mut self.freed, next))
    }

    fn take_untouched(&mut self, len: usize) -> Option<usize> {
        let (_, range) = self
            .ranges
            .iter_mut()
            .find(|(_, range)| range.len() >= len)?;
        range.start += len;
        FREE.fetch_sub(len, Relaxed);
        Some(range.start - len)
    }
}

/// Takes over the RAM above the kernel's image, apart from the boot archive.
pub(super) fn init(boot: &BootInfo, kernel_end: usize) {
    let around = [kernel_end..boot.archive.start, boot.archive.end..usize::MAX];
    let usable = boot
        .ram()
        .iter()
        .flat_map(|ram| around.iter().map(|part| super::overlap(ram, part)));
    let usable = usable.map(|range| range.start.next_multiple_of(PAGE_SIZE)..page_start(range.end));
    let mut pool = POOL.lock();
    let mut end = 0;
    for (slot, range) in pool
        .ranges
        .iter_mut()
        .zip(usable.filter(|range| !range.is_empty()))
    {
        end = end.max(range.end);
        FREE.fetch_add(range.len(), Relaxed);
        *slot = (range.start, range);
    }
    let counts = (end / PAGE_SIZE * size_of::<AtomicU32>()).next_multiple_of(PAGE_SIZE);
    COUNTS.store(
        pool.take_untouched(counts)
            .expect("the machine has too little RAM"),
        Relaxed,
    );
    TOTAL.store(free_bytes(), Relaxed);
}

pub fn total_bytes() -> usize {
    TOTAL.load(Relaxed)
}

pub fn free_bytes() -> usize {
    FREE.load(Relaxed)
}

/// Whether the kernel, or any program, may keep data at physical `address`.
pub fn is_ram(address: usize) -> bool {
    let pool = POOL.lock();
    address < pool.ranges[0].0
        || pool
            .ranges
            .iter()
            .any(|(start, rest)| (*start..rest.end).contains(&address))
}

/// Whether the current process may take more than `bytes` of memory.
#[inline]
pub fn has_room(bytes: usize) -> bool {
    let (free, total) = (free_bytes().saturating_sub(bytes), total_bytes());
    let may_dig_deeper = || {
        let (process, floor) = (&thread::current().process, total / KERNEL_RESERVE);
        // A service needs a little more than root has left it, to give back its caches.
        (process.is_root() && free > floor) || (process.is_service() && free > floor - floor / 4)
    };
    free > total / ROOT_RESERVE || may_dig_deeper()
}

/// Fails if the current process may take no more memory. Call it before letting a program grow the
/// kernel's heap, which cannot fail gracefully.
#[inline]
pub fn ensure_room() -> Result<()> {
    if has_room(0) {
        return Ok(());
    }
    thread::current().lacked_ram.store(true, Relaxed);
    fail(ENOMEM)
}

/// A frame, by its physical address.
pub struct Frame(usize);

impl Frame {
    /// A zeroed frame, for a program.
    pub fn new() -> Result<Self> {
        ensure_room()?;
        Self::for_kernel().map(Self::zeroed)
    }

    /// A frame that holds anything, from the reserve if need be.
    pub(super) fn for_kernel() -> Result<Self> {
        let Some(address) = POOL.lock().take() else {
            return fail(ENOMEM);
        };
        let frame = Self(address);
        frame.count().store(1, Relaxed);
        Ok(frame)
    }

    pub(super) fn zeroed(self) -> Self {
        self.clear(0, PAGE_SIZE);
        self
    }

    /// A new frame with the same bytes.
    pub(super) fn copy(&self) -> Result<Self> {
        let copy = Self::new()?;
        // SAFETY: both are whole frames, and the copy assumes nothing about what it reads.
        unsafe { bare::bare_copy(copy.as_ptr(), self.as_ptr(), PAGE_SIZE) };
        Ok(copy)
    }

    /// Takes back a reference that [`into_address`](Self::into_address) gave away.
    ///
    /// # Safety
    ///
    /// That reference is not used again.
    pub(super) unsafe fn from_address(address: usize) -> Self {
        Self(address)
    }

    pub(super) fn into_address(self) -> usize {
        core::mem::ManuallyDrop::new(self).0
    }

    pub fn address(&self) -> usize {
        self.0
    }

    #[inline]
    pub fn as_ptr(&self) -> *mut u8 {
        direct(self.0)
    }

    /// Copies `bytes` in at `offset`.
    #[inline]
    pub fn write(&self, offset: usize, bytes: &[u8]) {
        assert!(offset + bytes.len() <= PAGE_SIZE);
        // SAFETY: the range is inside the frame, and the kernel keeps no reference into one.
        unsafe {
            self.as_ptr()
                .add(offset)
                .copy_from_nonoverlapping(bytes.as_ptr(), bytes.len())
        };
    }

    /// Zeroes `len` bytes at `offset`.
    #[inline]
    pub fn clear(&self, offset: usize, len: usize) {
        assert!(offset + len <= PAGE_SIZE);
        // SAFETY: as in `write`.
        unsafe { self.as_ptr().add(offset).write_bytes(0, len) };
    }

    pub(super) fn references(&self) -> u32 {
        self.count().load(Acquire)
    }

    fn count(&self) -> &AtomicU32 {
        // SAFETY: the array covers every frame, and a count is set when its frame is handed out.
        unsafe {
            &*direct(COUNTS.load(Relaxed))
                .cast::<AtomicU32>()
                .add(self.0 / PAGE_SIZE)
        }
    }
}

impl Clone for Frame {
    fn clone(&self) -> Self {
        self.count().fetch_add(1, Relaxed);
        Self(self.0)
    }
}

impl Drop for Frame {
    fn drop(&mut self) {
        if self.count().fetch_sub(1, AcqRel) == 1 {
            let mut pool = POOL.lock();
            // SAFETY: this was the last reference.
            unsafe { self.as_ptr().cast::<usize>().write(pool.freed) };
            pool.freed = self.0;
            FREE.fetch_add(PAGE_SIZE, Relaxed);
        }
    }
}
