//! Saving the allocator, the free inodes and the manifests at unmount, and reading them back.
//!
//! The checkpoint is a log whose own pages it lists as free, so it takes no space. Mount empties
//! it before anything is allocated. It is only a shortcut: without it, mount recovers.

use alloc::vec::Vec;
use core::sync::atomic::Ordering;

use zerocopy::{FromBytes, IntoBytes};

use crate::budget::Share;
use crate::format::entry::{Body, MAX_PIECE};
use crate::format::geometry::SystemLog;
use crate::format::inode::{INODES_PER_PAGE, TAIL};
use crate::format::saved::{Held, PackedRecord, RECORD_SIZE, Record};
use crate::format::{Epoch, FIRST_EPOCH};
use crate::log::{Appender, Log};
use crate::space::Priority;
use crate::volume::{Lane, Volume};
use crate::{Error, Result, Structure};

impl Volume {
    /// Does nothing if a structure fails its DRAM checksum, or if there is no room.
    pub(super) fn save_checkpoint(&self) {
        if let Some(records) = self.blocks_and_manifests() {
            let _ = self.write_checkpoint(records);
        }
    }

    fn blocks_and_manifests(&self) -> Option<Vec<PackedRecord>> {
        let free_blocks = self.space.free_ranges(&self.store)?;
        let mut records: Vec<_> = free_blocks
            .into_iter()
            .map(|blocks| Record::FreeBlocks(blocks).pack())
            .collect();
        self.snapshots
            .save_manifests(self.platform(), &mut records)
            .then_some(records)
    }

    /// Free inodes take far more room as records than in their tables, so they are never collected.
    fn write_checkpoint(&self, others: Vec<PackedRecord>) -> Result<()> {
        let Self { store, space, .. } = self;
        let mut transaction = self.begin(Priority::Critical);
        let tables: Vec<_> = (self.lanes.iter())
            .map(|lane| lane.table.read(self.platform()))
            .collect();
        let free_inodes = (0..).zip(&tables).flat_map(|(lane, table)| {
            let record = move |indexes| Record::FreeInodes { lane, indexes }.pack();
            table.free.ranges().map(record)
        });
        let mut records = free_inodes.chain(others).peekable();
        let mut log = Log::empty(store.geometry.system_inode(SystemLog::Checkpoint));
        let mut appender =
            Appender::after(&log, store, space, transaction.lane, Priority::Critical);
        // The first entry is there even if no record is, to carry the epoch.
        appender.push(&self.system_entry(Body::Stamp))?;
        while records.peek().is_some() {
            let piece: Vec<_> = records.by_ref().take(MAX_PIECE / RECORD_SIZE).collect();
            appender.push(&self.system_entry(Body::Saved(piece.as_bytes())))?;
        }
        let journal = &mut transaction.journal;
        journal.update_word(log.tail_place(), 0, appender.tail());
        // Commit point.
        journal.commit(store);
        log.advance(&mut appender);
        Ok(())
    }

    /// Returns false, with nothing restored, if there is no checkpoint that can be used.
    pub(super) fn restore_checkpoint(&self) -> bool {
        let checkpoint = self.read_checkpoint();
        if !self.options.read_only && !matches!(checkpoint, Ok(None)) {
            let _window = self.store.open_window();
            // Commit point: from here on, the image counts as crashed until it is unmounted.
            self.store.set_word(
                self.store
                    .geometry
                    .system_inode(SystemLog::Checkpoint)
                    .at(TAIL),
                0,
            );
        }
        let Ok(Some((records, epoch))) = checkpoint else {
            for lane in &self.lanes {
                lane.table.write(self.platform()).free = Default::default();
            }
            return false;
        };
        self.epoch.fetch_max(epoch, Ordering::SeqCst);
        let mut snapshot = 0;
        for record in records.iter().filter_map(PackedRecord::unpack) {
            match record {
                Record::FreeBlocks(blocks) => self.space.free(&self.store, blocks),
                Record::FreeInodes { .. } => {}
                Record::Manifest(id) => snapshot = id,
                Record::Held { what, born } => {
                    self.snapshots
                        .keep(self.platform(), what, born, snapshot + 1);
                }
            }
        }
        true
    }

    /// Gives the tables their free inodes, and returns the other records.
    fn read_checkpoint(&self) -> Result<Option<(Vec<PackedRecord>, Epoch)>> {
        let damaged = Structure::Checkpoint.damaged_at(
            self.store
                .geometry
                .system_inode(SystemLog::Checkpoint)
                .primary,
        );
        let room = self.budget.bytes(Share::MANIFESTS) + self.budget.bytes(Share::FREE_LISTS);
        let (mut records, mut epoch, mut snapshot) = (Vec::new(), FIRST_EPOCH, None);
        let log = Log::replay_system(&self.store, SystemLog::Checkpoint, |entry| {
            epoch = entry.epoch;
            let packed = match entry.body {
                Body::Stamp => &[],
                Body::Saved(bytes) => {
                    <[PackedRecord]>::ref_from_bytes(bytes).map_err(|_| damaged)?
                }
                _ => return Err(damaged),
            };
            for record in packed.iter().map(PackedRecord::unpack) {
                match record
                    .filter(|record| self.fits(record, &mut snapshot))
                    .ok_or(damaged)?
                {
                    Record::FreeInodes { lane, indexes } => {
                        let mut table = self.lanes[lane as usize].table.write(self.platform());
                        table.free.insert_all(indexes);
                    }
                    record => records.push(record.pack()),
                }
            }
            // A larger machine saved it, and a recovery can leave out what does not fit.
            if size_of_val(&*records) > room {
                return Err(Error::NoMemory);
            }
            Ok(0)
        })?;
        Ok((log.tail() != 0).then_some((records, epoch)))
    }

    /// Whether a record makes sense on this image, after those that set `snapshot`.
    fn fits(&self, record: &Record, snapshot: &mut Option<Epoch>) -> bool {
        let in_pool = |blocks: &core::ops::Range<u64>| {
            self.store
                .geometry
                .pool_holds(blocks.start, blocks.end - blocks.start)
        };
        match record {
            Record::FreeBlocks(blocks) => in_pool(blocks),
            Record::FreeInodes { lane, indexes } => {
                let pages = indexes.start / INODES_PER_PAGE..indexes.end.div_ceil(INODES_PER_PAGE);
                let has_them =
                    |lane: &Lane| lane.table.read(self.platform()).runs.pages().holds(&pages);
                self.lanes.get(*lane as usize).is_some_and(has_them)
            }
            Record::Manifest(id) => {
                *snapshot = Some(*id);
                self.snapshots.by_id(self.platform(), *id).is_some()
            }
            Record::Held { what, born } => {
                snapshot.is_some_and(|id| *born <= id)
                    && !matches!(what, Held::Blocks(blocks) if !in_pool(blocks))
            }
        }
    }
}
