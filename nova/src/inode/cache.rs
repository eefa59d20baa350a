//! The inodes that are in DRAM, in one shard for each lane. They are read on first use, and evicted
//! once a shard has too many, or the budget of DRAM asks for it.

use alloc::collections::VecDeque;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::sync::atomic::Ordering;

use hashbrown::HashMap;

use super::neighbourly::Neighbourly;
use super::state::{INODE_BYTES, Life, State};
use super::{Inode, Node};
use crate::format::INO_BITS;
use crate::sync::{AtomicUsize, Lock, SpreadLock};
use crate::volume::{Lane, Volume};
use crate::{Platform, Result};

/// How many of the latest insertions are on trial.
const NEWCOMERS: usize = 64;

pub(crate) struct Shard {
    inodes: HashMap<u64, Arc<Inode>, Neighbourly>,
    limit: usize,
    /// The part of the cache that no shard has taken yet.
    spare: Arc<AtomicUsize>,
    /// Above `limit`, so that the cost of a sweep is spread over many insertions.
    sweep_at: usize,
    newcomers: VecDeque<u64>,
    /// Newcomers evicted since the last sweep.
    turned_away: usize,
}

impl Shard {
    /// Half of `total` is split evenly. The rest goes to whichever shards fill up first, since one
    /// thread keeps to one lane.
    pub fn set_of(count: usize, total: usize) -> impl Iterator<Item = Self> {
        let (limit, spare) = (
            total.div_ceil(2 * count),
            Arc::new(AtomicUsize::new(total / 2)),
        );
        (0..count).map(move |_| Self {
            inodes: HashMap::with_hasher(Neighbourly::new(count)),
            limit,
            spare: spare.clone(),
            sweep_at: limit,
            newcomers: VecDeque::new(),
            turned_away: 0,
        })
    }

    #[inline]
    fn get(&self, ino: u64) -> Option<Node> {
        let inode = self.inodes.get(&ino)?;
        if !inode.recent.load(Ordering::Relaxed) {
            inode.recent.store(true, Ordering::Relaxed);
        }
        Some(Node::new(inode.clone()))
    }

    fn insert(&mut self, inode: Arc<Inode>) -> Node {
        if self.inodes.len() >= self.sweep_at && !self.grow() && !self.evict_newcomer() {
            self.sweep();
        }
        if self.newcomers.len() == NEWCOMERS {
            self.newcomers.pop_front();
        }
        self.newcomers.push_back(inode.ino);
        self.inodes.insert(inode.ino, inode.clone());
        Node::new(inode)
    }

    /// Doubles the limit, as far as the spare part allows. Returns whether that made room.
    #[cold]
    fn grow(&mut self) -> bool {
        let take = |spare: usize| (spare > 0).then(|| spare.saturating_sub(self.limit));
        let spare = self
            .spare
            .fetch_update(Ordering::Relaxed, Ordering::Relaxed, take);
        self.limit += spare.unwrap_or(0).min(self.limit);
        self.sweep_at = self.sweep_at.max(self.limit);
        self.inodes.len() < self.sweep_at
    }

    /// Evicts a newcomer that was used only once and is quick to load. A pass over many files then
    /// leaves the rest of the cache alone, and reuses memory that is still in the CPU's cache.
    fn evict_newcomer(&mut self) -> bool {
        // Without a sweep now and then, inodes that nobody wants any more would stay for ever.
        while self.turned_away < 4 * self.limit
            && let Some(ino) = self.newcomers.pop_front()
        {
            let unused = self.inodes.get_mut(&ino).and_then(Arc::get_mut);
            if unused.is_some_and(|inode| {
                let has_version =
                    (inode.view.as_ref()).is_some_and(|view| view.version.is_completed());
                !inode.recent.load(Ordering::Relaxed)
                    && !has_version
                    && inode.state.get_mut().log.pages().len() < 2
            }) {
                self.turned_away += 1;
                return self.inodes.remove(&ino).is_some();
            }
        }
        false
    }

    /// Evicts inodes that have no handle, sparing at first those that were used since last time.
    fn sweep(&mut self) {
        self.turned_away = 0;
        let mut excess = self.inodes.len().saturating_sub(self.limit * 3 / 4);
        for _ in 0..2 {
            self.inodes.retain(|_, inode| {
                let evict = excess > 0
                    && Arc::strong_count(inode) == 1
                    && !inode.recent.swap(false, Ordering::Relaxed);
                excess -= usize::from(evict);
                !evict
            });
        }
        self.sweep_at = self.limit.max(self.inodes.len() * 5 / 4);
    }
}

impl Inode {
    /// The DRAM that evicting it would free. If that cannot be told just now, a lot.
    pub(super) fn dram_bytes(&mut self, platform: &dyn Platform) -> usize {
        let version = self.view.as_ref().and_then(|view| view.version.get());
        match version.filter(|version| Arc::strong_count(version) == 1) {
            Some(version) => (version.state.write_if_idle(platform))
                .map_or(usize::MAX, |state| state.charge.bytes()),
            None => self.state.get_mut().charge.bytes(),
        }
    }
}

impl Volume {
    /// The inode with this number, live or not, or its view in a snapshot.
    #[inline]
    pub fn inode(&self, ino: u64) -> Result<Node> {
        let cached = self.shard(ino).read(self.platform()).get(ino);
        cached.map_or_else(|| self.load(ino), Ok)
    }

    fn load(&self, ino: u64) -> Result<Node> {
        let view = (ino >> INO_BITS != 0).then(|| self.new_view(ino));
        // Until the inode is in the cache, the shard's lock is what keeps others off its log.
        let mut shard = self.shard(ino).write(self.platform());
        if let Some(node) = shard.get(ino) {
            return Ok(node);
        }
        let node = shard.insert(view.unwrap_or_else(|| {
            let state = self.at_inode(ino, |place| self.read_inode_at(ino, place))?;
            Ok(Inode::new(ino, self.mount(), state, None))
        })?);
        drop(shard);
        self.make_room(0);
        Ok(node)
    }

    /// Adds an inode that is about to be written.
    pub fn cache_new(&self, ino: u64, state: State) -> Node {
        let inode = Inode::new(ino, self.mount(), state, None);
        let node = self.shard(ino).write(self.platform()).insert(inode);
        self.make_room(0);
        node
    }

    /// Evicts the `unwanted` among the inodes that nobody holds, for as long as `must`.
    pub fn evict_while(
        &self,
        first_lane: usize,
        must: impl Fn() -> bool,
        unwanted: &dyn Fn(&mut Inode) -> bool,
    ) {
        self.retain_while(first_lane, must, |inode| {
            !Arc::get_mut(inode).is_some_and(unwanted)
        });
    }

    /// Evicts inodes, and drops the indexes of those that are held, for as long as `must`.
    pub(super) fn drop_indexes_while(&self, must: impl Fn() -> bool) {
        let drop_index = |state: &SpreadLock<State>| {
            if let Some(mut state) = state.write_if_idle(self.platform())
                && state.life != Life::Free
                && state.dram_bytes() > INODE_BYTES
            {
                state.drop_index();
            }
        };
        self.retain_while(0, must, |inode| {
            let is_held = Arc::strong_count(inode) > 1;
            if is_held {
                let version = inode.view.as_ref().and_then(|view| view.version.get());
                drop_index(version.map_or(&inode.state, |version| &version.state));
            }
            is_held
        });
    }

    fn retain_while(
        &self,
        first_lane: usize,
        must: impl Fn() -> bool,
        keep: impl Fn(&mut Arc<Inode>) -> bool,
    ) {
        let (before, from_first) = self.lanes.split_at(first_lane);
        for lane in from_first.iter().chain(before).take_while(|_| must()) {
            let inodes = &mut lane.cache.write(self.platform()).inodes;
            inodes.retain(|_, inode| !must() || keep(inode));
            inodes.shrink_to(4 * inodes.len());
        }
    }

    /// What a pass over the cache costs.
    pub fn cache_capacity(&self) -> usize {
        let capacity = |lane: &Lane| lane.cache.read(self.platform()).inodes.capacity();
        self.lanes.iter().map(capacity).sum()
    }

    pub(super) fn evict(&self, ino: u64) {
        self.shard(ino).write(self.platform()).inodes.remove(&ino);
    }

    /// The inodes that somebody has a handle on.
    pub fn inodes_in_use(&self) -> Vec<Arc<Inode>> {
        let mut in_use = Vec::new();
        for lane in &self.lanes {
            let shard = lane.cache.read(self.platform());
            in_use.extend(
                shard
                    .inodes
                    .values()
                    .filter(|inode| inode.handles() > 0)
                    .cloned(),
            );
        }
        in_use
    }

    pub fn cached_inodes(&self) -> usize {
        self.lanes
            .iter()
            .map(|lane| lane.cache.read(self.platform()).inodes.len())
            .sum()
    }

    #[inline]
    fn shard(&self, ino: u64) -> &Lock<Shard> {
        &self.lanes[self.store.geometry.lane_and_index(ino).0].cache
    }
}
