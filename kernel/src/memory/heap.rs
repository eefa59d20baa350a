//! The kernel's heap: one range of addresses, which grows at its end.

use abi::Result;
use abi::error::ENOMEM;
use core::alloc::Layout;
use core::ptr::NonNull;
use talc::TalcLock;
use talc::base::{Talc, binning::Binning};
use talc::lock_api::{GuardSend, RawMutex};
use talc::source::Source;

use super::{HEAP, frame, map_kernel};
use crate::ensure;
use crate::sync::SpinLock;
use crate::task::{process, thread};

const GROWTH: usize = 256 << 10;
/// About what a mapping or a descriptor takes.
pub const RECORD_BYTES: usize = 256;
/// Most programs have fewer mappings than this, and fewer descriptors.
pub const MANY_RECORDS: usize = 128;

#[global_allocator]
static ALLOCATOR: TalcLock<Lock, Growth> = TalcLock::new(Growth { end: HEAP.start });

/// The bytes that are allocated.
pub fn used() -> usize {
    ALLOCATOR.lock().counters().allocated_bytes
}

/// Fails unless the current process, with `held` mappings or descriptors, may have another.
///
/// The heap never gives RAM back, so programs may fill only a quarter of it. The second half of that
/// is kept for users who hold little, and for processes that hold few.
pub fn ensure_room_for_record(held: usize) -> Result<()> {
    let (process, share) = (&thread::current().process, frame::total_bytes() / 4);
    process.budget.note_records(held);
    let (used, has_few) = (used(), held < MANY_RECORDS);
    let holds_little = || process::records_of(process.identity.uid()) * RECORD_BYTES < share / 8;
    let has_room = used < share / 2
        || has_few && process.is_root()
        || used < share && (has_few || holds_little());
    ensure(has_room || process.is_service(), ENOMEM)?;
    frame::ensure_room()
}

#[derive(Debug)]
struct Growth {
    end: usize,
}

// SAFETY: mapping pages takes frames, never the heap.
unsafe impl Source for Growth {
    fn acquire<B: Binning>(talc: &mut Talc<Self, B>, layout: Layout) -> Result<(), ()> {
        let start = talc.source.end;
        let end = start + (layout.size() + layout.align()).next_multiple_of(GROWTH);
        map_kernel(start..end).map_err(drop)?;
        talc.source.end = end;
        // SAFETY: the pages are new, and follow the heap's old end, if it had one.
        unsafe {
            if start == HEAP.start {
                talc.claim(start as *mut u8, end - start).ok_or(())?;
            } else {
                talc.extend(NonNull::new_unchecked(start as *mut u8), end as *mut u8);
            }
        }
        Ok(())
    }
}

/// A [`SpinLock`] in the shape that `talc` asks for.
struct Lock(SpinLock<()>);

// SAFETY: the inner lock is held from `lock` until `unlock`.
unsafe impl RawMutex for Lock {
    const INIT: Self = Self(SpinLock::new(()));
    type GuardMarker = GuardSend;

    fn lock(&self) {
        core::mem::forget(self.0.lock());
    }

    fn try_lock(&self) -> bool {
        self.0.try_lock().map(core::mem::forget).is_some()
    }

    unsafe fn unlock(&self) {
        // SAFETY: the caller holds the lock, whose guard was forgotten.
        unsafe { self.0.force_unlock() };
    }
}
