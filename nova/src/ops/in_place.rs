//! Writing to a full device, in the blocks that the file has, and still atomically.
//!
//! Unwritten pages are filled as usual. Up to two written ones change under the journal. More make
//! a detour: the write commits in the spare blocks, and then moves back. See also `loans`.

use alloc::vec::Vec;
use core::ops::Range;

use super::rewrite::{Plan, Rewrite, Span};
use super::write::checked_end;
use crate::format::PAGE;
use crate::format::entry::{Blocks, Contents};
use crate::inode::extents::Extent;
use crate::inode::state::{File, State};
use crate::limits::PAGE_SIZE;
use crate::space::{Priority, SPARE_PAGES};
use crate::transaction::{Detour, Transaction};
use crate::volume::Volume;
use crate::{Credentials, Error, Node, Result};

/// A record holds three pages, and a file that grows may need one for the page at its old end.
const JOURNALED_PAGES: u64 = 2;

impl Volume {
    /// Writes without a new block, since `lack` rules out the usual way. Returns the file's size,
    /// or `None` if that cannot be done, and nothing has changed.
    #[cold]
    pub(super) fn write_in_place(
        &self,
        node: &Node,
        offset: Option<u64>,
        bytes: &[u8],
        who: &Credentials,
        lack: Error,
    ) -> Result<Option<u64>> {
        let turn = self.take_turn_to_borrow();
        let keep_reserve = || {
            if self.space.is_overdrawn() {
                self.call_in_loans(&turn);
            }
        };
        keep_reserve();
        let mut state = self.write(node)?;
        let offset = offset.unwrap_or(state.file.size);
        let end = checked_end(offset, bytes.len() as u64)?;
        if lack == Error::NoMemory {
            self.keep_index_small(node, &mut state, pages_of(&(offset..end)))?;
        }
        let plan = Plan {
            priority: Priority::Removal,
            ..Plan::by(who, &state.file, state.file.size.max(end))
        };
        let written = self.borrowing(node, &mut state, |state| {
            self.rewrite_by(
                state,
                plan,
                |rewrite| rewrite.write_in_place(offset, bytes),
                |transaction, state, entries, detours| {
                    transaction.commit_by_detours(node, state, entries, &detours)
                },
            )
        });
        let size = state.file.size;
        drop(state);
        keep_reserve();
        match written {
            // A new block may yet replace a page that is lost.
            Err(Error::NoSpace | Error::NoMemory | Error::DataLost { .. }) => Ok(None),
            written => written.map(|()| Some(size)),
        }
    }

    /// Using part of an unwritten extent splits it, so without DRAM for that, all are written.
    pub fn keep_index_small(
        &self,
        node: &Node,
        state: &mut State,
        pages: Range<u64>,
    ) -> Result<()> {
        let splits = |extent: Extent| {
            extent.blocks.contents == Contents::Unwritten
                && self.begin(Priority::Normal).may_overwrite(&extent)
        };
        let would_split = state.file.extents.within(pages).any(splits);
        match would_split {
            true => self.fold(node, state),
            false => Ok(()),
        }
    }

    /// What is left to try of a write that was refused whole: fewer bytes, if it may have been too
    /// large to go in place.
    #[cold]
    pub(super) fn shorter_write(
        &self,
        node: &Node,
        offset: Option<u64>,
        length: usize,
    ) -> Result<Option<usize>> {
        let state = self.read(node)?;
        let offset = offset.unwrap_or(state.file.size);
        let Range { start, end } = pages_of(&(offset..checked_end(offset, length as u64)?));
        let shorter = match end - start {
            ..=1 => return Ok(None),
            count @ ..=SPARE_PAGES => count / 2,
            _ => SPARE_PAGES,
        };
        let transaction = self.begin(Priority::Normal);
        let first = start..end.min(start + SPARE_PAGES);
        let is_own = own_extents(&transaction, &state.file, first).all(|own| own.is_ok());
        Ok(is_own.then_some(((start + shorter) * PAGE_SIZE - offset) as usize))
    }
}

fn pages_of(bytes: &Range<u64>) -> Range<u64> {
    bytes.start / PAGE_SIZE..bytes.end.div_ceil(PAGE_SIZE)
}

/// The extents of `pages`, with an error for each run that would need new blocks.
fn own_extents(
    transaction: &Transaction,
    file: &File,
    pages: Range<u64>,
) -> impl Iterator<Item = Result<Extent>> {
    file.extents.runs(pages).map(|(_, extent)| {
        extent
            .filter(|extent| transaction.may_overwrite(extent))
            .ok_or(Error::NoSpace)
    })
}

impl<'a> Rewrite<'a, '_> {
    fn write_in_place(&mut self, offset: u64, bytes: &'a [u8]) -> Result<Vec<Detour<'a>>> {
        let Volume { store, space, .. } = self.transaction.volume;
        let range = offset..offset + bytes.len() as u64;
        let (Span { head, pages, tail }, touched) = (Span::of(&range), pages_of(&range));
        let bytes_in = |part: Range<u64>| &bytes[(part.start - offset) as usize..][..part.count()];
        let bytes_of = |run: Range<u64>| bytes_in(run.start * PAGE_SIZE..run.end * PAGE_SIZE);
        let needs_old_bytes_kept = |rewrite: &Self, own: &Extent, end: u64| {
            own.blocks.contents == Contents::Written && !rewrite.overwrites_directly(own, end)
        };

        // Nothing is copied until the whole write is known to fit.
        let (mut spare, mut detours, mut others) = (space.spare(store), Vec::new(), Vec::new());
        for own in own_extents(self.transaction, self.file, pages) {
            let mut own = own?;
            let fits_journal = touched.end - touched.start <= JOURNALED_PAGES
                && store.verify_data(own.blocks, own.count).is_ok();
            if fits_journal || !needs_old_bytes_kept(self, &own, own.pages().end * PAGE_SIZE) {
                others.push(own);
                continue;
            }
            while own.count > 0 {
                let blocks = spare.pop().ok_or(Error::NoSpace)?;
                let count = own.count.min(blocks.end - blocks.start);
                spare
                    .extend(Some(blocks.start + count..blocks.end).filter(|rest| !rest.is_empty()));
                store.provision(&(blocks.start..blocks.start + count))?;
                detours.push(Detour {
                    page: own.page,
                    spare: blocks.start,
                    home: own.blocks.first,
                    bytes: bytes_of(own.page..own.page + count),
                });
                own = own.clip(&(own.page + count..u64::MAX));
            }
        }

        self.prepare_growth(offset)?;
        for part in [head, tail].into_iter().filter(|part| !part.is_empty()) {
            let own = own_extents(self.transaction, self.file, pages_of(&part)).next();
            let own = own.unwrap_or(Err(Error::NoSpace))?;
            let (at, bytes) = (part.start, bytes_in(part.clone()));
            match needs_old_bytes_kept(self, &own, part.end) {
                true => self.patch(own.blocks, (at % PAGE_SIZE) as usize, bytes)?,
                false => self.write_part(at, bytes)?,
            }
        }
        for own in others {
            let bytes = bytes_of(own.pages());
            if !needs_old_bytes_kept(self, &own, own.pages().end * PAGE_SIZE) {
                self.write_pages(own.pages(), bytes)?;
                continue;
            }
            for (page, bytes) in own.pages().zip(bytes.chunks(PAGE)) {
                self.patch(own.blocks_at(page), 0, bytes)?;
            }
        }
        Ok(detours)
    }

    fn patch(&mut self, blocks: Blocks, at: usize, bytes: &[u8]) -> Result<()> {
        let store = &self.transaction.volume.store;
        store.patch_data(&mut self.transaction.journal, blocks, at, bytes)
    }
}
