//! Read-only views of snapshots, under `.snapshots`. A view of a file is its log replayed up to
//! the snapshot's epoch, and its inode number has the snapshot's id in the top bits.

use alloc::sync::Arc;
use alloc::vec::Vec;
use core::sync::atomic::Ordering;

use super::Snapshot;
use crate::format::inode::Birth;
use crate::format::{Epoch, FIRST_EPOCH, INO_BITS, Pair, ROOT_INO, SNAPSHOTS_INO};
use crate::inode::Inode;
use crate::inode::state::{File, Life, Replay, State};
use crate::log::Log;
use crate::sync::ReadGuard;
use crate::volume::Volume;
use crate::{Error, FileKind, Node, Platform, Result};

/// The name, in the root, of the directory of snapshots.
pub(crate) const SNAPSHOTS_NAME: &[u8] = b".snapshots";

/// The number that a file has in the live tree.
pub(crate) fn live_ino(ino: u64) -> u64 {
    ino % (1 << INO_BITS)
}

/// The number of the file `ino` in the tree that `node` belongs to.
pub(crate) fn in_view_of(node: &Node, ino: u64) -> u64 {
    node.ino() - live_ino(node.ino()) + ino
}

impl Snapshot {
    pub fn root_ino(&self) -> u64 {
        u64::from(self.id) << INO_BITS | ROOT_INO
    }

    pub fn is_deleted(&self) -> bool {
        self.deleted.load(Ordering::Acquire)
    }

    /// Keeps the snapshot's blocks from being freed until the result is dropped.
    pub fn pin<'a>(&'a self, platform: &'a dyn Platform) -> Result<ReadGuard<'a, ()>> {
        Some(self.readers.read(platform))
            .filter(|_| !self.is_deleted())
            .ok_or(Error::Stale)
    }

    pub fn set_mapped(&self, platform: &dyn Platform, ino: u64, is_mapped: bool) {
        let mut mapped = self.mapped.write(platform);
        if is_mapped {
            mapped.insert(ino)
        } else {
            mapped.remove(&ino)
        };
    }

    /// Waits out its readers and refuses new ones. Returns the files that are still mapped.
    pub(super) fn close(&self, platform: &dyn Platform) -> impl Iterator<Item = u64> + use<> {
        let _alone = self.readers.write(platform);
        self.deleted.store(true, Ordering::Release);
        core::mem::take(&mut *self.mapped.write(platform)).into_iter()
    }
}

impl Volume {
    /// For a view, [pins](Snapshot::pin) its snapshot.
    #[inline]
    pub fn pin_view<'a>(&'a self, node: &'a Node) -> Result<Option<ReadGuard<'a, ()>>> {
        node.0
            .view
            .as_ref()
            .map(|snapshot| snapshot.pin(self.platform()))
            .transpose()
    }

    pub fn load_view(&self, ino: u64) -> Result<Arc<Inode>> {
        let snapshot = self
            .snapshots
            .by_id(self.platform(), (ino >> INO_BITS) as Epoch)
            .ok_or(Error::Stale)?;
        let _pin = snapshot.pin(self.platform())?;
        // The live inode's lock keeps appends and cleaning off the log meanwhile.
        let live = self.inode(live_ino(ino))?;
        let live_state = live.0.state.read(self.platform());
        if live_state.life == Life::Free || live_state.file.birth.epoch > snapshot.id {
            return Err(Error::Stale);
        }
        let replay = Replay {
            skip: snapshot.id + 1..Epoch::MAX,
            names: Some(self.name_hash),
        };
        let state = State::load(&self.store, live_state.log.inode, &replay, |_, _| {})?;
        Ok(Inode::new(
            ino,
            self.mount(),
            state.ok_or(Error::Stale)?,
            Some(snapshot.clone()),
        ))
    }

    /// The numbers under which views of the live file `ino` are mapped.
    pub fn mapped_views_of(&self, ino: u64) -> Vec<u64> {
        let table = self.snapshots.table.read(self.platform());
        let mapped_view = |(snapshot, _): &(Arc<Snapshot>, _)| {
            let view = u64::from(snapshot.id) << INO_BITS | ino;
            snapshot
                .mapped
                .read(self.platform())
                .contains(&view)
                .then_some(view)
        };
        table.by_id.values().filter_map(mapped_view).collect()
    }

    /// Makes the inode of `.snapshots`, which exists only in DRAM.
    pub fn snapshots_directory(&self) -> Node {
        let birth = Birth {
            kind: FileKind::Directory,
            mode: 0o755,
            uid: 0,
            gid: 0,
            links: 1,
            parent: ROOT_INO,
            device: 0,
            generation: 0,
            epoch: FIRST_EPOCH,
            time: self.store.geometry.info.created,
        };
        let state = State {
            log: Log::empty(Pair::default()),
            life: Life::Live,
            file: File::new(birth, Some(self.name_hash)),
        };
        Node::new(Inode::new(SNAPSHOTS_INO, self.mount(), state, None))
    }
}
