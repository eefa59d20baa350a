//! Compares what unmount saved with what the scan found. A mount believes the checkpoint without
//! looking further, so it must be exact.

use alloc::collections::BTreeMap;
use alloc::vec::Vec;
use core::ops::Range;

use zerocopy::FromBytes;

use super::history::{Data, View, view_of};
use super::log::Walk;
use super::problem::{Fault, Remedy, Stage};
use super::scan::Scan;
use crate::Structure;
use crate::format::Epoch;
use crate::format::entry::{Body, Contents};
use crate::format::geometry::SystemLog;
use crate::format::saved::{Held, PackedRecord, Record};
use crate::space::range_set::RangeSet;

/// Blocks or inodes, by the first and the last snapshot that keep them.
type Holdings = BTreeMap<(View, View), RangeSet>;

#[derive(Default)]
struct Saved {
    free_blocks: RangeSet,
    free_inodes: BTreeMap<u32, RangeSet>,
    held_blocks: Holdings,
    held_inodes: Holdings,
    /// The snapshot whose manifest is being read.
    manifest: Option<View>,
}

impl Scan<'_> {
    pub fn check_checkpoint(&mut self) {
        // Against a picture with holes in it, every difference would be noise.
        let is_whole = |stage| matches!(stage, Some(Stage::Copies | Stage::Data));
        let comparable = self
            .reader
            .findings
            .iter()
            .all(|found| is_whole(found.remedy.stage()));
        // The checkpoint's own pages count as free.
        let (mut own_pages, mut records) = (RangeSet::default(), Vec::new());
        let walk = Walk::system_log(
            &mut self.reader,
            SystemLog::Checkpoint,
            &mut own_pages,
            |entry| match entry.body {
                Body::Saved(bytes) => <[PackedRecord]>::ref_from_bytes(bytes)
                    .map(|saved| records.extend_from_slice(saved))
                    .is_ok(),
                ref other => *other == Body::Stamp,
            },
        );
        let epoch = walk.epoch;
        if !self.reader.has_checkpoint || walk.damage.is_some() || !comparable {
            return;
        }
        let mut saved = Saved::default();
        let understood = records.iter().all(|record| {
            record
                .unpack()
                .and_then(|record| self.take_in(&mut saved, record))
                .is_some()
        });
        if !understood
            || !own_pages
                .iter()
                .all(|blocks| saved.free_blocks.within(&blocks).next() == Some(blocks))
        {
            let place = self.reader.geometry.system_inode(SystemLog::Checkpoint);
            return self.reader.note_lost(Structure::Checkpoint, place.primary);
        }
        for fault in self.differences(&saved, epoch) {
            self.reader.note(fault, Remedy::Recover);
        }
    }

    /// Fails if the record makes no sense, or repeats an earlier one.
    fn take_in(&self, saved: &mut Saved, record: Record) -> Option<()> {
        let (set, numbers) = match record {
            Record::FreeBlocks(blocks) => {
                self.reader
                    .geometry
                    .pool_holds(blocks.start, blocks.end - blocks.start)
                    .then_some(())?;
                (&mut saved.free_blocks, blocks)
            }
            Record::FreeInodes { lane, indexes } => {
                self.tables.get(lane as usize)?;
                (saved.free_inodes.entry(lane).or_default(), indexes)
            }
            Record::Manifest(id) => {
                saved.manifest = self
                    .snapshots
                    .binary_search_by_key(&id, |snapshot| snapshot.id)
                    .ok();
                return saved.manifest.map(drop);
            }
            Record::Held { what, born } => {
                let keepers = (view_of(&self.snapshots, born), saved.manifest?);
                match what {
                    Held::Blocks(blocks) => (saved.held_blocks.entry(keepers).or_default(), blocks),
                    Held::Inode { ino, .. } => {
                        (saved.held_inodes.entry(keepers).or_default(), ino..ino + 1)
                    }
                    // Only a hint that a log may be worth cleaning.
                    Held::Entries { .. } => return (keepers.0 <= keepers.1).then_some(()),
                }
            }
        };
        let is_new = !set.overlaps(&numbers);
        set.insert(numbers);
        is_new.then_some(())
    }

    fn differences(&self, saved: &Saved, epoch: Epoch) -> Vec<Fault> {
        let mut leaked = self.untaken_blocks();
        let mut faults = Vec::new();
        for free in saved.free_blocks.iter() {
            faults.extend(
                self.taken
                    .within(&free)
                    .map(|blocks| Fault::FreeBlocksInUse { blocks }),
            );
            leaked.remove(&free);
        }
        faults.extend(leaked.iter().map(|blocks| Fault::LeakedBlocks { blocks }));
        for (lane, table) in (0..).zip(&self.tables) {
            if !table.free.iter().eq(saved
                .free_inodes
                .get(&lane)
                .into_iter()
                .flat_map(RangeSet::iter))
            {
                faults.push(Fault::WrongFreeInodes { lane });
            }
        }
        let (blocks, inodes) = self.holdings();
        if !listed(&blocks).eq(listed(&saved.held_blocks))
            || !listed(&inodes).eq(listed(&saved.held_inodes))
        {
            faults.push(Fault::WrongManifests);
        }
        if epoch < self.epoch || self.needs_recovery() {
            faults.push(Fault::StaleCheckpoint);
        }
        faults
    }

    /// The blocks that are good, and have no owner.
    pub fn untaken_blocks(&self) -> RangeSet {
        let mut free = RangeSet::default();
        free.insert(self.reader.geometry.pool.clone());
        let bad = self.bad_blocks.keys().map(|&block| block..block + 1);
        self.taken
            .iter()
            .chain(bad)
            .for_each(|blocks| free.remove(&blocks));
        free
    }

    /// The blocks and the inodes that only snapshots keep.
    fn holdings(&self) -> (Holdings, Holdings) {
        let (mut blocks, mut inodes) = (Holdings::new(), Holdings::new());
        let hold = |holdings: &mut Holdings, views: &Range<View>, numbers| {
            if !views.is_empty() && views.end <= self.live() {
                holdings
                    .entry((views.start, views.end - 1))
                    .or_default()
                    .insert(numbers);
            }
        };
        for data in &self.contents.data {
            hold(&mut blocks, &data.views, data.block_range());
        }
        for (&ino, file) in self.files.iter().filter(|(_, file)| !file.is_linked()) {
            hold(&mut inodes, &file.held_by, ino..ino + 1);
        }
        (blocks, inodes)
    }

    fn needs_recovery(&self) -> bool {
        // Recovery leaves the last pages of a deleted file as they are, since nothing sees them.
        let is_exposed =
            |data: &Data| data.blocks.contents == Contents::Exposed && !data.views.is_empty();
        self.rollback_is_unfinished
            || self.reader.has_pending_transaction()
            || self
                .files
                .values()
                .any(|file| !file.is_linked() && file.held_by.is_empty())
            || self.contents.data.iter().any(is_exposed)
    }
}

fn listed(holdings: &Holdings) -> impl Iterator<Item = ((View, View), Range<u64>)> {
    holdings
        .iter()
        .flat_map(|(&keepers, set)| set.iter().map(move |numbers| (keepers, numbers)))
}
