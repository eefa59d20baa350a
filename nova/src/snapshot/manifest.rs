//! The list, in DRAM, of what one snapshot is the newest to keep.

use alloc::vec::Vec;

use crate::checksum::scramble;
use crate::format::Epoch;
use crate::format::saved::{Held, PackedRecord, RECORD_SIZE, Record};

#[derive(Default)]
pub(super) struct Manifest {
    records: Vec<PackedRecord>,
    /// The sum of the records' [`weight`]s. A stray store here could free blocks that are in use.
    checksum: u64,
}

fn weight(record: &PackedRecord) -> u64 {
    let [low, high]: [u64; 2] = zerocopy::transmute!(*record);
    scramble(scramble(low) ^ high)
}

impl Manifest {
    pub fn push(&mut self, what: Held, born: Epoch) {
        if self.records.len() == self.records.capacity() {
            // Doubling would leave up to half of a large manifest unused.
            self.records.reserve_exact(self.records.len() / 8 + 4);
        }
        let record = Record::Held { what, born }.pack();
        self.checksum = self.checksum.wrapping_add(weight(&record));
        self.records.push(record);
    }

    /// Takes a record out. The manifest must have been found [intact](Self::is_intact).
    pub fn pop(&mut self) -> Option<(Held, Epoch)> {
        as_held(&self.records.pop()?)
    }

    pub fn records(&self) -> &[PackedRecord] {
        &self.records
    }

    pub fn is_intact(&self) -> bool {
        self.records.iter().map(weight).fold(0, u64::wrapping_add) == self.checksum
    }

    pub fn dram_bytes(&self) -> u64 {
        (self.records.capacity() * RECORD_SIZE) as u64
    }

    /// The blocks that the snapshot before this one, with id `previous`, does not see.
    pub fn exclusive_blocks(&self, previous: Epoch) -> u64 {
        let blocks = |(what, _): (Held, Epoch)| match what {
            Held::Blocks(blocks) => blocks.end - blocks.start,
            Held::Inode { log_blocks, .. } => log_blocks.into(),
            Held::Entries { .. } => 0,
        };
        self.records
            .iter()
            .filter_map(as_held)
            .filter(|&(_, born)| born > previous)
            .map(blocks)
            .sum()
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

    #[test]
    fn any_flipped_bit_is_seen() {
        for bit in 0..2 * RECORD_SIZE * 8 {
            let mut manifest = Manifest::default();
            manifest.push(Held::Blocks(700..710), 3);
            manifest.push(Held::Entries { ino: 9 }, 2);
            assert!(manifest.is_intact());
            manifest.records.as_mut_bytes()[bit / 8] ^= 1 << (bit % 8);
            assert!(!manifest.is_intact(), "bit {bit}");
        }
    }
}
