//! Read-only views of snapshots, under `.snapshots`. A view's inode number has the snapshot's id
//! in the top bits.
//!
//! A view has no state of its own. It reads the live file's until that changes, and then a
//! [`Version`]: the log replayed up to the snapshot, which all snapshots that see the same share.

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::sync::{Arc, Weak};
use alloc::vec::Vec;
use core::sync::atomic::Ordering;

use super::Snapshot;
use crate::format::inode::Birth;
use crate::format::{Epoch, FIRST_EPOCH, INO_BITS, Pair, ROOT_INO, SNAPSHOTS_INO};
use crate::inode::Inode;
use crate::inode::load::Replay;
use crate::inode::state::{File, Life, State};
use crate::sync::{ReadGuard, SpreadLock};
use crate::volume::Volume;
use crate::{Error, FileKind, Node, Platform, Result};

/// The name, in the root, of the directory of snapshots.
pub(crate) const SNAPSHOTS_NAME: &[u8] = b".snapshots";

pub(crate) struct View {
    pub snapshot: Arc<Snapshot>,
    pub live: Arc<Inode>,
    pub version: spin::Once<Arc<Version>>,
}

/// A file as it was for some epochs. It lasts as long as a view has it.
pub(crate) struct Version {
    pub state: SpreadLock<State>,
    first_epoch: Epoch,
    live: Arc<Inode>,
    platform: Arc<dyn Platform>,
}

/// One file's versions, each by its first epoch and with the first that it is not for.
pub(crate) type Versions = BTreeMap<Epoch, (Epoch, Weak<Version>)>;

impl Drop for Version {
    fn drop(&mut self) {
        let mut versions = self.live.versions.write(&*self.platform);
        let listed = versions.get(&self.first_epoch);
        if listed.is_some_and(|(_, version)| version.strong_count() == 0) {
            versions.remove(&self.first_epoch);
        }
        if versions.is_empty() {
            // An emptied map keeps its last node.
            *versions = Versions::new();
        }
    }
}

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

    /// The caller has [pinned](Self::pin) it.
    pub fn note_mapped(&self, platform: &dyn Platform, ino: u64) {
        self.mapped.write(platform).insert(ino);
    }

    /// Runs `revoke` while no fault is under way, lest what a new mapping is granted be forgotten.
    pub fn note_unmapped(&self, platform: &dyn Platform, ino: u64, revoke: impl FnOnce()) {
        let _no_faults = self.readers.write(platform);
        revoke();
        self.mapped.write(platform).remove(&ino);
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
        let view = node.0.view.as_ref();
        view.map(|view| view.snapshot.pin(self.platform()))
            .transpose()
    }

    pub fn new_view(&self, ino: u64) -> Result<Arc<Inode>> {
        let snapshot = self
            .snapshots
            .by_id(self.platform(), (ino >> INO_BITS) as Epoch)
            .ok_or(Error::Stale)?;
        let live = self.inode(live_ino(ino))?.0.clone();
        let birth = live.state.read(self.platform()).file.birth;
        if birth.epoch > snapshot.id {
            return Err(Error::Stale);
        }
        snapshot.views.fetch_add(1, Ordering::Relaxed);
        let state = self.new_state(ino, Pair::default(), File::new(birth, None));
        let view = View {
            snapshot,
            live,
            version: spin::Once::new(),
        };
        Ok(Inode::new(ino, self.mount(), state, Some(Box::new(view))))
    }

    /// Locks, for reading, the state that a view shows.
    pub fn read_view<'a>(&'a self, view: &'a View) -> Result<ReadGuard<'a, State>> {
        let platform = self.platform();
        if view.snapshot.is_deleted() || view.live.mount != self.mount() {
            return Err(Error::Stale);
        }
        let version = match view.version.get() {
            Some(version) => version,
            None => match self.read_if_unchanged(view) {
                Some(state) => return Ok(state),
                None => {
                    let version = self.find_version(view)?;
                    view.version.call_once(|| version)
                }
            },
        };
        loop {
            let state = version.state.read_among(platform, self.lanes.len());
            if state.life != Life::Live {
                return Err(Error::Stale);
            }
            if state.is_indexed {
                return Ok(state);
            }
            drop(state);
            let mut state = version.state.write(platform);
            if !state.is_indexed {
                *state = self.replay_version(view, &view.live.state.read(platform))?;
            }
        }
    }

    fn read_if_unchanged<'a>(&'a self, view: &'a View) -> Option<ReadGuard<'a, State>> {
        let is_unchanged = |state: &ReadGuard<State>| {
            let has_names = state.life == Life::Live && state.file.links > 0;
            has_names && state.file.last_epoch() <= view.snapshot.id
        };
        let state = view
            .live
            .state
            .read_among(self.platform(), self.lanes.len());
        let state = Some(state).filter(is_unchanged)?;
        if state.is_indexed {
            return Some(state);
        }
        drop(state);
        self.read_live(&view.live).ok().filter(is_unchanged)
    }

    fn find_version(&self, view: &View) -> Result<Arc<Version>> {
        let (platform, id) = (self.platform(), view.snapshot.id);
        let find = |versions: &Versions| {
            let (_, (end, version)) = versions.range(..=id).next_back()?;
            (id < *end).then(|| version.upgrade())?
        };
        if let Some(version) = find(&view.live.versions.read(platform)) {
            return Ok(version);
        }
        let state = self.replay_version(view, &view.live.state.read(platform))?;
        self.make_room(state.charge.bytes());
        let mut versions = view.live.versions.write(platform);
        Ok(find(&versions).unwrap_or_else(|| {
            let end = state.log.stopped_at.unwrap_or(id + 1);
            let version = Arc::new(Version {
                first_epoch: state.file.last_epoch(),
                state: SpreadLock::new(state),
                live: view.live.clone(),
                platform: self.store.platform.share(),
            });
            versions.insert(version.first_epoch, (end, Arc::downgrade(&version)));
            version
        }))
    }

    /// The lock on `live` keeps appends and cleaning off the log meanwhile.
    fn replay_version(&self, view: &View, live: &State) -> Result<State> {
        let _pin = view.snapshot.pin(self.platform())?;
        if live.life == Life::Free {
            return Err(Error::Stale);
        }
        let replay = Replay::until(view.snapshot.id);
        let state = self.replay(view.live.ino, live.log.inode, &replay, |_, _| {})?;
        state.ok_or(Error::Stale)
    }

    /// Evicts the views of deleted snapshots, once they are enough to pay for the search.
    pub(super) fn note_views_stale(&self, snapshot: &Snapshot) {
        let (stale, views) = (
            &self.snapshots.stale_views,
            snapshot.views.load(Ordering::Relaxed),
        );
        if 8 * (stale.fetch_add(views, Ordering::Relaxed) + views) > self.cache_capacity() {
            stale.store(0, Ordering::Relaxed);
            self.evict_while(0, || true, &|inode| {
                (inode.view.as_ref()).is_some_and(|view| view.snapshot.is_deleted())
            });
        }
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
        let file = File::new(birth, Some(self.indexing));
        let state = self.new_state(SNAPSHOTS_INO, Pair::default(), file);
        Node::new(Inode::new(SNAPSHOTS_INO, self.mount(), state, None))
    }
}
