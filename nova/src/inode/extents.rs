//! A file's index in DRAM: which blocks back which pages.

use alloc::collections::BTreeMap;
use core::ops::Range;

use crate::format::Epoch;
use crate::format::entry::{Blocks, Contents};
use crate::limits::{MAX_IMAGE_SIZE, PAGE_SIZE};

/// Consecutive pages in consecutive blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Extent {
    pub page: u64,
    pub count: u64,
    pub blocks: Blocks,
    /// The epoch of the entry that mapped it. Snapshots from this one on can see it.
    pub born: Epoch,
}

impl Extent {
    pub fn pages(&self) -> Range<u64> {
        self.page..self.page + self.count
    }

    pub fn block_range(&self) -> Range<u64> {
        self.blocks.first..self.blocks.first + self.count
    }

    /// The part that lies within `pages`, which must overlap it.
    pub fn clip(mut self, pages: &Range<u64>) -> Self {
        let (start, end) = (self.page.max(pages.start), self.pages().end.min(pages.end));
        self.blocks.first += start - self.page;
        Self {
            page: start,
            count: end - start,
            ..self
        }
    }

    /// The blocks from the one that backs `page` on.
    pub fn blocks_at(&self, page: u64) -> Blocks {
        Blocks {
            first: self.blocks.first + (page - self.page),
            ..self.blocks
        }
    }

    fn continues_into(&self, next: &Self) -> bool {
        self.pages().end == next.page
            && self.blocks_at(next.page) == next.blocks
            && self.born == next.born
    }
}

/// An [`Extent`] without its first page, packed because files can have millions.
#[derive(Clone, Copy)]
struct Packed {
    block: u32,
    count: u32,
    born: Epoch,
    contents: Contents,
}

const _: () = assert!(MAX_IMAGE_SIZE / PAGE_SIZE <= u32::MAX as u64);

fn pack(extent: &Extent) -> Packed {
    Packed {
        block: extent.blocks.first as u32,
        count: extent.count as u32,
        born: extent.born,
        contents: extent.blocks.contents,
    }
}

fn unpack((&page, packed): (&u64, &Packed)) -> Extent {
    let blocks = Blocks {
        first: packed.block.into(),
        contents: packed.contents,
    };
    Extent {
        page,
        count: packed.count.into(),
        blocks,
        born: packed.born,
    }
}

#[derive(Default)]
pub(crate) struct Extents {
    by_page: BTreeMap<u64, Packed>,
    pages: u64,
}

impl Extents {
    /// How many pages have blocks.
    pub fn pages(&self) -> u64 {
        self.pages
    }

    /// No less than the heap that it takes, in a tree whose nodes are half full.
    #[inline]
    pub fn dram_bytes(&self) -> usize {
        match self.by_page.len() {
            0 => 0,
            extents => 300 + 56 * (extents - extents % 4),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = Extent> {
        self.by_page.iter().map(unpack)
    }

    /// The whole extent that holds `page`.
    #[inline]
    pub fn get(&self, page: u64) -> Option<Extent> {
        self.last_before(page + 1)
            .filter(|extent| page < extent.pages().end)
    }

    /// The extents that overlap `pages`, clipped to them, in order.
    pub fn within(&self, pages: Range<u64>) -> impl Iterator<Item = Extent> {
        let from = self
            .get(pages.start)
            .filter(|_| !pages.is_empty())
            .map_or(pages.start, |first| first.page);
        self.by_page
            .range(from..pages.end.max(from))
            .map(move |found| unpack(found).clip(&pages))
    }

    /// Divides `pages` into extents and the holes between them, in order.
    pub fn runs(&self, pages: Range<u64>) -> impl Iterator<Item = (Range<u64>, Option<Extent>)> {
        let (mut extents, mut rest) = (self.within(pages.clone()).peekable(), pages);
        core::iter::from_fn(move || {
            let extent = extents.next_if(|extent| extent.page == rest.start);
            let hole = || rest.start..extents.peek().map_or(rest.end, |next| next.page);
            let run = extent.map_or_else(hole, |extent| extent.pages());
            rest.start = run.end;
            (!run.is_empty()).then_some((run, extent))
        })
    }

    /// Makes `pages` a hole, and passes what was there to `displaced`.
    pub fn remove(&mut self, pages: &Range<u64>, mut displaced: impl FnMut(Extent)) {
        let mut end = pages.end;
        while end > pages.start
            && let Some(old) = self
                .last_before(end)
                .filter(|old| old.pages().end > pages.start)
        {
            if old.pages().end > pages.end {
                self.by_page
                    .insert(pages.end, pack(&old.clip(&(pages.end..u64::MAX))));
            }
            if old.page < pages.start {
                self.by_page
                    .insert(old.page, pack(&old.clip(&(0..pages.start))));
            } else {
                self.by_page.remove(&old.page);
            }
            let gone = old.clip(pages);
            self.pages -= gone.count;
            displaced(gone);
            end = old.page;
        }
    }

    /// Maps the pages of `new`, and passes what was there to `displaced`.
    #[inline]
    pub fn insert(&mut self, new: Extent, mut displaced: impl FnMut(Extent)) {
        // Appends, and overwrites of a whole extent, take one search and move nothing.
        let end = new.pages().end;
        let before_end = match self.by_page.last_entry() {
            Some(last) if *last.key() < end => Some((*last.key(), last.into_mut())),
            _ => (self.by_page.range_mut(..end).next_back()).map(|(&page, packed)| (page, packed)),
        };
        if let Some((page, packed)) = before_end {
            let old = unpack((&page, packed));
            if old.continues_into(&new) {
                packed.count += new.count as u32;
                self.pages += new.count;
                return;
            }
            if old.pages() == new.pages() && old.blocks.first != new.blocks.first {
                *packed = pack(&new);
                return displaced(old);
            }
            // A copy in the middle of an extent can merge with nothing.
            let is_inside = old.page < new.page && new.pages().end < old.pages().end;
            if is_inside && old.blocks_at(new.page).first != new.blocks.first {
                packed.count = (new.page - old.page) as u32;
                let rest = old.clip(&(new.pages().end..u64::MAX));
                self.by_page.insert(new.page, pack(&new));
                self.by_page.insert(rest.page, pack(&rest));
                return displaced(old.clip(&new.pages()));
            }
            if old.pages().end > new.page {
                return self.insert_over(new, displaced);
            }
        }
        self.by_page.insert(new.page, pack(&new));
        self.pages += new.count;
    }

    /// Merges with both neighbours, so that exposing and sealing pages leaves no fragments.
    fn insert_over(&mut self, mut new: Extent, displaced: impl FnMut(Extent)) {
        self.remove(&new.pages(), displaced);
        self.pages += new.count;
        if let Some(after) = self
            .get(new.pages().end)
            .filter(|after| new.continues_into(after))
        {
            self.by_page.remove(&after.page);
            new.count += after.count;
        }
        if let Some(before) = self
            .last_before(new.page)
            .filter(|before| before.continues_into(&new))
        {
            new = Extent {
                count: before.count + new.count,
                ..before
            };
        }
        self.by_page.insert(new.page, pack(&new));
    }

    #[inline]
    fn last_before(&self, page: u64) -> Option<Extent> {
        self.by_page.range(..page).next_back().map(unpack)
    }
}
