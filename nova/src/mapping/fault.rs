//! Answering page faults.

use core::ops::Range;
use core::sync::atomic::Ordering;

use smallvec::SmallVec;

use super::{ALL_PAGES, Run, frame_of};
use crate::format::entry::{Blocks, Contents};
use crate::format::{HUGE_BLOCKS, PAGE};
use crate::inode::extents::Extent;
use crate::inode::state::File;
use crate::limits::PAGE_SIZE;
use crate::ops::rewrite::{Plan, Rewrite};
use crate::space::Priority;
use crate::store::data::ZERO_PAGE;
use crate::volume::Volume;
use crate::{Error, FileSystem, Node, Result};

/// Where each granted page must first be verified, a fault brings in only this many, unless it
/// can have a whole huge page.
const VERIFIED_PAGES: u64 = 16;
/// Calling in loans seals pages. If every fault did that, a store to two pages might never finish.
const PAGES_PER_INSTRUCTION: u64 = 4;
/// Each exposed run splits an extent, so a file whose index may not grow has no more than this.
const RUNS_WITHOUT_MEMORY: usize = 64;

impl FileSystem {
    /// Answers a load from `page` of a mapped file, or a store to it if `write` is set.
    ///
    /// `grant` gets runs that cover `page`, and as much of `window` as is cheap. It is called once,
    /// under the file's lock, and must have mapped them when it returns. Keep a [`Node`] until the
    /// last mapping is gone, and then call [`unmapped`](Self::unmapped).
    pub fn fault(
        &self,
        node: &Node,
        page: u64,
        window: Range<u64>,
        write: bool,
        grant: impl FnOnce(&[Run]),
    ) -> Result<()> {
        let volume = &*self.volume;
        node.check_regular()?;
        volume
            .mapper()
            .ok_or(Error::Unsupported("this mount cannot map files"))?;
        if let Some(meter) = &volume.store.meter {
            meter.faults.add(1);
        }
        let mut grant = Some(grant);
        let mut grant = |runs: &[Run]| {
            node.0.granted.store(true, Ordering::Relaxed);
            grant.take().into_iter().for_each(|grant| grant(runs));
        };
        if !write {
            return volume.read_fault(node, page, &window, &mut grant);
        }
        let mut write_fault = |lack| volume.write_fault(node, page, &window, lack, &mut grant);
        match volume.with_space(|| write_fault(None)) {
            Err(lack @ (Error::NoSpace | Error::NoMemory)) => {
                let mut turn = volume.take_turn_to_borrow();
                if turn.faults.is_multiple_of(PAGES_PER_INSTRUCTION) && volume.space.is_overdrawn()
                {
                    volume.call_in_loans(&turn);
                }
                turn.faults += 1;
                write_fault(Some(lack))
            }
            result => result,
        }
    }

    /// The byte offset in the media of the block that backs `page`, if one does.
    pub fn locate(&self, node: &Node, page: u64) -> Result<Option<u64>> {
        let state = self.volume.read(node)?;
        let extent = state.file.extents.get(page.min(ALL_PAGES.end));
        Ok(extent.map(|extent| extent.blocks_at(page).first * PAGE_SIZE))
    }
}

impl Volume {
    fn read_fault(
        &self,
        node: &Node,
        page: u64,
        window: &Range<u64>,
        grant: &mut dyn FnMut(&[Run]),
    ) -> Result<()> {
        let state = self.read(node)?;
        let _pin = self.pin_view(node)?;
        let file = &state.file;
        let window = self.window(file, page, window)?;
        let verify = |pages: &Range<u64>| {
            file.extents
                .within(pages.clone())
                .try_for_each(|extent| self.store.verify_data(extent.blocks, extent.count))
        };
        let window = or_only(page, window, verify)?;
        let mut runs: SmallVec<[Run; 4]> = SmallVec::new();
        for (pages, extent) in file.extents.runs(window) {
            let (count, offset) = (
                pages.end - pages.start,
                frame_of(extent.map(|extent| extent.blocks)),
            );
            match runs.last_mut() {
                Some(last) if last.offset.map(|first| first + last.count * PAGE_SIZE) == offset => {
                    last.count += count
                }
                _ => runs.push(Run {
                    page: pages.start,
                    count,
                    offset,
                    writable: false,
                }),
            }
        }
        if let Some(view) = &node.0.view {
            view.snapshot.note_mapped(self.platform(), node.ino());
        }
        grant(&runs);
        Ok(())
    }

    /// After a `lack`, the page is exposed on a loan, if that takes no new block.
    fn write_fault(
        &self,
        node: &Node,
        page: u64,
        window: &Range<u64>,
        lack: Option<Error>,
        grant: &mut dyn FnMut(&[Run]),
    ) -> Result<()> {
        let hold_back = !cfg!(feature = "unsafe-no-fault-hold-back");
        let _no_snapshot = hold_back.then(|| self.fault_gate.read(self.platform()));
        let mut state = self.write(node)?;
        let mut window = self.window(&state.file, page, window)?;
        if node.0.synced.load(Ordering::Relaxed) {
            window = page..page + 1;
        }
        let exposed_run = |file: &File| {
            let extent = file
                .extents
                .get(page)
                .filter(|extent| extent.blocks.contents == Contents::Exposed);
            extent.map(|extent| extent.clip(&window))
        };
        if exposed_run(&state.file).is_none() {
            if lack == Some(Error::NoMemory) {
                self.keep_index_small(node, &mut state, page..page + 1)?;
                if state.file.exposed.iter().nth(RUNS_WITHOUT_MEMORY).is_some() {
                    self.seal_locked(node, &mut state, &ALL_PAGES, Priority::Removal)?;
                }
            }
            let plan = Plan {
                priority: lack.map_or(Priority::Normal, |_| Priority::Removal),
                ..Plan::keeping_size(&state.file)
            };
            self.borrowing(node, &mut state, |state| {
                self.rewrite(node, state, plan, |rewrite| {
                    rewrite.transaction.witnessed = false;
                    rewrite.expose(page, &window, lack)
                })
            })?;
            self.note_exposed(node);
        }
        let extent = exposed_run(&state.file).ok_or(Error::Stale)?;
        let run = self.verified_part(extent, page)?;
        grant(&[Run {
            page: run.page,
            count: run.count,
            offset: frame_of(Some(run.blocks)),
            writable: true,
        }]);
        Ok(())
    }

    /// The part of `wanted` to grant with `page`: within the file, and within one huge page.
    fn window(&self, file: &File, page: u64, wanted: &Range<u64>) -> Result<Range<u64>> {
        let file_end = file.size.div_ceil(PAGE_SIZE);
        if page >= file_end {
            return Err(Error::PastEnd);
        }
        let aligned = |size: u64| {
            let start = page - page % size;
            wanted.start.clamp(start, page)..wanted.end.clamp(page + 1, file_end.min(start + size))
        };
        let huge = aligned(HUGE_BLOCKS);
        let is_one_huge_page = || {
            let run = file.extents.get(page).map(|extent| extent.clip(&huge));
            run.is_some_and(|run| {
                run.count == HUGE_BLOCKS && run.blocks.first.is_multiple_of(HUGE_BLOCKS)
            })
        };
        Ok(
            if !self.store.geometry.protects_data() || is_one_huge_page() {
                huge
            } else {
                aligned(VERIFIED_PAGES)
            },
        )
    }

    /// All of `extent` if it is sound, or else `page` alone if that is.
    fn verified_part(&self, extent: Extent, page: u64) -> Result<Extent> {
        let verify = |pages: &Range<u64>| {
            let part = extent.clip(pages);
            self.store.verify_data(part.blocks, part.count)
        };
        Ok(extent.clip(&or_only(page, extent.pages(), verify)?))
    }
}

/// `pages` if they pass `check`, or else `page` alone: a bad neighbour must not fail a fault.
fn or_only(
    page: u64,
    pages: Range<u64>,
    check: impl Fn(&Range<u64>) -> Result<()>,
) -> Result<Range<u64>> {
    match check(&pages) {
        Err(_) if pages.end - pages.start > 1 => check(&(page..page + 1)).map(|()| page..page + 1),
        result => result.map(|()| pages),
    }
}

impl Rewrite<'_, '_> {
    /// Makes `page` a client's to store to, with its neighbours in `window` if that copies nothing.
    fn expose(&mut self, page: u64, window: &Range<u64>, lack: Option<Error>) -> Result<()> {
        let (volume, store) = (self.transaction.volume, &self.transaction.volume.store);
        let exposed = |first| {
            Some(Blocks {
                first,
                contents: Contents::Exposed,
            })
        };
        let old = self.file.extents.get(page);
        if let Some(extent) = old
            .map(|old| old.clip(window))
            .filter(|extent| self.transaction.may_overwrite(extent))
        {
            let extent = volume.verified_part(extent, page)?;
            if extent.blocks.contents == Contents::Unwritten {
                extent
                    .block_range()
                    .for_each(|block| store.write_undigested(block * PAGE_SIZE, &ZERO_PAGE));
            }
            self.map(extent.pages(), exposed(extent.blocks.first));
            return Ok(());
        }
        lack.map_or(Ok(()), Err)?;
        let mut copy = [0; PAGE];
        if let Some(old) = old {
            store.read_data(old.blocks_at(page), 0, &mut copy)?;
        }
        let block = self.transaction.allocate(&(page..page + 1))?.start;
        store.write_undigested(block * PAGE_SIZE, &copy);
        self.map(page..page + 1, exposed(block));
        Ok(())
    }
}
