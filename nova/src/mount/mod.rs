//! Opening and closing a volume: journals first, then the system logs, then either the last
//! unmount's checkpoint or a recovery.

mod checkpoint;
mod mkfs;
mod recovery;
mod superblock;
mod used_blocks;

use alloc::collections::BTreeSet;
use alloc::sync::Arc;
use alloc::vec::Vec;

pub use mkfs::format;
pub use superblock::probe;
pub(crate) use superblock::read_geometry;

use crate::budget::{Budget, Share};
use crate::format::entry::Body;
use crate::format::geometry::SystemLog;
use crate::format::{Epoch, FIRST_EPOCH};
use crate::inode::cache::Shard;
use crate::inode::directory::NameHash;
use crate::inode::state::Indexing;
use crate::inode::table::Table;
use crate::loans::Loans;
use crate::log::Log;
use crate::snapshot::Snapshots;
use crate::space::Space;
use crate::store::Store;
use crate::store::journal::Journal;
use crate::sync::{AtomicBool, AtomicU32, AtomicU64, Lock, Ordering, Padded};
use crate::volume::{Lane, Volume};
use crate::{Error, MountOptions, Node, Result, Structure};

static NEXT_MOUNT_ID: AtomicU64 = AtomicU64::new(1);

impl Volume {
    /// Recovery spares the files in `open`. Handles on those that have no name are returned too.
    pub fn open(
        store: Store,
        options: &MountOptions,
        open: &BTreeSet<u64>,
    ) -> Result<(Arc<Self>, Vec<Node>)> {
        let dram = options.dram.unwrap_or_else(|| store.platform.dram_budget());
        let budget = Budget::new(dram, store.geometry.lanes());
        let mut lanes = open_lanes(&store, options, &budget)?;
        let (layout, layout_epoch) = read_layout(&store, &mut lanes)?;
        let (snapshots, history) = Snapshots::load(&store, &budget)?;
        let volume = Arc::new(Self {
            space: Space::new(&store.geometry, &budget, true),
            loans: Loans::default(),
            lanes: lanes.into(),
            snapshots,
            layout: Lock::new(layout),
            epoch: AtomicU32::new(history.epoch.max(layout_epoch)),
            renaming: Lock::default(),
            fault_gate: Padded::default(),
            exposed: Lock::default(),
            options: options.clone(),
            indexing: indexing(&store, options, &budget),
            budget,
            recovered: AtomicBool::new(false),
            may_checkpoint: AtomicBool::new(true),
            mount_id: AtomicU64::new(NEXT_MOUNT_ID.fetch_add(1, Ordering::Relaxed)),
            store,
        });
        let mut orphans = Vec::new();
        if !volume.restore_checkpoint() {
            volume.recovered.store(true, Ordering::Relaxed);
            orphans = volume.recover(history.rolled_back, open)?;
        }
        volume.space.refill_reserve(&volume.store);
        volume.call_in_loans_if_overdrawn();
        volume.store.check_media()?;
        Ok((volume, orphans))
    }

    pub fn close(&self) -> Result<()> {
        if self.mount() == 0 {
            return Err(Error::Stale);
        }
        if !self.options.read_only {
            // Whatever cannot be finished now is left to the next mount's recovery.
            let sealed = self.seal_all().is_ok();
            self.inodes_in_use()
                .iter()
                .for_each(|inode| self.release_if(inode, || true));
            while self.reclaim()? {}
            if self.space.is_short() {
                self.call_in_loans(&self.take_turn_to_borrow());
            }
            if sealed && self.may_checkpoint.load(Ordering::Relaxed) {
                // The checkpoint is put together in DRAM.
                if self.budget.is_over(Share::CACHE_GOAL) {
                    self.shed_everything();
                }
                self.save_checkpoint();
            }
        }
        self.mount_id.store(0, Ordering::Relaxed);
        self.store.media.sync()
    }
}

fn indexing(store: &Store, options: &MountOptions, budget: &Budget) -> Indexing {
    let value_room = budget.bytes(Share::ONE_INDEX) / 2;
    Indexing {
        name_hash: NameHash {
            seed: store.platform.random(),
            mask: if options.collide_names { 0 } else { !0 },
        },
        value_room: match options.starved {
            true => 1,
            false => value_room.clamp(1, u32::MAX as usize) as u32,
        },
    }
}

fn open_lanes(store: &Store, options: &MountOptions, budget: &Budget) -> Result<Vec<Lane>> {
    let _window = store.open_window();
    let (count, generation) = (store.geometry.lanes(), store.platform.random() as u32);
    let open_lane = |(lane, shard)| {
        let table = Table::new(&store.geometry, generation, budget.charge(lane));
        Ok(Lane {
            journal: Padded(Lock::new(Journal::recover(store, lane, options.read_only)?)),
            table: Padded(Lock::new(table)),
            cache: Padded(Lock::new(shard)),
        })
    };
    let shards = Shard::set_of(count, options.inode_cache);
    shards.enumerate().map(open_lane).collect()
}

/// Learns where the inode tables and the bad blocks are. Returns the log and its last epoch.
fn read_layout(store: &Store, lanes: &mut [Lane]) -> Result<(Log, Epoch)> {
    let geometry = &store.geometry;
    let damaged = || {
        store.metadata_lost(
            Structure::InodeTable,
            geometry.system_inode(SystemLog::Layout).primary,
        )
    };
    let mut epoch = FIRST_EPOCH;
    let log = Log::replay_system(store, SystemLog::Layout, |entry| {
        epoch = entry.epoch;
        if let Body::BadBlock { block, lost } = entry.body {
            store.note_bad_block(block, lost);
            return Ok(0);
        }
        let lane = entry.body.lane().ok_or_else(damaged)?;
        let runs = &mut lanes[lane].table.0.get_mut().runs;
        runs.apply(&entry.body, geometry.max_table_pages())
            .ok_or_else(damaged)
    })?;
    (lanes.iter_mut()).for_each(|lane| lane.table.0.get_mut().recharge());
    let pages_in = |lane: &mut Lane| lane.table.0.get_mut().runs.pages().count();
    if lanes.iter_mut().map(pages_in).sum::<u64>() > geometry.pool.end - geometry.pool.start {
        return Err(damaged());
    }
    Ok((log, epoch))
}
