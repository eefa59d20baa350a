//! The bytes of one file, as a map of its allocated pages.

use alloc::{collections::BTreeMap, sync::Arc};
use core::ops::Range;

use crate::limits::PAGE_SIZE;
use crate::sim::pages::{PAGE, Page, split};

static ZEROS: Page = [0; PAGE];

#[derive(Clone, Default)]
pub(in crate::sim) struct Content(BTreeMap<u64, Arc<Page>>);

impl Content {
    pub fn allocated_pages(&self) -> u64 {
        self.0.len() as u64
    }

    pub fn is_allocated(&self, index: u64) -> bool {
        self.0.contains_key(&index)
    }

    pub fn indexes(&self) -> impl Iterator<Item = u64> {
        self.0.keys().copied()
    }

    fn page(&self, index: u64) -> &Page {
        self.0.get(&index).map_or(&ZEROS, |page| page)
    }

    pub fn write(&mut self, offset: u64, bytes: &[u8]) {
        for (start, within, part) in split(offset, bytes.len(), PAGE) {
            let page = self
                .0
                .entry(start / PAGE_SIZE)
                .or_insert_with(|| Arc::new(ZEROS));
            Arc::make_mut(page)[within].copy_from_slice(&bytes[part]);
        }
    }

    pub fn allocate(&mut self, range: Range<u64>) {
        let zeros = Arc::new(ZEROS);
        for index in range.start / PAGE_SIZE..range.end.div_ceil(PAGE_SIZE) {
            self.0.entry(index).or_insert_with(|| zeros.clone());
        }
    }

    /// Zeroes a range, and frees the pages that lie wholly inside it.
    pub fn punch(&mut self, range: Range<u64>) {
        let touched = range.start / PAGE_SIZE..range.end.div_ceil(PAGE_SIZE);
        let whole = self.0.extract_if(touched, |index, page| {
            let start = index * PAGE_SIZE;
            let from = range.start.saturating_sub(start) as usize;
            let to = (range.end - start).min(PAGE_SIZE) as usize;
            Arc::make_mut(page)[from..to].fill(0);
            to - from == PAGE
        });
        whole.for_each(drop);
    }

    /// The offset of a byte that is not the same byte in any of `versions`, outside the pages
    /// in `skip`.
    pub fn stray_byte(&self, versions: &[&Self], skip: &[u64]) -> Option<u64> {
        let mut indexes = versions
            .iter()
            .chain([&self])
            .flat_map(|content| content.0.keys());
        indexes.find_map(|&index| {
            let page = self.page(index);
            if skip.contains(&index) || versions.iter().any(|version| version.page(index) == page) {
                return None;
            }
            let mut is_stray = [true; PAGE];
            for version in versions {
                let pairs = page.iter().zip(version.page(index));
                for (is_stray, (found, expected)) in is_stray.iter_mut().zip(pairs) {
                    *is_stray &= found != expected;
                }
            }
            let at = is_stray.iter().position(|&is_stray| is_stray)?;
            Some(index * PAGE_SIZE + at as u64)
        })
    }

    /// Takes the bytes of `other`, but keeps its own idea of which pages are allocated.
    pub fn take_bytes_of(&mut self, other: &Self) {
        self.0
            .iter_mut()
            .for_each(|(&index, page)| *page = Arc::new(*other.page(index)));
    }
}
