//! The global allocator: `talc` over anonymous mappings, and a mapping each for large blocks, so
//! that freeing one gives its memory back.

use abi::PAGE_SIZE;
use core::alloc::{GlobalAlloc, Layout};
use core::ptr;
use talc::TalcLock;
use talc::base::{Talc, binning::Binning};
use talc::source::Source;

use crate::memory::{self, Mapping};
use crate::sync::RawMutex;

/// Blocks from this size up get a mapping of their own.
const LARGE: usize = 1 << 20;
/// The heap grows by this much. Pages take memory only once they are touched.
const GROWTH: usize = 16 << 20;

#[global_allocator]
static HEAP: Heap = Heap(TalcLock::new(Mappings));

struct Heap(TalcLock<RawMutex, Mappings>);

#[derive(Debug)]
struct Mappings;

// SAFETY: `acquire` does not allocate.
unsafe impl Source for Mappings {
    fn acquire<B: Binning>(talc: &mut Talc<Self, B>, layout: Layout) -> Result<(), ()> {
        let len = GROWTH
            .saturating_add(layout.size())
            .saturating_add(layout.align());
        let start = Mapping::anonymous(len).map_err(drop)?.into_raw();
        // SAFETY: the mapping is new, and stays for good.
        unsafe { talc.claim(start, len) }.map(drop).ok_or(())
    }
}

/// Runs `body`, which must not allocate, while no other thread is changing the heap. That is the
/// moment to fork.
pub fn with_heap_locked<T>(body: impl FnOnce() -> T) -> T {
    let _held = HEAP.0.lock();
    body()
}

/// Gives the heap's longest free stretches back to the system. Their addresses stay the heap's.
pub fn trim_heap() {
    const SHORTEST: usize = 8 * PAGE_SIZE;
    let (mut heap, mut len) = (HEAP.0.lock(), GROWTH / 2);
    // Allocating them is the only way to learn where they are.
    let mut taken = [None; 256];
    for slot in &mut taken {
        while slot.is_none() && len >= SHORTEST {
            let layout = Layout::from_size_align(len, PAGE_SIZE).expect("it is small");
            // SAFETY: the layout is not empty.
            match unsafe { heap.try_allocate(layout) } {
                Some(block) => *slot = Some((block, layout)),
                None => len /= 2,
            }
        }
    }
    for (block, layout) in taken.into_iter().flatten() {
        // SAFETY: the block is whole pages of anonymous memory, and this function's until freed.
        unsafe {
            memory::discard(block.as_ptr(), layout.size());
            heap.deallocate(block.as_ptr(), layout);
        }
    }
}

fn is_large(layout: Layout) -> bool {
    layout.size() >= LARGE && layout.align() <= PAGE_SIZE
}

// SAFETY: a block's layout decides which of two sound allocators serves it, the same way each time.
unsafe impl GlobalAlloc for Heap {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        if is_large(layout) {
            return Mapping::anonymous(layout.size()).map_or(ptr::null_mut(), Mapping::into_raw);
        }
        // SAFETY: the caller's contract is the same.
        unsafe { self.0.alloc(layout) }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's contract is the same, and a new mapping is zero already.
        unsafe {
            if is_large(layout) {
                self.alloc(layout)
            } else {
                self.0.alloc_zeroed(layout)
            }
        }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the block came from `alloc` with this layout.
        unsafe {
            if is_large(layout) {
                drop(Mapping::from_raw(block, layout.size()));
            } else {
                self.0.dealloc(block, layout);
            }
        }
    }

    unsafe fn realloc(&self, block: *mut u8, old: Layout, size: usize) -> *mut u8 {
        // SAFETY: the block came from `alloc` with layout `old`, and `size` suits its alignment.
        unsafe {
            let new = Layout::from_size_align_unchecked(size, old.align());
            if !is_large(old) && !is_large(new) {
                return self.0.realloc(block, old, size);
            }
            if is_large(old) && is_large(new) {
                let mut mapping = Mapping::from_raw(block, old.size());
                let resized = mapping.resize(size);
                let start = mapping.into_raw();
                return resized.map_or(ptr::null_mut(), |()| start);
            }
            let moved = self.alloc(new);
            if !moved.is_null() {
                moved.copy_from_nonoverlapping(block, old.size().min(size));
                self.dealloc(block, old);
            }
            moved
        }
    }
}
