//! Saving the allocator, the free inodes and the manifests at unmount, and reading them back.
//!
//! The checkpoint is a log whose own pages it lists as free, so it takes no space. Mount empties
//! it before anything is allocated. It is only a shortcut: without it, mount recovers.

use alloc::vec::Vec;
use core::sync::atomic::Ordering;

use zerocopy::{FromBytes, IntoBytes};

use crate::format::entry::{Body, MAX_PIECE};
use crate::format::geometry::SystemLog;
use crate::format::inode::TAIL;
use crate::format::saved::{Held, PackedRecord, Record};
use crate::format::{Epoch, FIRST_EPOCH};
use crate::log::Log;
use crate::space::Priority;
use crate::volume::Volume;
use crate::{Result, Structure};

impl Volume {
    /// Does nothing if a structure fails its DRAM checksum, or if there is no room.
    pub(super) fn save_checkpoint(&self) {
        let Some(records) = self.records_to_save() else {
            return;
        };
        // The first entry is there even if no record is, to carry the epoch.
        let bodies = [Body::Stamp]
            .into_iter()
            .chain(records.as_bytes().chunks(MAX_PIECE).map(Body::Saved));
        let mut log = Log::empty(self.store.geometry.system_inode(SystemLog::Checkpoint));
        let _ = log.append_alone(
            &self.store,
            &self.space,
            Priority::Critical,
            bodies.map(|body| self.system_entry(body)),
        );
    }

    fn records_to_save(&self) -> Option<Vec<PackedRecord>> {
        let free_blocks = self.space.free_ranges(&self.store)?;
        let mut records: Vec<_> = free_blocks
            .into_iter()
            .map(|blocks| Record::FreeBlocks(blocks).pack())
            .collect();
        for (lane, state) in (0..).zip(&self.lanes) {
            let table = state.table.read(self.platform());
            records.extend(
                table
                    .free
                    .iter()
                    .map(|indexes| Record::FreeInodes { lane, indexes }.pack()),
            );
        }
        self.snapshots
            .save_manifests(self.platform(), &mut records)
            .then_some(records)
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
            return false;
        };
        self.epoch.fetch_max(epoch, Ordering::SeqCst);
        let mut snapshot = 0;
        for record in records {
            match record {
                Record::FreeBlocks(blocks) => self.space.free(&self.store, blocks),
                Record::FreeInodes { lane, indexes } => {
                    self.lanes[lane as usize]
                        .table
                        .write(self.platform())
                        .free
                        .insert(indexes);
                }
                Record::Manifest(id) => snapshot = id,
                Record::Held { what, born } => {
                    self.snapshots
                        .keep(self.platform(), what, born, snapshot + 1);
                }
            }
        }
        true
    }

    fn read_checkpoint(&self) -> Result<Option<(Vec<Record>, Epoch)>> {
        let damaged = Structure::Checkpoint.damaged_at(
            self.store
                .geometry
                .system_inode(SystemLog::Checkpoint)
                .primary,
        );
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
                records.push(
                    record
                        .filter(|record| self.fits(record, &mut snapshot))
                        .ok_or(damaged)?,
                );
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
            Record::FreeInodes { lane, indexes } => self
                .lanes
                .get(*lane as usize)
                .is_some_and(|lane| indexes.end <= lane.table.read(self.platform()).slots()),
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
