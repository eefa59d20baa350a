//! One lane's free blocks. Whole 2 MiB chunks are kept apart, and one is broken only when no
//! fragment will do, so that an aged image still has chunks to map as huge pages.
//!
//! Single blocks fill the lowest gaps. Runs go where the last one ended, or else to a long
//! fragment: if they took the gaps too, files would in time be all single blocks.

use core::ops::Range;

use super::range_set::RangeSet;
use crate::budget::Charge;
use crate::checksum::scramble;
use crate::format::HUGE_BLOCKS;

/// How many fragments a search for a long one looks at.
const SEARCHED: usize = 16;
/// A fragment this long is as good as a fresh chunk.
const LONG: u64 = 32;
/// Chunks are broken for the sake of long runs only while they hold this many times the blocks
/// that fragments do.
const CHUNKS_TO_SPARE: u64 = 4;
/// So that most frees leave the budget alone.
const CHARGED_AT_ONCE: usize = 4096;

/// Where a run may go, from the best place to the worst.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Place {
    /// Straight after the last run.
    Next,
    /// In a long fragment, or a chunk that can be spared.
    Long,
    Any,
}

pub(super) struct Pool {
    /// The lane that last gave this one a run.
    pub lender: Option<usize>,
    chunks: RangeSet,
    fragments: RangeSet,
    /// Where the last run ended. Block 0 is never free.
    cursor: u64,
    /// The sum of the [`weight`] of every free range, kept up as blocks come and go.
    checksum: u64,
    charge: Charge,
    /// Once the lists take this many bytes, a lone fragment is left for the next recovery to find.
    dram_limit: usize,
    has_forgotten: bool,
}

/// Adjacent ranges weigh as much as their union, so splits and merges change no sum.
fn weight(range: &Range<u64>) -> u64 {
    scramble(range.end).wrapping_sub(scramble(range.start))
}

impl Pool {
    pub fn new(charge: Charge, dram_limit: usize) -> Self {
        Self {
            lender: None,
            chunks: RangeSet::default(),
            fragments: RangeSet::default(),
            cursor: 0,
            checksum: 0,
            charge,
            dram_limit,
            has_forgotten: false,
        }
    }

    pub fn count(&self) -> u64 {
        self.chunks.count() + self.fragments.count()
    }

    pub fn ranges(&self) -> impl Iterator<Item = Range<u64>> {
        self.chunks.iter().chain(self.fragments.iter())
    }

    /// False if a stray store in DRAM, or a block freed twice, has changed the lists, or if they
    /// leave something out.
    pub fn is_intact(&self) -> bool {
        let weights = self.ranges().map(|range| weight(&range));
        !self.has_forgotten && weights.fold(0, u64::wrapping_add) == self.checksum
    }

    pub fn insert(&mut self, range: Range<u64>) {
        let bytes = self.fragments.dram_bytes();
        self.charge.set(bytes - bytes % CHARGED_AT_ONCE);
        if bytes >= self.dram_limit
            && range.end - range.start < HUGE_BLOCKS
            && !self.fragments.overlaps(&(range.start - 1..range.end + 1))
        {
            self.has_forgotten = true;
            return;
        }
        self.checksum = self.checksum.wrapping_add(weight(&range));
        let merged = self.fragments.insert(range);
        let whole =
            merged.start.next_multiple_of(HUGE_BLOCKS)..merged.end - merged.end % HUGE_BLOCKS;
        if !whole.is_empty() {
            self.fragments.remove(&whole);
            self.chunks.insert(whole);
        }
    }

    /// Takes one block out, if it is free.
    pub fn remove(&mut self, block: u64) {
        let range = block..block + 1;
        if self.chunks.overlaps(&range) {
            self.break_chunk(block);
        }
        if self.fragments.overlaps(&range) {
            self.fragments.remove(&range);
            self.taken(range);
        }
    }

    /// Takes whole chunks, up to `most` blocks.
    pub fn take_chunks(&mut self, most: u64) -> Option<Range<u64>> {
        let range = self.chunks.take_first(most - most % HUGE_BLOCKS)?;
        Some(self.taken(range))
    }

    /// Takes up to `most` blocks in a row, from no worse a place than `accepted`.
    pub fn take_run(&mut self, most: u64, accepted: Place) -> Option<Range<u64>> {
        let free = self.find_run(accepted)?;
        let run = free.start..free.end.min(free.start + most);
        self.fragments.remove(&run);
        self.cursor = run.end;
        Some(self.taken(run))
    }

    fn find_run(&mut self, accepted: Place) -> Option<Range<u64>> {
        let mut ahead = self.fragments.within(&(self.cursor..u64::MAX));
        if accepted == Place::Next {
            return ahead.next().filter(|next| next.start == self.cursor);
        }
        let mut longest = 0..0;
        for fragment in ahead.chain(self.fragments.iter()).take(SEARCHED) {
            let length = fragment.end - fragment.start;
            if fragment.start == self.cursor || length >= LONG {
                return Some(fragment);
            }
            if length > longest.end - longest.start {
                longest = fragment;
            }
        }
        let lowest = self.chunks.iter().next();
        match lowest.filter(|_| self.chunks.count() >= CHUNKS_TO_SPARE * self.fragments.count()) {
            Some(Range { start, .. }) => {
                self.break_chunk(start);
                Some(start..start + HUGE_BLOCKS)
            }
            None => Some(longest).filter(|longest| accepted == Place::Any && !longest.is_empty()),
        }
    }

    /// Takes up to `most` blocks from the low end, where primaries go.
    #[inline]
    pub fn take_low(&mut self, most: u64) -> Option<Range<u64>> {
        if self.fragments.is_empty() {
            let lowest = self.chunks.iter().next()?;
            self.break_chunk(lowest.start);
        }
        let range = self.fragments.take_first(most)?;
        Some(self.taken(range))
    }

    /// Takes up to `most` blocks that start at least `gap` blocks from `primary`. Replicas come
    /// from the high end if they can.
    pub fn take_far(&mut self, primary: u64, gap: u64, most: u64) -> Option<Range<u64>> {
        let far_end_of = |set: &RangeSet, most: u64| {
            let (lowest, highest) = (set.iter().next()?, set.iter().next_back()?);
            let above = highest
                .start
                .max(primary + gap)
                .max(highest.end.saturating_sub(most))..highest.end;
            let below = lowest.start..lowest.end.min(lowest.start + most);
            (!above.is_empty())
                .then_some(above)
                .or((below.start + gap <= primary).then_some(below))
        };
        let range = far_end_of(&self.fragments, most).or_else(|| {
            self.break_chunk(far_end_of(&self.chunks, 1)?.start);
            far_end_of(&self.fragments, most)
        })?;
        self.fragments.remove(&range);
        Some(self.taken(range))
    }

    fn break_chunk(&mut self, block: u64) {
        let start = block - block % HUGE_BLOCKS;
        self.chunks.remove(&(start..start + HUGE_BLOCKS));
        self.fragments.insert(start..start + HUGE_BLOCKS);
    }

    fn taken(&mut self, range: Range<u64>) -> Range<u64> {
        self.checksum = self.checksum.wrapping_sub(weight(&range));
        range
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pool_of(range: Range<u64>) -> Pool {
        let mut pool = Pool::new(crate::budget::Budget::new(0, 1).charge(0), usize::MAX);
        pool.insert(range);
        pool
    }

    #[test]
    fn small_allocations_spare_whole_chunks_and_freeing_mends_them() {
        let mut pool = pool_of(500..2048);
        assert_eq!(pool.take_low(100), Some(500..512));
        assert_eq!(pool.take_low(1), Some(512..513));
        assert_eq!(pool.take_chunks(600), Some(1024..1536));
        pool.insert(512..513);
        assert_eq!(pool.take_chunks(512), Some(512..1024));
        assert!(pool.is_intact());
    }

    #[test]
    fn runs_pass_over_gaps_while_there_are_chunks_to_spare() {
        let mut pool = pool_of(512..1024);
        (1..300)
            .step_by(3)
            .for_each(|start| pool.insert(start..start + 1));
        assert_eq!(pool.take_run(4, Place::Long), Some(512..516));
        assert_eq!(pool.take_low(1), Some(1..2));
        assert_eq!(pool.take_run(1000, Place::Next), Some(516..1024));
        (300..500)
            .step_by(2)
            .for_each(|start| pool.insert(start..start + 1));
        pool.insert(2048..2560);
        assert_eq!(pool.take_run(4, Place::Long), None);
        assert_eq!(pool.take_run(4, Place::Any), Some(4..5));
        assert!(pool.is_intact());
    }

    #[test]
    fn replicas_keep_their_distance() {
        let mut pool = pool_of(0..1024);
        assert_eq!(pool.take_far(0, 257, 2), Some(1022..1024));
        assert_eq!(pool.take_far(1000, 257, 1), Some(512..513));
        assert_eq!(pool.take_far(600, 500, 1), Some(0..1));
        assert_eq!(pool.take_far(512, 600, 1), None);
    }

    #[test]
    fn a_stray_change_to_the_lists_is_seen() {
        let mut pool = pool_of(10..20);
        pool.fragments.insert(30..31);
        assert!(!pool.is_intact());
    }
}
