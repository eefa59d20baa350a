//! The free slots of an inode table, at a bit each however scattered they are.

use alloc::collections::BTreeMap;
use core::ops::Range;

use crate::format::inode::INODES_PER_PAGE;

const GROUP_PAGES: u64 = u32::BITS as u64;
const _: () = assert!(INODES_PER_PAGE == u32::BITS as u64);

#[derive(Default)]
pub(crate) struct FreeSlots {
    /// Only those that have a free slot.
    groups: BTreeMap<u64, Group>,
    count: u64,
}

#[derive(Default)]
struct Group {
    /// A bit for each word of `pages` that is not 0.
    with_room: u32,
    pages: [u32; GROUP_PAGES as usize],
}

/// Joins the ranges that touch.
fn joined(ranges: impl Iterator<Item = Range<u64>>) -> impl Iterator<Item = Range<u64>> {
    let mut ranges = ranges.peekable();
    core::iter::from_fn(move || {
        let mut range = ranges.next()?;
        while let Some(next) = ranges.next_if(|next| next.start == range.end) {
            range.end = next.end;
        }
        Some(range)
    })
}

impl FreeSlots {
    pub fn count(&self) -> u64 {
        self.count
    }

    /// Returns whether all of that slot's page is now free.
    #[inline]
    pub fn insert(&mut self, index: u64) -> bool {
        self.set(index / INODES_PER_PAGE, 1 << (index % INODES_PER_PAGE)) == !0
    }

    pub fn insert_all(&mut self, mut slots: Range<u64>) {
        while !slots.is_empty() {
            let skipped = slots.start % INODES_PER_PAGE;
            let count = (slots.end - slots.start).min(INODES_PER_PAGE - skipped);
            let bits = !0 >> (INODES_PER_PAGE - count) << skipped;
            self.set(slots.start / INODES_PER_PAGE, bits);
            slots.start += count;
        }
    }

    #[inline]
    pub fn take_first(&mut self) -> Option<u64> {
        let mut first = self.groups.first_entry()?;
        let (first_page, group) = (first.key() * GROUP_PAGES, first.get_mut());
        let at = group.with_room.trailing_zeros();
        let word = &mut group.pages[at as usize];
        let slot = word.trailing_zeros();
        *word &= *word - 1;
        if *word == 0 {
            self.remove_page(first_page + u64::from(at));
        }
        self.count -= 1;
        Some((first_page + u64::from(at)) * INODES_PER_PAGE + u64::from(slot))
    }

    pub fn remove_page(&mut self, page: u64) {
        let Some(group) = self.groups.get_mut(&(page / GROUP_PAGES)) else {
            return;
        };
        let word = core::mem::take(&mut group.pages[(page % GROUP_PAGES) as usize]);
        self.count -= u64::from(word.count_ones());
        group.with_room &= !(1 << (page % GROUP_PAGES));
        if group.with_room == 0 {
            self.groups.remove(&(page / GROUP_PAGES));
        }
    }

    /// The free slots, in order.
    pub fn ranges(&self) -> impl Iterator<Item = Range<u64>> {
        joined(self.words(0..u64::MAX).flat_map(|(page, mut word)| {
            core::iter::from_fn(move || {
                let skipped = (word != 0).then(|| word.trailing_zeros())?;
                let count = (word >> skipped).trailing_ones();
                word &= word.wrapping_add(1 << skipped);
                let start = page * INODES_PER_PAGE + u64::from(skipped);
                Some(start..start + u64::from(count))
            })
        }))
    }

    /// Those of `pages` in which every slot is free, in order.
    pub fn empty_pages(&self, pages: Range<u64>) -> impl Iterator<Item = Range<u64>> + use<'_> {
        let empty = self.words(pages).filter(|&(_, word)| word == !0);
        joined(empty.map(|(page, _)| page..page + 1))
    }

    /// Those of `pages` that may have a free slot, each with its bits.
    fn words(&self, pages: Range<u64>) -> impl Iterator<Item = (u64, u32)> {
        self.groups
            .range(pages.start / GROUP_PAGES..pages.end.div_ceil(GROUP_PAGES))
            .flat_map(|(&number, group)| (number * GROUP_PAGES..).zip(group.pages.iter().copied()))
            .filter(move |(page, _)| pages.contains(page))
    }

    /// Adds `bits` to those of a page, and returns them all.
    #[inline]
    fn set(&mut self, page: u64, bits: u32) -> u32 {
        let group = self.groups.entry(page / GROUP_PAGES).or_default();
        group.with_room |= 1 << (page % GROUP_PAGES);
        let word = &mut group.pages[(page % GROUP_PAGES) as usize];
        self.count += u64::from((bits & !*word).count_ones());
        *word |= bits;
        *word
    }
}

#[cfg(test)]
mod tests {
    use alloc::vec::Vec;

    use super::*;
    use crate::inode::runs::slots_of;
    use crate::space::range_set::RangeSet;

    #[test]
    fn random_changes_agree_with_a_set_of_ranges() {
        let (mut free, mut model) = (FreeSlots::default(), RangeSet::default());
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..5000 {
            let index = rng.u64(..3000);
            let page = index / INODES_PER_PAGE;
            let (its_page, some) = (slots_of(&(page..page + 1)), index..index + rng.u64(..70));
            match rng.u32(..6) {
                0 => {
                    free.insert_all(some.clone());
                    model.insert(some);
                }
                1 | 2 => {
                    model.insert(index..index + 1);
                    assert_eq!(free.insert(index), model.holds(&its_page));
                }
                3 => {
                    free.remove_page(page);
                    model.remove(&its_page);
                }
                _ => assert_eq!(free.take_first(), model.take_first(1).map(|one| one.start)),
            }
            assert!(free.ranges().eq(model.iter()) && free.count() == model.count());
            let pages = page..page + 40;
            let is_empty = |&page: &u64| model.holds(&slots_of(&(page..page + 1)));
            let empty: Vec<_> = free.empty_pages(pages.clone()).flatten().collect();
            assert_eq!(empty, Vec::from_iter(pages.filter(is_empty)));
        }
    }
}
