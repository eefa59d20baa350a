//! A set of numbers, kept as ranges that neither overlap nor touch.

use alloc::collections::BTreeMap;
use core::ops::Range;

/// In a tree whose nodes are half full.
const BYTES_PER_RANGE: usize = 44;

#[derive(Default)]
pub(crate) struct RangeSet {
    /// Each range's start, by its end: taking from the front then changes no key.
    starts: BTreeMap<u64, u64>,
    count: u64,
}

impl RangeSet {
    /// How many numbers are in the set.
    pub fn count(&self) -> u64 {
        self.count
    }

    /// No less than the heap that it takes.
    #[inline]
    pub fn dram_bytes(&self) -> usize {
        self.starts.len() * BYTES_PER_RANGE
    }

    pub fn is_empty(&self) -> bool {
        self.count == 0
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = Range<u64>> {
        self.starts.iter().map(|(&end, &start)| start..end)
    }

    /// The parts of the set that lie within `range`, in order.
    pub fn within(&self, range: &Range<u64>) -> impl Iterator<Item = Range<u64>> + use<'_> {
        let Range {
            start: low,
            end: high,
        } = *range;
        let ranges = self.starts.range(low.saturating_add(1)..);
        ranges
            .map(move |(&end, &start)| start.max(low)..end.min(high))
            .take_while(|part| !part.is_empty())
    }

    pub fn overlaps(&self, range: &Range<u64>) -> bool {
        self.within(range).next().is_some()
    }

    /// Whether all of `range` is in the set.
    pub fn holds(&self, range: &Range<u64>) -> bool {
        range.is_empty() || self.within(range).next().as_ref() == Some(range)
    }

    /// Adds `range`, and returns the range that it has become part of.
    pub fn insert(&mut self, mut range: Range<u64>) -> Range<u64> {
        if range.is_empty() {
            return range;
        }
        while let Some((&end, start)) = self.starts.range_mut(range.start..).next() {
            if *start > range.end {
                break;
            }
            range.start = range.start.min(*start);
            if end >= range.end {
                self.count += *start - range.start;
                *start = range.start;
                return range.start..end;
            }
            self.count -= end - *start;
            self.starts.remove(&end);
        }
        self.count += range.end - range.start;
        self.starts.insert(range.end, range.start);
        range
    }

    pub fn remove(&mut self, range: &Range<u64>) {
        while let Some((&end, start)) = self
            .starts
            .range_mut(range.start.saturating_add(1)..)
            .next()
        {
            let old_start = *start;
            if old_start >= range.end || range.is_empty() {
                break;
            }
            self.count -= end.min(range.end) - old_start.max(range.start);
            if end > range.end {
                *start = range.end;
            } else {
                self.starts.remove(&end);
            }
            if old_start < range.start {
                self.starts.insert(range.start, old_start);
            }
        }
    }

    /// Takes up to `most` numbers from the start of the lowest range.
    #[inline]
    pub fn take_first(&mut self, most: u64) -> Option<Range<u64>> {
        let mut first = self.starts.first_entry()?;
        let (start, end) = (*first.get(), *first.key());
        let taken = start..start + most.min(end - start);
        if taken.end == end {
            first.remove();
        } else {
            *first.get_mut() = taken.end;
        }
        self.count -= taken.end - taken.start;
        Some(taken)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::checksum::scramble;

    #[test]
    fn random_changes_agree_with_a_bitmap() {
        let (mut set, mut bits) = (RangeSet::default(), 0u128);
        let mask = |range: &Range<u64>| (1u128 << range.end) - (1 << range.start);
        for step in 0..20_000 {
            let random = scramble(step);
            let start = random % 100;
            let range = start..start + (random >> 8) % 12;
            assert_eq!(
                set.overlaps(&range),
                bits & mask(&range) != 0,
                "step {step}"
            );

            match (random >> 16) % 5 {
                0 | 1 => bits |= mask(&set.insert(range.clone())) & mask(&range),
                2 | 3 => {
                    set.remove(&range);
                    bits &= !mask(&range);
                }
                _ => bits ^= set.take_first(3).map_or(0, |taken| mask(&taken)),
            }
            assert_eq!(
                set.iter().fold(0, |all, range| all | mask(&range)),
                bits,
                "step {step}"
            );
            assert_eq!(set.count(), u64::from(bits.count_ones()));
            assert_eq!(
                set.iter().count() as u32,
                (bits & !(bits << 1)).count_ones()
            );
        }
    }
}
