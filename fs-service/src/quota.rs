//! Counts how much of something each process holds, up to a limit.

use hashbrown::HashMap;
use hashbrown::hash_map::Entry;
use runtime::sync::Mutex;

use crate::failure::{Result, require};

/// Enough that two busy processes seldom share a lock.
const SHARDS: usize = 16;

#[derive(Default)]
#[repr(align(64))]
struct Shard(Mutex<HashMap<u64, u32>>);

pub struct Quota {
    limit: u32,
    /// The answer past the limit.
    errno: i32,
    shards: [Shard; SHARDS],
}

impl Quota {
    pub fn new(limit: u32, errno: i32) -> Self {
        Self {
            limit,
            errno,
            shards: Default::default(),
        }
    }

    pub fn take(&self, pid: u64) -> Result<()> {
        let mut shard = self.shards[pid as usize % SHARDS].0.lock();
        let held = shard.entry(pid).or_default();
        require(*held < self.limit, self.errno)?;
        *held += 1;
        Ok(())
    }

    /// Counts one that the process has whatever the limit says.
    pub fn add(&self, pid: u64) {
        *self.shards[pid as usize % SHARDS]
            .0
            .lock()
            .entry(pid)
            .or_default() += 1;
    }

    pub fn is_used_up(&self, pid: u64) -> bool {
        let shard = self.shards[pid as usize % SHARDS].0.lock();
        shard.get(&pid).is_some_and(|&held| held >= self.limit)
    }

    pub fn give_back(&self, pid: u64) {
        let mut shard = self.shards[pid as usize % SHARDS].0.lock();
        if let Entry::Occupied(held) = shard.entry(pid) {
            held.replace_entry_with(|_, held| (held > 1).then(|| held - 1));
        }
    }

    /// How much all processes hold.
    pub fn total(&self) -> u64 {
        let in_shard = |shard: &Shard| shard.0.lock().values().copied().map(u64::from).sum::<u64>();
        self.shards.iter().map(in_shard).sum()
    }
}
