//! The allocator. It lives in DRAM: unmount saves it, and recovery works it out from the logs.
//!
//! Each lane allocates from its own part of the pool, and from the others' when that runs out.
//! A reserve lets files on a full device be removed, and written in the blocks that they have.

mod pool;
pub(crate) mod range_set;
mod reserve;

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::ops::Range;

use crate::budget::{Budget, Share};
use crate::format::geometry::Geometry;
use crate::format::{HUGE_BLOCKS, Pair};
use crate::limits::PAGE_SIZE;
use crate::store::Store;
use crate::sync::{Lock, Padded};
use crate::{Error, Result};
use pool::{Place, Pool};
use reserve::Reserve;
pub(crate) use reserve::SPARE_PAGES;

/// How far into the reserve an operation may reach for log pages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Priority {
    /// Not at all.
    Normal,
    /// Most of the way: the operation may free space, or only borrows (see `loans`).
    Removal,
    /// All the way: log cleaning, snapshot deletion and unmount, which must always work.
    Critical,
}

pub(crate) struct Space {
    pools: Box<[Padded<Lock<Pool>>]>,
    reserve: Reserve,
}

/// The blocks of each copy of `count` metadata pages.
pub(crate) fn blocks_of(pages: Pair, count: u64) -> impl Iterator<Item = Range<u64>> {
    pages
        .copies()
        .map(move |offset| offset / PAGE_SIZE..offset / PAGE_SIZE + count)
}

impl Space {
    /// An allocator with nothing free. Unless `for_writes`, its reserve is only for removals.
    pub fn new(geometry: &Geometry, budget: &Budget, for_writes: bool) -> Self {
        let dram_limit = budget.bytes(Share::FREE_LISTS) / geometry.lanes();
        let pool = |lane| Padded(Lock::new(Pool::new(budget.charge(lane), dram_limit)));
        Self {
            pools: (0..geometry.lanes()).map(pool).collect(),
            reserve: Reserve::new(geometry, for_writes),
        }
    }

    /// Allocates between one and `most` consecutive blocks for data. Asking for 2 MiB or more
    /// gets whole aligned chunks, while there are any.
    #[inline]
    pub fn allocate(&self, store: &Store, lane: usize, most: u64) -> Result<Range<u64>> {
        self.refill_reserve(store);
        let blocks = match most {
            1 => self.search(store, lane, |pool| pool.take_low(1)),
            ..HUGE_BLOCKS => self.take_run(store, lane, most),
            _ => self
                .search(store, lane, |pool| pool.take_chunks(most))
                .or_else(|| self.take_run(store, lane, most)),
        };
        self.provisioned(store, blocks)
    }

    /// A lane that has only short gaps left goes round the lanes of its node. If it used each gap
    /// as it came, none would last long enough to join its neighbour, and runs would only shrink.
    fn take_run(&self, store: &Store, lane: usize, most: u64) -> Option<Range<u64>> {
        let pool = |lane: usize| self.pools[lane].write(store.platform());
        let take = |lane, accepted| pool(lane).take_run(most, accepted);
        take(lane, Place::Long).or_else(|| {
            let last = pool(lane).lender.unwrap_or(lane);
            take(last, Place::Next).or_else(|| {
                let next = store.lanes.next_near(last);
                pool(lane).lender = Some(next);
                take(next, Place::Any)
                    .or_else(|| self.search(store, lane, |pool| pool.take_run(most, Place::Any)))
            })
        })
    }

    /// Allocates between one and `most` consecutive pages for metadata, in each copy.
    pub fn allocate_pages(&self, store: &Store, lane: usize, most: u64) -> Result<(Pair, u64)> {
        self.refill_reserve(store);
        self.take_pages(store, lane, most)
    }

    pub fn allocate_log_page(
        &self,
        store: &Store,
        lane: usize,
        priority: Priority,
    ) -> Result<Pair> {
        self.allocate_pages(store, lane, 1)
            .map(|(page, _)| page)
            .or_else(|error| self.reserve.take_page(store, priority).ok_or(error))
    }

    pub fn free(&self, store: &Store, mut blocks: Range<u64>) {
        for bad in store.bad_blocks_in(&blocks) {
            self.free_good(store, blocks.start..bad);
            blocks.start = bad + 1;
        }
        self.free_good(store, blocks);
    }

    pub fn free_pages(&self, store: &Store, pages: Pair, count: u64) {
        blocks_of(pages, count).for_each(|blocks| self.free(store, blocks));
    }

    pub fn free_log_page(&self, store: &Store, page: Pair) {
        let good = || blocks_of(page, 1).all(|blocks| store.bad_blocks_in(&blocks).is_empty());
        if !(self.is_short() && good() && self.reserve.add_page(store, page)) {
            self.free_pages(store, page, 1);
        }
    }

    /// Takes a block that has gone bad out of use, if it is free.
    pub fn withdraw(&self, store: &Store, block: u64) {
        self.pools[store.lanes.owner(block).0]
            .write(store.platform())
            .remove(block);
        if let Some(page) = self.reserve.withdraw(store, block) {
            self.free_pages(store, page, 1);
        }
    }

    /// Free blocks, less what it would take to fill the reserve.
    pub fn available(&self, store: &Store) -> u64 {
        let free: u64 = self
            .pools
            .iter()
            .map(|pool| pool.read(store.platform()).count())
            .sum();
        free.saturating_sub(self.reserve.lacking())
    }

    /// Whether `count` blocks are [`available`](Self::available). Other lanes are disturbed only
    /// if `lane` cannot tell alone.
    pub fn has_room(&self, store: &Store, lane: usize, count: u64) -> bool {
        let own = self.pools[lane].read(store.platform()).count();
        own >= count + self.reserve.lacking() || self.available(store) >= count
    }

    /// Every free block, the reserve included. `None` if the lists fail their checksum.
    pub fn free_ranges(&self, store: &Store) -> Option<Vec<Range<u64>>> {
        let mut ranges = Vec::new();
        for pool in &self.pools {
            let pool = pool.read(store.platform());
            pool.is_intact().then(|| ranges.extend(pool.ranges()))?;
        }
        ranges.extend(self.reserve.blocks(store).iter());
        Some(ranges)
    }

    /// The two-way allocation: a primary from the low end, its replica beyond the dead zone.
    fn take_pages(&self, store: &Store, lane: usize, most: u64) -> Result<(Pair, u64)> {
        let primary =
            self.provisioned(store, self.search(store, lane, |pool| pool.take_low(most)))?;
        let count = primary.end - primary.start;
        if !store.geometry.replicated() {
            return Ok((Pair::single(primary.start * PAGE_SIZE), count));
        }
        let gap = store.geometry.info.dead_zone / PAGE_SIZE + 1;
        let replica = self.search(store, lane, |pool| pool.take_far(primary.start, gap, count));
        let replica = self
            .provisioned(store, replica)
            .inspect_err(|_| self.free(store, primary.clone()))?;
        let count = replica.end - replica.start;
        self.free(store, primary.start + count..primary.end);
        Ok((
            Pair {
                primary: primary.start * PAGE_SIZE,
                replica: replica.start * PAGE_SIZE,
            },
            count,
        ))
    }

    /// Tries `lane`'s pool, then each of the others.
    #[inline]
    fn search(
        &self,
        store: &Store,
        lane: usize,
        take: impl Fn(&mut Pool) -> Option<Range<u64>>,
    ) -> Option<Range<u64>> {
        let take_from = |lane: usize| take(&mut self.pools[lane].write(store.platform()));
        take_from(lane).or_else(|| store.lanes.others(lane).find_map(take_from))
    }

    #[inline]
    fn provisioned(&self, store: &Store, blocks: Option<Range<u64>>) -> Result<Range<u64>> {
        let blocks = blocks.ok_or(Error::NoSpace)?;
        store
            .provision(&blocks)
            .inspect_err(|_| self.free(store, blocks.clone()))?;
        Ok(blocks)
    }

    fn free_good(&self, store: &Store, mut blocks: Range<u64>) {
        while !blocks.is_empty() {
            let (lane, lane_end) = store.lanes.owner(blocks.start);
            let end = blocks.end.min(lane_end);
            self.pools[lane]
                .write(store.platform())
                .insert(blocks.start..end);
            blocks.start = end;
        }
    }
}
