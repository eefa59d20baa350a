//! Planning a change to a file's data: for each page, whether it is copied, journaled or
//! overwritten. Writes, truncation, `fallocate` and mapping faults are all made of these steps.

use core::ops::Range;

use smallvec::SmallVec;

use crate::budget::Share;
use crate::format::PAGE;
use crate::format::entry::{Blocks, Body, Contents, Entry, Stamps};
use crate::inode::extents::Extent;
use crate::inode::state::{File, State};
use crate::limits::PAGE_SIZE;
use crate::space::Priority;
use crate::store::data::ZERO_PAGE;
use crate::transaction::Transaction;
use crate::volume::Volume;
use crate::{Credentials, Error, Node, Result};

/// Up to this many bytes of a page, journaling the old ones costs less than copying the page.
const SMALL_WRITE: usize = 1024;
/// One change may have this many entries, however small the budget of DRAM.
const FEW_ENTRIES: usize = 512;

/// What a rewrite does besides its pages.
pub(crate) struct Plan {
    pub size: u64,
    pub mode: u32,
    pub drops_capabilities: bool,
    pub stamps: Stamps,
    pub priority: Priority,
}

impl Plan {
    pub fn keeping_size(file: &File) -> Self {
        Self {
            size: file.size,
            mode: file.mode,
            drops_capabilities: false,
            stamps: Stamps::CONTENTS,
            priority: Priority::Normal,
        }
    }

    /// A change costs the file its capabilities, and its set-id bits unless the superuser makes it.
    #[inline]
    pub fn by(who: &Credentials, file: &File, size: u64) -> Self {
        let mode = if who.is_root() {
            file.mode
        } else {
            who.unprivileged_mode(file)
        };
        Self {
            size,
            mode,
            drops_capabilities: true,
            ..Self::keeping_size(file)
        }
    }
}

pub(crate) struct Rewrite<'a, 'f> {
    pub transaction: &'f mut Transaction<'a>,
    /// The file as it was before.
    pub file: &'f File,
    plan: &'f Plan,
    entries: &'f mut SmallVec<[Entry<'static>; 2]>,
}

impl Volume {
    /// False if every whole page that is written to the file gets a new block, as is usual.
    #[inline]
    pub(super) fn may_write_in_place(&self, file: &File) -> bool {
        self.options.relaxed || file.may_have_unwritten || !file.exposed.is_empty()
    }

    /// Commits, as one change to the locked file, the steps that `steps` takes.
    #[inline]
    pub fn rewrite<'a>(
        &'a self,
        node: &Node,
        state: &mut State,
        plan: Plan,
        steps: impl FnOnce(&mut Rewrite<'a, '_>) -> Result<()>,
    ) -> Result<()> {
        self.rewrite_by(state, plan, steps, |transaction, state, entries, ()| {
            transaction.commit_to(node, state, entries)
        })
    }

    /// The same, through `commit`, which gets the entries and what `steps` returned.
    #[inline]
    pub(super) fn rewrite_by<'a, T>(
        &'a self,
        state: &mut State,
        plan: Plan,
        steps: impl FnOnce(&mut Rewrite<'a, '_>) -> Result<T>,
        commit: impl FnOnce(&mut Transaction<'a>, &mut State, &[Entry], T) -> Result<()>,
    ) -> Result<()> {
        let (mut transaction, mut entries, file) =
            (self.begin(plan.priority), SmallVec::new(), &state.file);
        transaction.lane = self.preferred_lane(file).unwrap_or(transaction.lane);
        let mut rewrite = Rewrite {
            transaction: &mut transaction,
            file,
            plan: &plan,
            entries: &mut entries,
        };
        let prepared = steps(&mut rewrite)?;
        if rewrite.entries.is_empty() {
            // No page moves, but the size and the times still need an entry.
            rewrite.map(0..0, None);
        }
        if plan.mode != file.mode {
            entries.push(transaction.entry(
                plan.stamps,
                Body::Owner {
                    mode: plan.mode,
                    uid: file.uid,
                    gid: file.gid,
                },
            ));
        }
        if plan.drops_capabilities
            && let Some(entry) = transaction.drop_capabilities(file)
        {
            entries.push(entry);
        }
        commit(&mut transaction, state, &entries, prepared)
    }
}

/// A range of bytes, as the parts of pages at its ends and the whole pages between them.
pub(super) struct Span {
    pub head: Range<u64>,
    pub pages: Range<u64>,
    pub tail: Range<u64>,
}

impl Span {
    #[inline]
    pub fn of(bytes: &Range<u64>) -> Self {
        let head_end = bytes.start.next_multiple_of(PAGE_SIZE).min(bytes.end);
        let tail_start = (bytes.end - bytes.end % PAGE_SIZE).max(head_end);
        Self {
            head: bytes.start..head_end,
            pages: head_end / PAGE_SIZE..tail_start / PAGE_SIZE,
            tail: tail_start..bytes.end,
        }
    }
}

impl<'a> Rewrite<'a, '_> {
    /// Maps `pages` to `blocks`, or to a hole.
    #[inline]
    pub fn map(&mut self, pages: Range<u64>, blocks: Option<Blocks>) {
        self.entries.push(self.transaction.entry(
            self.plan.stamps,
            Body::Extent {
                pages,
                blocks,
                size: self.plan.size,
            },
        ));
    }

    /// The entries wait in DRAM for the commit, and scattered pages or blocks take one each.
    #[inline]
    pub(super) fn check_room_for_entry(&self) -> Result<()> {
        let room = || self.transaction.volume.budget.bytes(Share::CLEANING) / size_of::<Entry>();
        match self.entries.spilled() && self.entries.len() >= room().max(FEW_ENTRIES) {
            true => Err(Error::NoMemory),
            false => Ok(()),
        }
    }

    #[inline]
    pub(super) fn write(&mut self, offset: u64, bytes: &'a [u8]) -> Result<()> {
        self.prepare_growth(offset)?;
        let Span { head, pages, tail } = Span::of(&(offset..offset + bytes.len() as u64));
        let (head_bytes, rest) = bytes.split_at((head.end - head.start) as usize);
        let (page_bytes, tail_bytes) = rest.split_at(rest.len() - (tail.end - tail.start) as usize);
        if !head.is_empty() {
            self.write_part(head.start, head_bytes)?;
        }
        if !pages.is_empty() {
            self.write_pages(pages, page_bytes)?;
        }
        if !tail.is_empty() {
            self.write_part(tail.start, tail_bytes)?;
        }
        Ok(())
    }

    /// Zeroes bytes within one page, atomically in every mode.
    pub(super) fn zero_part(&mut self, bytes: &Range<u64>) -> Result<()> {
        let old = self.old_page(bytes.start / PAGE_SIZE);
        if !bytes.is_empty() && old.is_some_and(|old| old.blocks.contents != Contents::Unwritten) {
            self.replace_part(
                old,
                bytes.start,
                &ZERO_PAGE[..(bytes.end - bytes.start) as usize],
            )?;
        }
        Ok(())
    }

    /// Clears what a client may have stored past the old end, if the file now grows over it.
    /// Bytes from `written_from` on are the caller's to fill.
    #[inline]
    pub(super) fn prepare_growth(&mut self, written_from: u64) -> Result<()> {
        let (old_size, page) = (self.file.size, self.file.size / PAGE_SIZE);
        if self.plan.size.min(written_from) > old_size
            && self.file.exposed.overlaps(&(page..page + 1))
        {
            self.zero_part(&(old_size..old_size.next_multiple_of(PAGE_SIZE).min(written_from)))?;
        }
        Ok(())
    }

    /// Gives `pages` new blocks, and calls `fill` with the first block and the pages of each run.
    #[inline]
    pub(super) fn allocate(
        &mut self,
        pages: Range<u64>,
        contents: Contents,
        mut fill: impl FnMut(u64, Range<u64>),
    ) -> Result<()> {
        let mut rest = pages;
        while !rest.is_empty() {
            self.check_room_for_entry()?;
            let blocks = self.transaction.allocate(&rest)?;
            let run = rest.start..rest.start + (blocks.end - blocks.start);
            rest.start = run.end;
            fill(blocks.start, run.clone());
            self.map(
                run,
                Some(Blocks {
                    first: blocks.start,
                    contents,
                }),
            );
        }
        Ok(())
    }

    /// Whether data that ends at byte `end` is simply stored over these blocks, without atomicity.
    pub(super) fn overwrites_directly(&self, extent: &Extent, end: u64) -> bool {
        match extent.blocks.contents {
            Contents::Exposed => true,
            // A crash must not leave stray bytes past the end of the file.
            Contents::Written => self.transaction.volume.options.relaxed && end <= self.file.size,
            Contents::Unwritten => false,
        }
    }

    #[inline]
    pub(super) fn write_pages(&mut self, pages: Range<u64>, bytes: &'a [u8]) -> Result<()> {
        let (store, file) = (&self.transaction.volume.store, self.file);
        let bytes_of = |run: Range<u64>| {
            &bytes
                [(run.start - pages.start) as usize * PAGE..(run.end - pages.start) as usize * PAGE]
        };
        let copy = |block, run| store.write_data(block, bytes_of(run));
        let mut copy_from = pages.start;
        if self.transaction.volume.may_write_in_place(file) {
            for extent in file.extents.within(pages.clone()) {
                let direct = self.overwrites_directly(&extent, extent.pages().end * PAGE_SIZE);
                if !(direct || extent.blocks.contents == Contents::Unwritten)
                    || !self.transaction.may_overwrite(&extent)
                {
                    continue;
                }
                self.check_room_for_entry()?;
                self.allocate(copy_from..extent.page, Contents::Written, copy)?;
                copy_from = extent.pages().end;
                if direct {
                    self.transaction
                        .overwrite(extent.blocks.first * PAGE_SIZE, bytes_of(extent.pages()));
                } else {
                    // Unwritten blocks read as zeros until the commit, whatever they hold.
                    copy(extent.blocks.first, extent.pages());
                    self.map(
                        extent.pages(),
                        Some(Blocks {
                            contents: Contents::Written,
                            ..extent.blocks
                        }),
                    );
                }
            }
        }
        self.allocate(copy_from..pages.end, Contents::Written, copy)
    }

    pub(super) fn write_part(&mut self, offset: u64, bytes: &'a [u8]) -> Result<()> {
        let old = self.old_page(offset / PAGE_SIZE);
        match old {
            Some(own)
                if self.transaction.may_overwrite(&own)
                    && self.overwrites_directly(&own, offset + bytes.len() as u64) =>
            {
                self.transaction
                    .overwrite(own.blocks.first * PAGE_SIZE + offset % PAGE_SIZE, bytes);
                Ok(())
            }
            _ => self.replace_part(old, offset, bytes),
        }
    }

    /// Atomically replaces bytes within one page: under the journal, or in a copy of the page.
    fn replace_part(&mut self, old: Option<Extent>, offset: u64, bytes: &[u8]) -> Result<()> {
        let store = &self.transaction.volume.store;
        let (page, at) = (offset / PAGE_SIZE, (offset % PAGE_SIZE) as usize);
        let own = old
            .filter(|old| self.transaction.may_overwrite(old))
            .map(|own| own.blocks);
        let patchable = own.filter(|own| own.contents != Contents::Unwritten);
        // If none of the old bytes stay, damage to them does not matter.
        let replaces_all = at == 0 && offset + bytes.len() as u64 >= self.file.size;
        if let Some(own) =
            patchable.filter(|own| bytes.len() <= SMALL_WRITE || own.contents == Contents::Exposed)
        {
            match store.patch_data(&mut self.transaction.journal, own, at, bytes) {
                Err(Error::DataLost { .. }) if replaces_all => {}
                patched => return patched,
            }
        }
        let block = match own.filter(|own| own.contents == Contents::Unwritten) {
            Some(unwritten) => unwritten.first,
            None => match (self.transaction.allocate(&(page..page + 1)), patchable) {
                // The journal needs no space, so a full device can still be truncated.
                (Err(_), Some(own)) => {
                    return store.patch_data(&mut self.transaction.journal, own, at, bytes);
                }
                (blocks, _) => blocks?.start,
            },
        };
        let mut copy = [0; PAGE];
        if let Some(old) = old.filter(|_| !replaces_all) {
            store.read_data(old.blocks, 0, &mut copy)?;
        }
        copy[at..at + bytes.len()].copy_from_slice(bytes);
        store.write_data(block, &copy);
        self.map(
            page..page + 1,
            Some(Blocks {
                first: block,
                contents: Contents::Written,
            }),
        );
        Ok(())
    }

    /// The one block behind `page`, if there is one.
    fn old_page(&self, page: u64) -> Option<Extent> {
        Some(self.file.extents.get(page)?.clip(&(page..page + 1)))
    }
}
