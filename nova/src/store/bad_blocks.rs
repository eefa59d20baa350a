//! The blocks in which the hardware has reported an error. None is ever allocated again.

use alloc::collections::BTreeMap;
use alloc::vec::Vec;
use core::ops::Range;

use super::Store;
use crate::sync::{AtomicBool, Lock, Ordering};

#[derive(Default)]
pub(crate) struct BadBlocks {
    /// Spares healthy images the lock.
    any: AtomicBool,
    /// For each, whether the data in it is lost.
    blocks: Lock<BTreeMap<u64, bool>>,
}

impl Store {
    /// Returns whether this is news.
    pub fn note_bad_block(&self, block: u64, lost: bool) -> bool {
        let mut blocks = self.bad_blocks.blocks.write(self.platform());
        self.bad_blocks.any.store(true, Ordering::Release);
        let known = blocks
            .get(&block)
            .is_some_and(|&known_lost| known_lost || !lost);
        if !known {
            blocks.insert(block, lost);
        }
        !known
    }

    #[inline]
    pub fn bad_blocks_in(&self, range: &Range<u64>) -> Vec<u64> {
        self.select_bad_blocks(range, |_| true)
    }

    #[inline]
    pub fn lost_blocks_in(&self, range: &Range<u64>) -> Vec<u64> {
        self.select_bad_blocks(range, |lost| lost)
    }

    #[inline(always)]
    fn select_bad_blocks(&self, range: &Range<u64>, wanted: fn(bool) -> bool) -> Vec<u64> {
        match self.bad_blocks.any.load(Ordering::Acquire) {
            true => self.search_bad_blocks(range, wanted),
            false => Vec::new(),
        }
    }

    #[cold]
    fn search_bad_blocks(&self, range: &Range<u64>, wanted: fn(bool) -> bool) -> Vec<u64> {
        let blocks = self.bad_blocks.blocks.read(self.platform());
        blocks
            .range(range.clone())
            .filter(|&(_, &lost)| wanted(lost))
            .map(|(&block, _)| block)
            .collect()
    }
}
