//! The list, in DRAM, of what one snapshot is the newest to keep.
//!
//! It is in parts, each for things of about one age. When the snapshot is deleted, the parts that
//! the one before sees whole move there in a step, so no record is looked at more than a few times.

use alloc::vec::Vec;
use core::ops::{Range, RangeInclusive};

use crate::budget::Charge;
use crate::checksum::scramble;
use crate::format::Epoch;
use crate::format::saved::{Held, PackedRecord, RECORD_SIZE, Record};

pub(super) struct Manifest {
    /// Each with the bits that it takes to write the age, in epochs, of what is in it.
    by_age: Vec<(u32, Part)>,
    inherited: Vec<Part>,
    /// For the snapshot itself.
    charge: Charge,
}

pub(super) struct Part {
    records: Vec<PackedRecord>,
    /// The sum of the records' [`weight`]s. A stray store here could free blocks that are in use.
    checksum: u64,
    /// The epochs that the records date from, and the blocks that they hold.
    pub born: RangeInclusive<Epoch>,
    blocks: u64,
    charge: Charge,
}

fn weight(record: &PackedRecord) -> u64 {
    let [low, high]: [u64; 2] = zerocopy::transmute!(*record);
    scramble(scramble(low) ^ high)
}

impl Manifest {
    pub fn new(mut charge: Charge, snapshot_bytes: usize) -> Self {
        charge.set(snapshot_bytes);
        Self {
            by_age: Vec::new(),
            inherited: Vec::new(),
            charge,
        }
    }

    /// The part for what dates from epoch `born`, if this is the manifest of snapshot `id`.
    pub fn part_for(&mut self, id: Epoch, born: Epoch) -> &mut Part {
        let bits = Epoch::BITS - (id - born).leading_zeros();
        let found = self.by_age.iter().position(|&(other, _)| other == bits);
        let index = found.unwrap_or_else(|| {
            self.by_age.reserve_exact(1);
            self.by_age
                .push((bits, Part::new(self.charge.another(), born)));
            self.by_age.len() - 1
        });
        &mut self.by_age[index].1
    }

    pub fn inherit(&mut self, part: Part) {
        self.inherited.push(part);
    }

    pub fn parts(&self) -> impl Iterator<Item = &Part> {
        self.by_age
            .iter()
            .map(|(_, part)| part)
            .chain(&self.inherited)
    }

    pub fn take_parts(&mut self) -> impl Iterator<Item = Part> + use<> {
        let by_age = core::mem::take(&mut self.by_age).into_iter();
        by_age
            .map(|(_, part)| part)
            .chain(core::mem::take(&mut self.inherited))
    }

    /// The blocks that the snapshot before this one, with id `previous`, does not see.
    pub fn exclusive_blocks(&self, previous: Epoch) -> u64 {
        let of_part = |part: &Part| match *part.born.start() > previous {
            true => part.blocks,
            false => (part.records.iter().filter_map(as_held))
                .filter(|&(_, born)| born > previous)
                .map(|(what, _)| blocks_held(&what))
                .sum(),
        };
        let later = self.parts().filter(|part| *part.born.end() > previous);
        later.map(of_part).sum()
    }
}

impl Part {
    fn new(charge: Charge, born: Epoch) -> Self {
        Self {
            records: Vec::new(),
            checksum: 0,
            born: born..=born,
            blocks: 0,
            charge,
        }
    }

    pub fn push(&mut self, what: Held, born: Epoch) {
        if self.records.len() == self.records.capacity() {
            self.merge_neighbours();
            // Doubling would leave up to half of a large manifest unused.
            let room = self.records.len() / 8 + 2;
            self.records.shrink_to(self.records.len() + room);
            self.records.reserve_exact(room);
            (self.charge).set(size_of::<Self>() + self.records.capacity() * RECORD_SIZE);
        }
        self.born = born.min(*self.born.start())..=born.max(*self.born.end());
        self.blocks += blocks_held(&what);
        let record = Record::Held { what, born }.pack();
        self.checksum = self.checksum.wrapping_add(weight(&record));
        self.records.push(record);
    }

    /// Joins runs of blocks that touch and are of one age. As more of an image is replaced, fewer
    /// records then describe what a snapshot holds.
    fn merge_neighbours(&mut self) {
        // A new checksum must not vouch for damage.
        if !self.is_intact() {
            return;
        }
        // This sort takes little time over the part that it has sorted before.
        self.records
            .sort_by_key(|record| held_blocks(record).map(|(blocks, born)| (born, blocks.start)));
        self.records
            .dedup_by(|next, last| match (held_blocks(last), held_blocks(next)) {
                (Some((low, born)), Some((high, other)))
                    if born == other && low.end == high.start =>
                {
                    let what = Held::Blocks(low.start..high.end);
                    *last = Record::Held { what, born }.pack();
                    true
                }
                _ => false,
            });
        self.checksum = self.total_weight();
    }

    fn total_weight(&self) -> u64 {
        self.records.iter().map(weight).fold(0, u64::wrapping_add)
    }

    /// Takes a record out. The part must have been found [intact](Self::is_intact).
    pub fn pop(&mut self) -> Option<(Held, Epoch)> {
        as_held(&self.records.pop()?)
    }

    pub fn records(&self) -> &[PackedRecord] {
        &self.records
    }

    pub fn is_intact(&self) -> bool {
        self.total_weight() == self.checksum
    }

    pub fn dram_bytes(&self) -> usize {
        self.charge.bytes()
    }
}

fn blocks_held(what: &Held) -> u64 {
    match what {
        Held::Blocks(blocks) => blocks.end - blocks.start,
        Held::Inode { log_blocks, .. } => (*log_blocks).into(),
        Held::Entries { .. } => 0,
    }
}

fn held_blocks(record: &PackedRecord) -> Option<(Range<u64>, Epoch)> {
    match as_held(record)? {
        (Held::Blocks(blocks), born) => Some((blocks, born)),
        _ => None,
    }
}

fn as_held(record: &PackedRecord) -> Option<(Held, Epoch)> {
    match record.unpack()? {
        Record::Held { what, born } => Some((what, born)),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use zerocopy::IntoBytes;

    use super::*;
    use crate::budget::Budget;

    #[test]
    fn blocks_of_one_age_merge_in_whatever_order_they_come() {
        let mut manifest = Part::new(Budget::new(0, 1).charge(0), 2);
        for block in (0..1000).map(|step| step * 77 % 1000) {
            manifest.push(
                Held::Blocks(block..block + 1),
                if block < 400 { 1 } else { 2 },
            );
        }
        manifest.push(Held::Entries { ino: 9 }, 2);
        manifest.merge_neighbours();
        assert!(manifest.is_intact());
        assert_eq!(
            Vec::from_iter(core::iter::from_fn(|| manifest.pop())),
            [
                (Held::Blocks(400..1000), 2),
                (Held::Blocks(0..400), 1),
                (Held::Entries { ino: 9 }, 2)
            ]
        );
    }

    #[test]
    fn any_flipped_bit_is_seen() {
        for bit in 0..2 * RECORD_SIZE * 8 {
            let mut manifest = Part::new(Budget::new(0, 1).charge(0), 2);
            manifest.push(Held::Blocks(700..710), 3);
            manifest.push(Held::Entries { ino: 9 }, 2);
            assert!(manifest.is_intact());
            manifest.records.as_mut_bytes()[bit / 8] ^= 1 << (bit % 8);
            manifest.merge_neighbours();
            assert!(!manifest.is_intact(), "bit {bit}");
        }
    }
}
