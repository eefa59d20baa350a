//! The mappings of one address space: which addresses show what, with which rights.

#![forbid(unsafe_code)]

use abi::capability::Rights;
use abi::error::ENOMEM;
use abi::memory::{USER_END, USER_START};
use abi::{HUGE_PAGE_SIZE, PAGE_SIZE, Result};
use alloc::collections::{BTreeMap, BTreeSet};
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::ops::Range;

use super::object::{Object, View};
use super::overlap;
use crate::capability::Capability;
use crate::fail;

/// Where the kernel starts placing mappings, far from where programs are linked.
const FIRST_CHOICE: usize = USER_END / 4;

#[derive(Clone)]
pub enum Backing {
    /// Private pages that start as zeros.
    Anonymous,
    Memory(Arc<Capability>),
    File(Arc<View>),
}

/// The most that the page table may hold of a region's object.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Filled {
    Not,
    ReadOnly,
    Writable,
}

#[derive(Clone)]
pub struct Region {
    pub range: Range<usize>,
    pub backing: Backing,
    /// The page of the backing that lies at `range.start`.
    pub first_page: usize,
    /// Whether stores reach the backing, rather than private copies of its pages.
    pub shared: bool,
    pub rights: Rights,
    /// The most that `rights` may become.
    pub ceiling: Rights,
    pub key: u8,
    pub filled: Filled,
}

impl Region {
    /// `len` bytes of private zeros, not yet placed.
    pub fn anonymous(len: usize, rights: Rights) -> Self {
        let (backing, ceiling) = (Backing::Anonymous, Rights::all());
        Self {
            range: 0..len,
            backing,
            first_page: 0,
            shared: false,
            rights,
            ceiling,
            key: 0,
            filled: Filled::Not,
        }
    }

    pub fn at(self, start: usize) -> Self {
        Self {
            range: start..start + self.range.len(),
            ..self
        }
    }

    /// The page of the backing that `address` shows.
    pub fn page_at(&self, address: usize) -> usize {
        self.first_page + (address - self.range.start) / PAGE_SIZE
    }

    /// The pages of the backing that it shows.
    pub fn pages(&self) -> Range<usize> {
        self.first_page..self.page_at(self.range.end)
    }

    /// The addresses that show any of `pages` of the backing, which may be none.
    pub fn addresses_of(&self, pages: &Range<usize>) -> Range<usize> {
        let shown = overlap(pages, &self.pages());
        let address = |page| self.range.start + (page - self.first_page) * PAGE_SIZE;
        if shown.is_empty() {
            0..0
        } else {
            address(shown.start)..address(shown.end)
        }
    }

    /// The part of it that lies in `range`.
    pub fn part(&self, range: &Range<usize>) -> Self {
        let range = overlap(range, &self.range);
        Self {
            first_page: self.page_at(range.start),
            range,
            ..self.clone()
        }
    }

    fn listing(&self) -> Option<Listing> {
        match &self.backing {
            Backing::File(view) if self.filled != Filled::Not => {
                let class = self.pages().len().next_power_of_two();
                let object = view.object().identity();
                Some((
                    object,
                    self.filled,
                    class,
                    self.first_page,
                    self.range.start,
                ))
            }
            _ => None,
        }
    }

    fn continues_as(&self, next: &Self) -> bool {
        let in_step = self.page_at(self.range.end) == next.first_page;
        let same_backing = match (&self.backing, &next.backing) {
            (Backing::Anonymous, Backing::Anonymous) => true,
            (Backing::Memory(a), Backing::Memory(b)) => in_step && Arc::ptr_eq(a, b),
            (Backing::File(a), Backing::File(b)) => in_step && Arc::ptr_eq(&a.mapping, &b.mapping),
            _ => false,
        };
        let settings = |region: &Self| (region.shared, region.rights, region.ceiling, region.key);
        same_backing && self.range.end == next.range.start && settings(self) == settings(next)
    }
}

/// A region's object, how it is filled, its pages rounded up to a power of two, its first page and
/// its start. Among regions of like length, those that show a given page are neighbours.
type Listing = (usize, Filled, usize, usize, usize);

/// Regions that do not overlap. Neighbours that could be one region are.
#[derive(Default)]
pub struct Regions {
    by_start: BTreeMap<usize, Region>,
    /// The file regions that may have frames in the page table, so that a restriction need not
    /// visit the others.
    by_object: BTreeSet<Listing>,
    /// Where the search for free addresses goes on.
    cursor: usize,
}

impl Regions {
    pub fn len(&self) -> usize {
        self.by_start.len()
    }

    pub fn find(&self, address: usize) -> Option<&Region> {
        self.before(address + 1)
            .filter(|region| address < region.range.end)
    }

    /// As [`find`](Self::find), for a caller that is about to put frames there.
    pub fn find_to_fill(&mut self, address: usize) -> Option<&Region> {
        let (_, region) = self.by_start.range_mut(..=address).next_back()?;
        if address >= region.range.end {
            return None;
        }
        let may_store = region.shared && region.rights.contains(Rights::WRITE);
        let filled = if may_store {
            Filled::Writable
        } else {
            Filled::ReadOnly
        };
        if region.filled < filled {
            relist(&mut self.by_object, region, filled);
        }
        Some(region)
    }

    /// Passes each region that shows any of `pages` of `object`, and is filled more than `allowed`,
    /// to `restrict`. That returns how it is filled afterwards.
    pub fn restrict(
        &mut self,
        object: &Object,
        pages: &Range<usize>,
        allowed: Filled,
        mut restrict: impl FnMut(&Region) -> Filled,
    ) {
        let object = object.identity();
        let mut from = (object, allowed, usize::MAX, 0, 0);
        while let Some(&(found, filled, class, first_page, start)) =
            self.by_object.range(from..).next()
            && found == object
        {
            let earliest = (pages.start + 1).saturating_sub(class);
            from = if first_page < earliest {
                (object, filled, class, earliest, 0)
            } else if first_page >= pages.end {
                (object, filled, class + 1, 0, 0)
            } else {
                let region = self.by_start.get_mut(&start).expect("it is listed");
                if pages.start < region.pages().end {
                    let left = restrict(region);
                    if left < filled {
                        relist(&mut self.by_object, region, left);
                    }
                }
                (object, filled, class, first_page, start + 1)
            };
        }
    }

    /// The last region that starts before `address`.
    fn before(&self, address: usize) -> Option<&Region> {
        self.by_start
            .range(..address)
            .next_back()
            .map(|(_, region)| region)
    }

    pub fn touching(&self, range: &Range<usize>) -> impl Iterator<Item = &Region> + use<'_> {
        let start = self
            .find(range.start)
            .map_or(range.start, |region| region.range.start);
        self.by_start
            .range(start..range.end)
            .map(|(_, region)| region)
    }

    pub fn is_free(&self, range: &Range<usize>) -> bool {
        range.end <= USER_END
            && self
                .before(range.end)
                .is_none_or(|last| last.range.end <= range.start)
    }

    /// Whether all of `range` is mapped.
    pub fn covers(&self, range: &Range<usize>) -> bool {
        self.touching(range)
            .map(|region| overlap(&region.range, range).len())
            .sum::<usize>()
            == range.len()
    }

    /// The whole gap around `range`, which is free.
    pub fn gap_around(&self, range: &Range<usize>) -> Range<usize> {
        let next = self.by_start.range(range.end..).next();
        self.before(range.start).map_or(0, |last| last.range.end)
            ..next.map_or(USER_END, |(&start, _)| start)
    }

    /// Finds room for `len` bytes, at `hint` if that is free. A long mapping is placed so that the
    /// backing's huge pages, counted from `first_page`, line up with the address space's.
    pub fn place(&mut self, hint: usize, len: usize, first_page: usize) -> Result<usize> {
        if (USER_START..USER_END).contains(&hint) && self.is_free(&(hint..hint + len)) {
            return Ok(hint);
        }
        let alignment = if len < HUGE_PAGE_SIZE {
            PAGE_SIZE
        } else {
            HUGE_PAGE_SIZE
        };
        let align = |from: usize| from + (first_page * PAGE_SIZE).wrapping_sub(from) % alignment;
        for from in [self.cursor.max(FIRST_CHOICE), USER_START] {
            let mut start = align(from);
            while let Some(last) = self
                .before(start + len)
                .filter(|last| last.range.end > start)
            {
                start = align(last.range.end);
            }
            if start + len <= USER_END {
                self.cursor = start + len;
                return Ok(start);
            }
        }
        fail(ENOMEM)
    }

    /// Adds a region at free addresses.
    pub fn insert(&mut self, mut region: Region) {
        if let Some(last) = self
            .before(region.range.start)
            .filter(|last| last.continues_as(&region))
        {
            let last = self.take(last.range.start);
            region = Region {
                range: last.range.start..region.range.end,
                filled: last.filled.max(region.filled),
                ..last
            };
        }
        if self
            .by_start
            .get(&region.range.end)
            .is_some_and(|next| region.continues_as(next))
        {
            let next = self.take(region.range.end);
            region.range.end = next.range.end;
            region.filled = region.filled.max(next.filled);
        }
        self.put(region);
    }

    /// Takes out whatever lies in `range`, splitting the regions at its ends.
    pub fn remove(&mut self, range: &Range<usize>) -> Vec<Region> {
        let starts: Vec<usize> = self
            .touching(range)
            .map(|region| region.range.start)
            .collect();
        let cut = |start| {
            let region = self.take(start);
            for rest in [region.range.start..range.start, range.end..region.range.end] {
                if !rest.is_empty() {
                    self.put(region.part(&rest));
                }
            }
            region.part(range)
        };
        starts.into_iter().map(cut).collect()
    }

    fn put(&mut self, region: Region) {
        self.by_object.extend(region.listing());
        self.by_start.insert(region.range.start, region);
    }

    fn take(&mut self, start: usize) -> Region {
        let region = self.by_start.remove(&start).expect("a region starts here");
        if let Some(listing) = region.listing() {
            self.by_object.remove(&listing);
        }
        region
    }
}

fn relist(listings: &mut BTreeSet<Listing>, region: &mut Region, filled: Filled) {
    if let Some(old) = region.listing() {
        listings.remove(&old);
    }
    region.filled = filled;
    listings.extend(region.listing());
}
