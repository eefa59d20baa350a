//! Which blocks hold each page of a lane's inode table. The table may have gaps.

use alloc::collections::BTreeMap;
use core::ops::Range;

use crate::format::Pair;
use crate::format::entry::Body;
use crate::format::inode::{INODE_SIZE, INODES_PER_PAGE};
use crate::limits::PAGE_SIZE;
use crate::space::range_set::RangeSet;

/// Consecutive pages of a table, in consecutive blocks.
#[derive(Clone, Default)]
pub(crate) struct Run {
    pub pages: Range<u64>,
    pub start: Pair,
}

#[derive(Default)]
pub(crate) struct Runs {
    by_end: BTreeMap<u64, Run>,
    present: RangeSet,
}

/// The indexes of the inodes in some pages of a table.
pub(crate) fn slots_of(pages: &Range<u64>) -> Range<u64> {
    pages.start * INODES_PER_PAGE..pages.end * INODES_PER_PAGE
}

impl Run {
    pub fn length(&self) -> u64 {
        self.pages.end - self.pages.start
    }

    #[inline]
    pub fn place(&self, index: u64) -> Option<Pair> {
        let slots = slots_of(&self.pages);
        slots
            .contains(&index)
            .then(|| self.start.at((index - slots.start) * INODE_SIZE as u64))
    }

    /// The index and the place of each inode.
    pub fn slots(&self) -> impl Iterator<Item = (u64, Pair)> + use<> {
        let start = self.start;
        slots_of(&self.pages).zip((0..).step_by(INODE_SIZE).map(move |at| start.at(at)))
    }

    /// The entry that puts it in the table of `lane`.
    pub fn entry(&self, lane: usize) -> Body<'static> {
        Body::TableAt {
            lane: lane as u32,
            page: self.pages.start as u32,
            pages: self.length() as u32,
            start: self.start,
        }
    }

    fn part(&self, pages: Range<u64>) -> Self {
        let start = self.start.at((pages.start - self.pages.start) * PAGE_SIZE);
        Self { pages, start }
    }
}

impl Runs {
    /// The pages that have blocks.
    pub fn pages(&self) -> &RangeSet {
        &self.present
    }

    /// Nodes of the map are about half full.
    pub fn dram_bytes(&self) -> usize {
        self.by_end.len() * 2 * size_of::<(u64, Run)>() + self.present.dram_bytes()
    }

    /// The page after the last that has blocks.
    pub fn end(&self) -> u64 {
        self.by_end.last_key_value().map_or(0, |(&end, _)| end)
    }

    /// The lowest pages that have no blocks, in a table of at most `limit` pages.
    pub fn first_gap(&self, limit: u64) -> Range<u64> {
        let mut present = self.present.iter().peekable();
        let first = present.next_if(|pages| pages.start == 0);
        first.map_or(0, |pages| pages.end)..present.next().map_or(limit, |pages| pages.start)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Run> {
        self.by_end.values()
    }

    /// The first run that holds `page` or a later one.
    pub fn reaching(&self, page: u64) -> Option<&Run> {
        Some(self.by_end.range(page + 1..).next()?.1)
    }

    pub fn place(&self, index: u64) -> Option<Pair> {
        self.reaching(index / INODES_PER_PAGE)?.place(index)
    }

    /// Adds a run, in a gap.
    pub fn insert(&mut self, run: Run) {
        self.present.insert(run.pages.clone());
        self.by_end.insert(run.pages.end, run);
    }

    /// Makes a gap of `pages`, and passes on what held them. Returns how many entries fewer than
    /// before it now takes to list the runs, counting the one that made the gap.
    pub fn remove(&mut self, pages: &Range<u64>, mut removed: impl FnMut(Run)) -> u64 {
        let entries = self.by_end.len() + 1;
        while let Some(run) = self.reaching(pages.start).cloned()
            && run.pages.start < pages.end
        {
            self.by_end.remove(&run.pages.end);
            let cut = run.pages.start.max(pages.start)..run.pages.end.min(pages.end);
            for rest in [run.pages.start..cut.start, cut.end..run.pages.end] {
                if !rest.is_empty() {
                    self.by_end.insert(rest.end, run.part(rest));
                }
            }
            removed(run.part(cut));
        }
        self.present.remove(pages);
        (entries - self.by_end.len()) as u64
    }

    /// Replays an entry of the layout log, for a table of at most `limit` pages. Returns how many
    /// entries that outdates, or `None` if it makes no sense here.
    pub fn apply(&mut self, body: &Body, limit: u64) -> Option<u64> {
        let (first, count, start) = match *body {
            Body::Table { pages, start, .. } => (self.end(), pages, Some(start)),
            Body::TableAt {
                page, pages, start, ..
            } => (page.into(), pages, Some(start)),
            Body::DropTable { page, pages, .. } => (page.into(), pages, None),
            _ => return None,
        };
        let pages = first..first + u64::from(count);
        match start {
            Some(start) if pages.end <= limit && !self.present.overlaps(&pages) => {
                self.insert(Run { pages, start });
                Some(0)
            }
            None if self.present.holds(&pages) => Some(self.remove(&pages, drop)),
            _ => None,
        }
    }
}
