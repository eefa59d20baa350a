//! Direct access: files' own blocks, mapped into clients by a [`Mapper`].
//!
//! A page is granted read-only until someone stores to it. That fault *exposes* it: the page is
//! copied if a snapshot holds it, and logged as unprotected. *Sealing* ends this, at a sync, an
//! unmap, a snapshot or a recovery: the page is write-protected, flushed, digested and logged.

mod fault;
mod seal;

use core::ops::Range;
use core::sync::atomic::Ordering;

use crate::format::entry::{Blocks, Body, Contents, Entry};
use crate::inode::Inode;
use crate::inode::state::File;
use crate::limits::{MAX_FILE_SIZE, PAGE_SIZE};
use crate::volume::Volume;

pub(crate) const ALL_PAGES: Range<u64> = 0..MAX_FILE_SIZE / PAGE_SIZE;

/// Whoever puts granted pages in address spaces, and can take them out again.
///
/// Each method acts on every mapping of the file, and returns only when no CPU has the old
/// translation. They are called under inode locks, so they must not wait for a file system call.
pub trait Mapper: Send + Sync {
    /// Unmaps pages. The next access faults.
    fn revoke(&self, ino: u64, pages: Range<u64>);

    /// Makes pages read-only. The next store faults.
    fn write_protect(&self, ino: u64, pages: Range<u64>);

    /// Maps `page`, read-only, to the frame at byte `offset` of the media wherever it is mapped.
    fn replace(&self, ino: u64, page: u64, offset: u64) {
        let _ = offset;
        self.revoke(ino, page..page + 1);
    }
}

/// Consecutive pages of a file, granted in answer to a fault.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Run {
    /// The first page.
    pub page: u64,
    /// The number of pages.
    pub count: u64,
    /// The byte offset of the first frame in the media. `None` is a hole: map zeros, read-only.
    pub offset: Option<u64>,
    /// Whether stores may be let through.
    pub writable: bool,
}

impl Volume {
    pub fn revoke(&self, ino: u64, pages: Range<u64>) {
        if let Some(mapper) = self.mapper() {
            mapper.revoke(ino, pages);
        }
    }

    /// Takes from mappers the frames that a committed entry is about to take from `file`.
    #[inline]
    pub fn update_mappers(&self, inode: &Inode, file: &File, entry: &Entry) {
        if let Body::Extent { pages, blocks, .. } = &entry.body
            && inode.granted.load(Ordering::Relaxed)
            && !pages.is_empty()
            && let Some(mapper) = self.mapper()
        {
            let old = file
                .extents
                .get(pages.start)
                .map(|extent| extent.blocks_at(pages.start));
            match (frame_of(old), frame_of(*blocks)) {
                (Some(old), Some(new)) if old == new => {}
                (Some(_), Some(new)) if pages.end - pages.start == 1 => {
                    mapper.replace(inode.ino, pages.start, new)
                }
                _ => mapper.revoke(inode.ino, pages.clone()),
            }
        }
    }
}

/// The frame that a mapper gets for these blocks. Unwritten ones are mapped like holes.
fn frame_of(blocks: Option<Blocks>) -> Option<u64> {
    blocks
        .filter(|blocks| blocks.contents != Contents::Unwritten)
        .map(|blocks| blocks.first * PAGE_SIZE)
}
