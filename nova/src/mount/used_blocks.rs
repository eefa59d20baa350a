//! The blocks that recovery has found in use, at one bit each. A list of ranges would grow with
//! the files, which the mount that made them never had to hold.

use alloc::boxed::Box;
use core::ops::Range;

use crate::Platform;
use crate::sync::Lock;

const WORDS: usize = 128;
const REGION: u64 = 64 * WORDS as u64;

pub(super) struct UsedBlocks(Box<[Lock<Region>]>);

#[derive(Default)]
struct Region {
    count: u64,
    /// Absent while none of its blocks are used, or all.
    bits: Option<Box<[u64; WORDS]>>,
}

impl UsedBlocks {
    /// A set for the blocks below `end`.
    pub fn new(end: u64) -> Self {
        Self((0..end.div_ceil(REGION)).map(|_| Lock::default()).collect())
    }

    /// Adds `blocks`, and returns one that was there already, if any was.
    pub fn claim(&self, platform: &dyn Platform, mut blocks: Range<u64>) -> Option<u64> {
        let mut taken = None;
        while !blocks.is_empty() {
            let (index, start) = (blocks.start / REGION, blocks.start % REGION);
            let end = REGION.min(blocks.end - index * REGION);
            let clash = self.0[index as usize].write(platform).claim(start..end);
            taken = taken.or(clash.map(|block| index * REGION + block));
            blocks.start += end - start;
        }
        taken
    }

    /// Passes each run of unused blocks within `pool` to `free`.
    pub fn free_the_rest(self, pool: &Range<u64>, mut free: impl FnMut(Range<u64>)) {
        let mut next = pool.start;
        let mut skip = |used: Range<u64>| {
            if next < used.start {
                free(next..used.start);
            }
            next = next.max(used.end);
        };
        for (index, region) in (0..).zip(self.0) {
            let (Region { count, bits }, first) = (region.into_inner(), index * REGION);
            if count == REGION {
                skip(first..first + REGION);
            }
            for (first, mut word) in (first..)
                .step_by(64)
                .zip(bits.into_iter().flat_map(|bits| *bits))
            {
                while word != 0 {
                    let start = word.trailing_zeros();
                    let bits = start.into()..(start + (word >> start).trailing_ones()).into();
                    word &= !mask(&bits);
                    skip(first + bits.start..first + bits.end);
                }
            }
        }
        skip(pool.end..pool.end);
    }
}

impl Region {
    fn claim(&mut self, blocks: Range<u64>) -> Option<u64> {
        if self.count == REGION {
            return Some(blocks.start);
        }
        let (words, mut taken) = (self.bits.get_or_insert_with(|| Box::new([0; WORDS])), None);
        for index in blocks.start / 64..blocks.end.div_ceil(64) {
            let (word, first) = (&mut words[index as usize], index * 64);
            let wanted = mask(&(blocks.start.saturating_sub(first)..64.min(blocks.end - first)));
            if *word & wanted != 0 {
                taken = taken.or(Some(first + u64::from((*word & wanted).trailing_zeros())));
            }
            self.count += u64::from((wanted & !*word).count_ones());
            *word |= wanted;
        }
        if self.count == REGION {
            self.bits = None;
        }
        taken
    }
}

/// The word with these bits set, of which there is at least one.
fn mask(bits: &Range<u64>) -> u64 {
    !0 >> (64 - (bits.end - bits.start)) << bits.start
}

#[cfg(test)]
mod tests {
    use alloc::vec::Vec;

    use super::*;
    use crate::HostPlatform;
    use crate::space::range_set::RangeSet;

    #[test]
    fn random_claims_agree_with_a_set_of_ranges() {
        let (mut rng, pool) = (fastrand::Rng::with_seed(1), 70..3 * REGION + 9);
        for longest in [1, 70, 3000, 2 * REGION].repeat(20) {
            let (used, mut free) = (UsedBlocks::new(pool.end), RangeSet::default());
            free.insert(pool.clone());
            for _ in 0..rng.u32(..20) {
                let start = rng.u64(pool.clone());
                let blocks = start..pool.end.min(start + rng.u64(1..=longest));
                let taken = blocks.clone().find(|&at| !free.overlaps(&(at..at + 1)));
                assert_eq!(used.claim(&HostPlatform, blocks.clone()), taken);
                free.remove(&blocks);
            }
            let mut freed = Vec::new();
            used.free_the_rest(&pool, |blocks| freed.push(blocks));
            assert_eq!(freed, Vec::from_iter(free.iter()));
        }
    }
}
