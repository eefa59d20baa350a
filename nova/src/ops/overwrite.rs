//! Overwrites of one file by several threads, which copy their data side by side.

use core::ops::Range;

use super::rewrite::{Plan, Rewrite};
use crate::format::entry::{Blocks, Contents};
use crate::format::{HUGE_BLOCKS, PAGE};
use crate::inode::state::{File, State};
use crate::limits::PAGE_SIZE;
use crate::space::Priority;
use crate::sync::{Ordering, WriteGuard};
use crate::volume::Volume;
use crate::{Credentials, Node, Result, Timestamp};

/// In relaxed mode, overwrites this soon after the last change leave the file's times alone.
const TIME_GRAIN_NANOSECONDS: u32 = 1_000_000;

/// Whole pages, copied to new blocks before the file was locked. Dropping it frees the blocks.
pub(super) struct Staged<'a> {
    volume: &'a Volume,
    blocks: Range<u64>,
}

impl<'a> Rewrite<'a, '_> {
    /// [`write`](Self::write), with its first pages copied already.
    pub(super) fn write_staged(
        &mut self,
        offset: u64,
        bytes: &'a [u8],
        mut staged: Staged,
    ) -> Result<()> {
        let (page, blocks) = (offset / PAGE_SIZE, core::mem::take(&mut staged.blocks));
        let (first, count) = (blocks.start, blocks.end - blocks.start);
        self.transaction.adopt(blocks);
        self.map(
            page..page + count,
            Some(Blocks {
                first,
                contents: Contents::Written,
            }),
        );
        self.write(offset + count * PAGE_SIZE, &bytes[count as usize * PAGE..])
    }
}

impl Drop for Staged<'_> {
    fn drop(&mut self) {
        self.volume
            .space
            .free(&self.volume.store, self.blocks.clone());
    }
}

impl Volume {
    /// Locks a file for a write. If others write to it too, the data is copied first.
    #[inline]
    pub(super) fn lock_or_stage<'a>(
        &'a self,
        node: &'a Node,
        offset: Option<u64>,
        bytes: &[u8],
    ) -> Result<(WriteGuard<'a, State>, Option<Staged<'a>>)> {
        if !node.0.contended.load(Ordering::Relaxed) {
            match self.try_write(node)? {
                Some(state) => return Ok((state, None)),
                None => node.0.contended.store(true, Ordering::Relaxed),
            }
        }
        let staged = offset.and_then(|offset| self.stage(offset, bytes));
        let state = self.write(node)?;
        if self.may_write_in_place(&state.file) || self.preferred_lane(&state.file).is_some() {
            // The copy is wasted, and so would the next be.
            node.0.contended.store(false, Ordering::Relaxed);
            return Ok((state, None));
        }
        Ok((state, staged))
    }

    /// Copies as many of the first pages as one run of blocks holds. Writes that are not whole
    /// pages, or that should get huge pages, are left to be made under the lock.
    fn stage(&self, offset: u64, bytes: &[u8]) -> Option<Staged<'_>> {
        let (store, pages) = (&self.store, bytes.len() as u64 / PAGE_SIZE);
        let is_whole_pages = (offset | bytes.len() as u64).is_multiple_of(PAGE_SIZE);
        if !is_whole_pages || !(1..HUGE_BLOCKS).contains(&pages) || self.options.relaxed {
            return None;
        }
        let blocks = self.space.allocate(store, store.lane(), pages).ok()?;
        let _window = store.open_window();
        store.write_data(
            blocks.start,
            &bytes[..(blocks.end - blocks.start) as usize * PAGE],
        );
        Some(Staged {
            volume: self,
            blocks,
        })
    }

    /// In relaxed mode, stores over one extent under the shared lock, if no metadata need change.
    /// Returns whether it did.
    pub(super) fn overwrite_shared(
        &self,
        node: &Node,
        offset: u64,
        bytes: &[u8],
        who: &Credentials,
    ) -> Result<bool> {
        self.check_writable(node)?;
        let state = self.read(node)?;
        let (file, page) = (&state.file, offset / PAGE_SIZE);
        let end = offset.saturating_add(bytes.len() as u64);
        let pages = page..end.div_ceil(PAGE_SIZE);
        let extent = file.extents.get(page).filter(|extent| {
            extent.blocks.contents == Contents::Written && pages.end <= extent.pages().end
        });
        let Some(extent) = extent
            .filter(|_| !bytes.is_empty())
            .map(|extent| extent.clip(&pages))
        else {
            return Ok(false);
        };
        // A snapshot waits for the transaction, so it cannot come to hold these blocks meanwhile.
        let transaction = self.begin(Priority::Normal);
        let only_data_changes = end <= file.size
            && Plan::by(who, file, file.size).mode == file.mode
            && transaction.drop_capabilities(file).is_none()
            && was_just_modified(file, transaction.now);
        if !only_data_changes || !transaction.may_overwrite(&extent) {
            return Ok(false);
        }
        let place = extent.blocks.first * PAGE_SIZE + offset % PAGE_SIZE;
        self.store.count_data(bytes);
        self.store.write_durably(place, bytes);
        self.store.check_media().map(|()| true)
    }
}

fn was_just_modified(file: &File, now: Timestamp) -> bool {
    let grain = |time: Timestamp| (time.seconds, time.nanoseconds / TIME_GRAIN_NANOSECONDS);
    grain(file.modified) == grain(now) && grain(file.changed) == grain(now)
}
