//! The one way to persistent memory. [`Memory`] is the real thing, `Image` a mapped file, and
//! the simulator a third implementation that records every call.

#[cfg(feature = "std")]
mod handover;
#[cfg(feature = "std")]
mod image;
mod instrumented;
mod memory;
mod profile;
mod set;
pub(crate) mod x86;

use alloc::vec::Vec;
use core::ops::Range;

#[cfg(feature = "std")]
pub use image::{Image, ImageError};
pub(crate) use instrumented::Instrumented;
pub use memory::Memory;
pub use profile::MediaProfile;
pub(crate) use set::refusal_of_member;
pub use set::{Device, DeviceSet};

use crate::Result;
use crate::checksum::PageDigest;

/// The unit in which caches write back and media go bad.
pub(crate) const LINE: u64 = 64;

/// A load met a line that the hardware knows to be bad.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Poisoned;

/// Byte-addressable persistent memory. Offsets are in bytes, and always within [`size`].
///
/// A store survives a power cut for certain only after the same thread has flushed its line
/// (unless it was streamed) and then fenced. Until then it may or may not. Aligned 8-byte words
/// never tear.
///
/// [`size`]: Media::size
pub trait Media: Send + Sync {
    /// The size in bytes.
    fn size(&self) -> u64;

    /// Copies bytes out.
    fn load(&self, offset: u64, into: &mut [u8]) -> Result<(), Poisoned>;

    /// Stores bytes through the cache.
    fn store(&self, offset: u64, bytes: &[u8]);

    /// Stores bytes past the cache. The offset and the length are multiples of 8.
    fn stream(&self, offset: u64, bytes: &[u8]);

    /// Starts writing back every cache line that overlaps the range.
    #[track_caller]
    fn flush(&self, offset: u64, length: u64);

    /// Waits until this thread's flushes and streamed stores are durable.
    #[track_caller]
    fn fence(&self);

    /// Streams a page, and returns the digest of exactly the bytes stored, even if another process
    /// changes `page` meanwhile. Only this crate's media can do better than the default.
    #[doc(hidden)]
    fn stream_digested(&self, offset: u64, page: &[u8; 4096]) -> PageDigest {
        copy_and_digest(self, offset, page)
    }

    /// The ranges known to be poisoned, in whole 64-byte lines.
    fn poisoned(&self) -> Vec<Range<u64>> {
        Vec::new()
    }

    /// Makes the poisoned lines that overlap the range usable again, with their contents lost.
    /// Other lines keep theirs.
    fn clear_poison(&self, offset: u64, length: u64) {
        let _ = (offset, length);
    }

    /// Whether [`set_writable`](Media::set_writable) can stop stores.
    fn can_write_protect(&self) -> bool {
        false
    }

    /// Allows or forbids the calling thread's stores, and returns whether they were allowed.
    fn set_writable(&self, writable: bool) -> bool {
        let _ = writable;
        true
    }

    /// Makes sure that stores to the range will find room, where the media is a sparse file.
    fn provision(&self, offset: u64, length: u64) -> Result<()> {
        let _ = (offset, length);
        Ok(())
    }

    /// The offset at which each part of the media starts, in order, and that part's NUMA node.
    fn nodes(&self) -> Vec<(u64, u32)> {
        Vec::new()
    }

    /// Pushes fenced stores further, where the media is only a cache of a disk.
    fn sync(&self) -> Result<()> {
        Ok(())
    }
}

fn copy_and_digest(media: &(impl Media + ?Sized), offset: u64, page: &[u8; 4096]) -> PageDigest {
    let copy = core::hint::black_box(*page);
    media.stream(offset, &copy);
    PageDigest::of(&copy)
}
