//! The inodes that are in DRAM, in one shard for each lane. Indexes are built on first use, and
//! dropped again once a shard is over its limit.

use alloc::collections::VecDeque;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::sync::atomic::Ordering;

use hashbrown::HashMap;

use super::neighbourly::Neighbourly;
use super::state::{Replay, State};
use super::{Inode, Node};
use crate::format::INO_BITS;
use crate::sync::{AtomicUsize, Lock};
use crate::volume::Volume;
use crate::{Error, Result};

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
                !inode.recent.load(Ordering::Relaxed) && inode.state.get_mut().log.pages().len() < 2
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

impl Volume {
    /// The inode with this number, live or not, or its view in a snapshot.
    #[inline]
    pub fn inode(&self, ino: u64) -> Result<Node> {
        let cached = self.shard(ino).read(self.platform()).get(ino);
        cached.map_or_else(|| self.load(ino), Ok)
    }

    fn load(&self, ino: u64) -> Result<Node> {
        if ino >> INO_BITS != 0 {
            let view = self.load_view(ino)?;
            let mut shard = self.shard(ino).write(self.platform());
            return Ok(shard.get(ino).unwrap_or_else(|| shard.insert(view)));
        }
        // Until the inode is in the cache, the shard's lock is what keeps others off its log.
        let mut shard = self.shard(ino).write(self.platform());
        if let Some(node) = shard.get(ino) {
            return Ok(node);
        }
        let replay = Replay {
            skip: 0..0,
            names: Some(self.name_hash),
        };
        let state = State::load(&self.store, self.inode_place(ino)?, &replay, |_, _| {})?;
        Ok(shard.insert(Inode::new(
            ino,
            self.mount(),
            state.ok_or(Error::Stale)?,
            None,
        )))
    }

    /// Adds an inode that is about to be written.
    pub fn cache_new(&self, ino: u64, state: State) -> Node {
        let inode = Inode::new(ino, self.mount(), state, None);
        self.shard(ino).write(self.platform()).insert(inode)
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
