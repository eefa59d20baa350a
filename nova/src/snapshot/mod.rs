//! Snapshots. Taking one ends an epoch; it then sees every log up to the entries of that epoch.
//!
//! What leaves the live tree in epoch `died`, having come in epoch `born`, is visible to the
//! snapshots in `born..died`. It goes in the manifest of the newest of them. When that one is
//! deleted it moves to the next newest, or is freed if there is none.

mod manifest;
mod ops;
mod reclaim;
mod view;

use alloc::boxed::Box;
use alloc::collections::{BTreeMap, BTreeSet, VecDeque};
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::ops::Range;

use hashbrown::HashMap;

use crate::budget::{Budget, Share};
use crate::format::entry::Body;
use crate::format::geometry::SystemLog;
use crate::format::saved::{Held, PackedRecord, Record};
use crate::format::{Epoch, FIRST_EPOCH};
use crate::log::Log;
use crate::store::Store;
use crate::sync::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize, Lock, Ordering};
use crate::{Platform, Result, Structure, Timestamp};
use manifest::{Manifest, Part};
pub(crate) use view::{SNAPSHOTS_NAME, Versions, View, in_view_of, live_ino};

pub(crate) struct Snapshot {
    pub id: Epoch,
    pub name: Box<[u8]>,
    pub taken: Timestamp,
    deleted: AtomicBool,
    /// Shared by whoever is reading its blocks, so that deletion can wait for them.
    readers: Lock<()>,
    /// The inode numbers of its files that are mapped.
    mapped: Lock<BTreeSet<u64>>,
    /// How many views of it have been made.
    views: AtomicUsize,
}

impl Snapshot {
    fn new(id: Epoch, name: &[u8], taken: Timestamp) -> Arc<Self> {
        let (deleted, readers, mapped, views) = Default::default();
        Arc::new(Self {
            id,
            name: name.into(),
            taken,
            deleted,
            readers,
            mapped,
            views,
        })
    }

    /// The DRAM that it takes with its places in the table, and an empty manifest.
    fn dram_bytes(&self) -> usize {
        400 + 2 * self.name.len()
    }
}

pub(crate) struct Snapshots {
    /// The list on the media. Its lock is held while a snapshot is taken or deleted.
    pub log: Lock<Log>,
    table: Lock<Table>,
    /// The newest id in the table, or 0. It spares the lock for all that is newer.
    newest: AtomicU32,
    /// The part of a deleted snapshot's manifest that is being worked through.
    reclaiming: Lock<Option<(Epoch, Part)>>,
    reclaim_steps: AtomicU64,
    /// The views of deleted snapshots that may still be in the cache.
    stale_views: AtomicUsize,
    /// What would take the manifests past this many bytes is left for a recovery to find.
    manifest_limit: usize,
}

#[derive(Default)]
struct Table {
    by_id: BTreeMap<Epoch, (Arc<Snapshot>, Manifest)>,
    /// Leaves out a snapshot that is not yet committed.
    by_name: HashMap<Box<[u8]>, Epoch>,
    deleted: VecDeque<(Epoch, Part)>,
    /// The DRAM of the snapshots in `by_id`, and that of their manifests.
    snapshot_bytes: usize,
    manifest_bytes: usize,
    /// Whether a manifest leaves something out.
    has_forgotten: bool,
}

/// What the snapshot log says of epochs.
pub(crate) struct History {
    pub epoch: Epoch,
    /// The epochs that the last rollback discarded.
    pub rolled_back: Range<Epoch>,
}

impl Snapshots {
    /// Reads the list. The manifests start empty.
    pub fn load(store: &Store, budget: &Budget) -> Result<(Self, History)> {
        let (mut table, mut history) = (
            Table::default(),
            History {
                epoch: FIRST_EPOCH,
                rolled_back: 0..0,
            },
        );
        let place = store.geometry.system_inode(SystemLog::Snapshots);
        let log = Log::replay_system(store, SystemLog::Snapshots, |entry| {
            history.epoch = entry.epoch;
            match entry.body {
                Body::Snapshot { id, name } => {
                    table.insert(Snapshot::new(id, name, entry.time), budget);
                    Ok(0)
                }
                Body::DropSnapshots { ref ids, rollback } => {
                    if rollback {
                        history.rolled_back = ids.clone();
                    }
                    let remove_first = || table.remove(*table.by_id.range(ids.clone()).next()?.0);
                    Ok(1 + core::iter::from_fn(remove_first).count() as u64)
                }
                Body::Stamp => Ok(1),
                _ => Err(store.metadata_lost(Structure::LogEntry, place.primary)),
            }
        })?;
        table.by_name = table
            .by_id
            .iter()
            .map(|(&id, (snapshot, _))| (snapshot.name.clone(), id))
            .collect();
        let snapshots = Self {
            log: Lock::new(log),
            newest: AtomicU32::new(table.newest()),
            table: Lock::new(table),
            reclaiming: Lock::default(),
            reclaim_steps: AtomicU64::new(0),
            stale_views: AtomicUsize::new(0),
            manifest_limit: budget.bytes(Share::MANIFESTS),
        };
        Ok((snapshots, history))
    }

    /// Whether a snapshot sees what came in epoch `born` and left in epoch `died`.
    #[inline]
    pub fn any_between(&self, platform: &dyn Platform, born: Epoch, died: Epoch) -> bool {
        self.may_see(born, died)
            && self
                .table
                .read(platform)
                .by_id
                .range(born..died)
                .next()
                .is_some()
    }

    /// Puts `what` in the manifest of the newest snapshot that sees it, or else gives it back.
    #[inline]
    pub fn keep(
        &self,
        platform: &dyn Platform,
        what: Held,
        born: Epoch,
        died: Epoch,
    ) -> Option<Held> {
        if !self.may_see(born, died) {
            return Some(what);
        }
        let table = &mut *self.table.write(platform);
        let Some((&id, (_, manifest))) = table.by_id.range_mut(born..died).next_back() else {
            return Some(what);
        };
        if table.manifest_bytes > self.manifest_limit {
            table.has_forgotten = true;
        } else {
            let part = manifest.part_for(id, born);
            table.manifest_bytes -= part.dram_bytes();
            part.push(what, born);
            table.manifest_bytes += part.dram_bytes();
        }
        None
    }

    /// Frees the manifests' DRAM. What they held comes back only through a recovery.
    pub fn forget_manifests(&self, platform: &dyn Platform) {
        let mut table = self.table.write(platform);
        if core::mem::take(&mut table.manifest_bytes) > 0 {
            table.has_forgotten = true;
            (table.by_id.values_mut())
                .for_each(|(_, manifest)| manifest.take_parts().for_each(drop));
        }
    }

    #[inline]
    fn may_see(&self, born: Epoch, died: Epoch) -> bool {
        born < died && born <= self.newest.load(Ordering::SeqCst)
    }

    /// The id of the newest snapshot that was taken before `epoch`, or 0.
    pub fn newest_before(&self, platform: &dyn Platform, epoch: Epoch) -> Epoch {
        let table = self.table.read(platform);
        table
            .by_id
            .range(..epoch)
            .next_back()
            .map_or(0, |(&id, _)| id)
    }

    pub fn by_id(&self, platform: &dyn Platform, id: Epoch) -> Option<Arc<Snapshot>> {
        let table = self.table.read(platform);
        table
            .by_id
            .get(&id)
            .map(|(snapshot, _)| snapshot)
            .filter(|snapshot| table.is_committed(snapshot))
            .cloned()
    }

    pub fn by_name(&self, platform: &dyn Platform, name: &[u8]) -> Option<Arc<Snapshot>> {
        let table = self.table.read(platform);
        Some(table.by_id.get(table.by_name.get(name)?)?.0.clone())
    }

    /// The oldest snapshot whose id is above `id`.
    pub fn next_after(&self, platform: &dyn Platform, id: Epoch) -> Option<Arc<Snapshot>> {
        let table = self.table.read(platform);
        let mut later = table
            .by_id
            .range(id.saturating_add(1)..)
            .map(|(_, (snapshot, _))| snapshot);
        later.find(|snapshot| table.is_committed(snapshot)).cloned()
    }

    pub fn count(&self, platform: &dyn Platform) -> usize {
        self.table.read(platform).by_name.len()
    }

    pub fn manifest_bytes(&self, platform: &dyn Platform) -> u64 {
        self.table.read(platform).manifest_bytes as u64
    }

    /// Adds every manifest to a checkpoint. Returns false if one leaves something out, or fails
    /// its DRAM checksum.
    pub fn save_manifests(&self, platform: &dyn Platform, records: &mut Vec<PackedRecord>) -> bool {
        let table = self.table.read(platform);
        !table.has_forgotten
            && table.by_id.iter().all(|(&id, (_, manifest))| {
                records.extend(manifest.parts().next().map(|_| Record::Manifest(id).pack()));
                records.extend(manifest.parts().flat_map(Part::records));
                manifest.parts().all(Part::is_intact)
            })
    }

    /// Starts keeping what `snapshot` sees.
    fn insert(&self, platform: &dyn Platform, snapshot: &Arc<Snapshot>, budget: &Budget) {
        let mut table = self.table.write(platform);
        table.insert(snapshot.clone(), budget);
        self.newest.store(snapshot.id, Ordering::SeqCst);
    }

    fn publish(&self, platform: &dyn Platform, snapshot: &Snapshot) {
        self.table
            .write(platform)
            .by_name
            .insert(snapshot.name.clone(), snapshot.id);
    }

    /// Stops keeping what `snapshot` sees, and queues its manifest to be reclaimed.
    fn remove(&self, platform: &dyn Platform, snapshot: &Snapshot) {
        let mut table = self.table.write(platform);
        table.by_name.remove(&snapshot.name);
        if let Some(mut manifest) = table.remove(snapshot.id) {
            let parts = manifest.take_parts().map(|part| (snapshot.id, part));
            table.deleted.extend(parts);
        }
        self.newest.store(table.newest(), Ordering::SeqCst);
        drop(table);
        platform.reclaim_wanted();
    }
}

impl Table {
    fn insert(&mut self, snapshot: Arc<Snapshot>, budget: &Budget) {
        self.snapshot_bytes += snapshot.dram_bytes();
        let manifest = Manifest::new(budget.charge(0), snapshot.dram_bytes());
        self.by_id.insert(snapshot.id, (snapshot, manifest));
    }

    fn remove(&mut self, id: Epoch) -> Option<Manifest> {
        let (snapshot, manifest) = self.by_id.remove(&id)?;
        self.snapshot_bytes -= snapshot.dram_bytes();
        self.manifest_bytes -= manifest.parts().map(Part::dram_bytes).sum::<usize>();
        Some(manifest)
    }

    fn newest(&self) -> Epoch {
        self.by_id.last_key_value().map_or(0, |(&id, _)| id)
    }

    fn is_committed(&self, snapshot: &Snapshot) -> bool {
        self.by_name.contains_key(&snapshot.name)
    }
}
