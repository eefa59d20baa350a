//! `truncate` and `fallocate`.

use core::ops::Range;

use super::rewrite::{Plan, Rewrite, Span};
use super::write::checked_end;
use crate::format::entry::{Blocks, Contents};
use crate::limits::{MAX_FILE_SIZE, PAGE_SIZE};
use crate::space::Priority;
use crate::{Credentials, Error, FallocateMode, FileSystem, Node, Result};

impl FileSystem {
    /// Sets the size. Unless the file grows, pages that were allocated past the end go too.
    pub fn truncate(&self, node: &Node, size: u64, who: &Credentials) -> Result<()> {
        let volume = &*self.volume;
        node.check_regular()?;
        checked_end(size, 0)?;
        volume.with_space(|| {
            let mut state = volume.write(node)?;
            let plan = Plan::by(who, &state.file, size);
            if size > state.file.size {
                return volume.rewrite(node, &mut state, plan, |rewrite| {
                    rewrite.prepare_growth(u64::MAX)
                });
            }
            let plan = Plan {
                priority: Priority::Removal,
                ..plan
            };
            volume.rewrite(node, &mut state, plan, |rewrite| {
                rewrite.punch(&(size..MAX_FILE_SIZE))
            })
        })
    }

    /// Allocates, zeroes or frees `length` bytes from `offset`. Allocated pages can be written
    /// any number of times on a full device, unless a snapshot holds them.
    pub fn fallocate(
        &self,
        node: &Node,
        mode: FallocateMode,
        offset: u64,
        length: u64,
        who: &Credentials,
    ) -> Result<()> {
        let volume = &*self.volume;
        if length == 0 {
            return Err(Error::Invalid("the length must be above zero"));
        }
        node.check_regular()?;
        let bytes = offset..checked_end(offset, length)?;
        volume.with_space(|| {
            let mut state = volume.write(node)?;
            let grows = matches!(mode, FallocateMode::Allocate | FallocateMode::ZeroRange);
            let mut plan = Plan::by(
                who,
                &state.file,
                state.file.size.max(if grows { bytes.end } else { 0 }),
            );
            if mode == FallocateMode::PunchHole {
                // A hole within one extent makes two of it, and so may the copy of a page.
                let copies = |at: u64| !at.is_multiple_of(PAGE_SIZE) && at < state.file.size;
                let extent = state.file.extents.get(offset / PAGE_SIZE);
                let splits = extent.is_some_and(|it| bytes.end < it.pages().end * PAGE_SIZE);
                if splits || copies(bytes.start) || copies(bytes.end) {
                    volume.check_may_grow(&mut state)?;
                }
                plan.priority = Priority::Removal;
            }
            volume.rewrite(node, &mut state, plan, |rewrite| {
                rewrite.prepare_growth(u64::MAX)?;
                match mode {
                    FallocateMode::Allocate | FallocateMode::AllocateKeepSize => {
                        rewrite.fill_holes(&bytes)
                    }
                    FallocateMode::ZeroRange | FallocateMode::ZeroRangeKeepSize => {
                        rewrite.zero(&bytes)
                    }
                    FallocateMode::PunchHole => rewrite.punch(&bytes),
                }
            })
        })
    }
}

impl Rewrite<'_, '_> {
    fn punch(&mut self, bytes: &Range<u64>) -> Result<()> {
        let pages = self.zero_ends(bytes)?;
        if !pages.is_empty() {
            self.map(pages, None);
        }
        Ok(())
    }

    fn zero(&mut self, bytes: &Range<u64>) -> Result<()> {
        self.fill_holes(bytes)?;
        for extent in self.file.extents.within(self.zero_ends(bytes)?) {
            if extent.blocks.contents == Contents::Unwritten {
                continue;
            }
            self.check_room_for_entry()?;
            match self.transaction.may_overwrite(&extent) {
                true => self.map(
                    extent.pages(),
                    Some(Blocks {
                        contents: Contents::Unwritten,
                        ..extent.blocks
                    }),
                ),
                false => self.allocate(extent.pages(), Contents::Unwritten, |_, _| {})?,
            }
        }
        Ok(())
    }

    /// Zeroes the parts of pages at the ends of `bytes`, and returns the whole pages between.
    fn zero_ends(&mut self, bytes: &Range<u64>) -> Result<Range<u64>> {
        let Span { head, pages, tail } = Span::of(bytes);
        // Past the end of the file there is nothing to clear.
        for part in [head, tail]
            .iter()
            .filter(|part| part.start < self.file.size)
        {
            self.zero_part(part)?;
        }
        Ok(pages)
    }

    fn fill_holes(&mut self, bytes: &Range<u64>) -> Result<()> {
        let runs = self
            .file
            .extents
            .runs(bytes.start / PAGE_SIZE..bytes.end.div_ceil(PAGE_SIZE));
        let mut holes = runs.filter(|(_, extent)| extent.is_none());
        holes.try_for_each(|(hole, _)| self.allocate(hole, Contents::Unwritten, |_, _| {}))
    }
}
