//! Keeping within the budget of DRAM: first by dropping what a log can give back, and then by
//! refusing what would make an index grow.

use core::sync::atomic::Ordering;

use super::Inode;
use super::state::State;
use crate::budget::{Charge, Share};
use crate::format::entry::{Body, Entry};
use crate::volume::Volume;
use crate::{Error, Result};

impl Volume {
    /// Sheds if that is due, after `grown` has grown. The caller may hold any lock but a shard's
    /// and those that come after it.
    #[inline]
    pub fn make_room(&self, grown: usize) {
        if self.budget.used() > self.budget.next_look.load(Ordering::Relaxed) {
            self.shed(grown);
        }
    }

    /// Charges for memory that a task under way has taken, and fails if the budget lacks it.
    pub fn afford(&self, charge: &mut Charge, bytes: usize) -> Result<()> {
        charge.set(bytes);
        self.make_room(bytes);
        self.check_under(Share::ALL, bytes)
    }

    pub(super) fn charge_for_loading(&self, state: &mut State) -> Result<()> {
        self.squeeze(state);
        let bytes = state.dram_bytes();
        self.afford(&mut state.charge, bytes).or_else(|_| {
            // The file must load to be removed, and the next recovery can do without these.
            self.snapshots.forget_manifests(self.platform());
            self.check_under(Share::ALL, bytes)
        })
    }

    /// Refuses entries that would add to a file's index, if there is no room for that.
    #[inline]
    pub fn check_room_for(&self, state: &mut State, entries: &[Entry]) -> Result<()> {
        let is_large = state.charge.bytes() > self.budget.bytes(Share::STEP);
        if (is_large || self.budget.is_over(Share::GROWTH)) && entries.iter().any(adds_to_index) {
            return self.check_may_grow(state);
        }
        Ok(())
    }

    #[cold]
    pub fn check_may_grow(&self, state: &mut State) -> Result<()> {
        let (budget, needed) = (&self.budget, state.file.needed_bytes());
        if needed > budget.bytes(Share::ONE_INDEX) {
            return Err(Error::NoMemory);
        }
        self.squeeze(state);
        if needed > budget.bytes(Share::STEP) && budget.is_short.load(Ordering::Relaxed) {
            if self.platform().is_short_of_memory() {
                return Err(Error::NoMemory);
            }
            budget.is_short.store(false, Ordering::Relaxed);
        }
        self.check_under(Share::GROWTH, needed)
    }

    pub fn check_under(&self, share: Share, grown: usize) -> Result<()> {
        if self.budget.is_over(share) {
            self.shed(grown);
        }
        match self.budget.is_over(share) {
            true => Err(Error::NoMemory),
            false => Ok(()),
        }
    }

    /// Drops an index of extents that is too large to be in DRAM twice.
    pub fn make_way_for_replay(&self, inode: &Inode) {
        let limit = self.budget.bytes(Share::ONE_INDEX);
        let is_too_large = |state: &State| state.file.extents.dram_bytes() > limit / 2;
        if is_too_large(&inode.state.read(self.platform())) {
            let mut state = inode.state.write(self.platform());
            if is_too_large(&state) {
                state.drop_index();
            }
        }
    }

    /// A directory near its limit cannot wait until half of its index is gaps.
    fn squeeze(&self, state: &mut State) {
        if state.charge.bytes() > self.budget.bytes(Share::ONE_INDEX)
            && let Some(directory) = &mut state.file.directory
        {
            directory.squeeze();
            state.recharge();
        }
    }

    #[cold]
    fn shed(&self, grown: usize) {
        let (budget, platform) = (&self.budget, self.platform());
        let mut first_lane = budget.shedding.write(platform);
        *first_lane = (*first_lane + 1) % self.lanes.len();
        let (step, is_short) = (budget.bytes(Share::STEP), platform.is_short_of_memory());
        if is_short || budget.is_over(Share::CACHE) {
            // A heap can give a large index only whole pages, which a few evictions would not free.
            let empties_cache = is_short || grown > step;
            let goal = budget.bytes(Share::CACHE_GOAL);
            let evict = |goal, unwanted: &dyn Fn(&mut Inode) -> bool| {
                self.evict_while(*first_lane, || budget.used() > goal, unwanted);
            };
            evict(goal, &|inode| !inode.recent.swap(false, Ordering::Relaxed));
            evict(if empties_cache { 0 } else { goal }, &|inode| {
                inode.dram_bytes(platform) <= step
            });
            let must_drop_indexes = budget.is_over(Share::INDEXES);
            if must_drop_indexes {
                self.drop_indexes_while(|| budget.used() + step > budget.bytes(Share::INDEXES));
            }
            if empties_cache || must_drop_indexes {
                platform.release_memory();
            }
        }
        let is_still_short = is_short && platform.is_short_of_memory();
        budget.is_short.store(is_still_short, Ordering::Relaxed);
        (budget.next_look).store(budget.used() + step, Ordering::Relaxed);
    }

    /// Drops all that can be read again.
    pub fn shed_everything(&self) {
        self.drop_indexes_while(|| true);
        // Views hold on to their live inodes, which can go only afterwards.
        (0..2).for_each(|_| self.evict_while(0, || true, &|_| true));
    }
}

fn adds_to_index(entry: &Entry) -> bool {
    match &entry.body {
        Body::Extent { blocks, .. } => blocks.is_some(),
        Body::Name { child, .. } => child.is_some(),
        Body::Value { .. } => true,
        _ => false,
    }
}
