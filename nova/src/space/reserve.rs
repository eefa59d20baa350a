//! What is set aside for a full device: log pages, so that files can be removed from it or written
//! in place, and spare blocks for large writes to pass through.

use alloc::vec::Vec;
use core::ops::Range;

use super::range_set::RangeSet;
use super::{Priority, Space, blocks_of};
use crate::format::Pair;
use crate::format::geometry::Geometry;
use crate::limits::PAGE_SIZE;
use crate::store::Store;
use crate::sync::{AtomicU64, AtomicUsize, Lock, Ordering};

/// Log pages for removals. Loans that reach into them are called in.
const BASE: usize = 24;
/// How many of those only [`Priority::Critical`] may take.
const CRITICAL: usize = 10;
/// One more page for this many blocks of the pool lets logs grow between two cleanings by a fixed
/// share of the most that they can hold.
const BLOCKS_PER_LOAN: u64 = 1024;
const FEWEST_LOANS: u64 = 8;
const MOST_LOANS: u64 = 1024;

/// The most pages of one write that are sure to find spare blocks.
pub(crate) const SPARE_PAGES: u64 = 256;
/// A few more, since a mount may have to make log pages of some.
const SPARE_BLOCKS: u64 = SPARE_PAGES + 32;

pub(super) struct Reserve {
    stock: Lock<Stock>,
    wanted_pages: usize,
    wanted_spare: u64,
    copies: u64,
    /// The log pages in stock, and the blocks that would fill it, to read without its lock.
    pages: AtomicUsize,
    lacking: AtomicU64,
}

#[derive(Default)]
struct Stock {
    /// Already paired, since the last free blocks might all lie within one dead zone.
    pages: Vec<Pair>,
    spare: RangeSet,
}

impl Reserve {
    /// An empty one. Unless `for_writes`, it will hold only what removals need.
    pub fn new(geometry: &Geometry, for_writes: bool) -> Self {
        let loans = (geometry.pool.end - geometry.pool.start) / BLOCKS_PER_LOAN;
        let (loans, wanted_spare) = match for_writes {
            true => (loans.clamp(FEWEST_LOANS, MOST_LOANS), SPARE_BLOCKS),
            false => (0, 0),
        };
        let (wanted_pages, copies) = (BASE + loans as usize, 1 + u64::from(geometry.replicated()));
        Self {
            stock: Lock::default(),
            wanted_pages,
            wanted_spare,
            copies,
            pages: AtomicUsize::new(0),
            lacking: AtomicU64::new(wanted_pages as u64 * copies + wanted_spare),
        }
    }

    /// How many blocks it would take to fill it.
    #[inline]
    pub fn lacking(&self) -> u64 {
        self.lacking.load(Ordering::Relaxed)
    }

    fn pages(&self) -> usize {
        self.pages.load(Ordering::Relaxed)
    }

    pub fn take_page(&self, store: &Store, priority: Priority) -> Option<Pair> {
        let untouchable = match priority {
            Priority::Normal => return None,
            Priority::Removal => CRITICAL,
            Priority::Critical => 0,
        };
        self.change(store, |Stock { pages, .. }| {
            (pages.len() > untouchable).then(|| pages.pop())?
        })
    }

    /// Returns whether the page was wanted.
    pub fn add_page(&self, store: &Store, page: Pair) -> bool {
        self.change(store, |Stock { pages, .. }| {
            (pages.len() < self.wanted_pages).then(|| pages.push(page))
        })
        .is_some()
    }

    /// Returns the blocks that were not wanted.
    fn add_spare(&self, store: &Store, blocks: Range<u64>) -> Range<u64> {
        self.change(store, |Stock { spare, .. }| {
            let end = blocks
                .end
                .min(blocks.start + self.wanted_spare - spare.count());
            spare.insert(blocks.start..end);
            end..blocks.end
        })
    }

    /// Gives up a block. Returns the log page that it was part of, if any.
    pub fn withdraw(&self, store: &Store, block: u64) -> Option<Pair> {
        let is_hit = |page: &mut Pair| page.copies().any(|offset| offset / PAGE_SIZE == block);
        self.change(store, |Stock { pages, spare }| {
            spare.remove(&(block..block + 1));
            pages.extract_if(.., is_hit).next()
        })
    }

    pub fn blocks(&self, store: &Store) -> RangeSet {
        let (stock, mut all) = (self.stock.read(store.platform()), RangeSet::default());
        let pages = stock.pages.iter().flat_map(|&page| blocks_of(page, 1));
        for blocks in pages.chain(stock.spare.iter()) {
            all.insert(blocks);
        }
        all
    }

    fn change<T>(&self, store: &Store, change: impl FnOnce(&mut Stock) -> T) -> T {
        let mut stock = self.stock.write(store.platform());
        let result = change(&mut stock);
        let pages = (self.wanted_pages - stock.pages.len()) as u64;
        let lacking = pages * self.copies + self.wanted_spare - stock.spare.count();
        self.pages.store(stock.pages.len(), Ordering::Relaxed);
        self.lacking.store(lacking, Ordering::Relaxed);
        result
    }
}

impl Space {
    /// Whether the reserve is less than full.
    #[inline]
    pub fn is_short(&self) -> bool {
        self.reserve.lacking() != 0
    }

    /// The same, once it has had what is free.
    #[inline]
    pub fn stays_short(&self, store: &Store) -> bool {
        self.is_short() && {
            self.refill(store);
            self.is_short()
        }
    }

    /// Whether logs have taken pages that are meant for removals.
    pub fn is_overdrawn(&self) -> bool {
        self.reserve.pages() < BASE
    }

    /// Whether removals are about to run out of reserve.
    pub fn is_desperate(&self) -> bool {
        self.reserve.pages() <= (BASE + CRITICAL) / 2
    }

    /// The spare blocks. They stay in the reserve, so their users must take turns.
    pub fn spare(&self, store: &Store) -> Vec<Range<u64>> {
        let stock = self.reserve.stock.read(store.platform());
        stock.spare.iter().collect()
    }

    #[inline]
    pub fn refill_reserve(&self, store: &Store) {
        if self.is_short() {
            self.refill(store);
        }
    }

    /// Log pages come back when logs are cleaned, so most of them wait for the spare blocks.
    #[cold]
    fn refill(&self, store: &Store) {
        let reserve = &self.reserve;
        let add_pages_up_to = |count| {
            while reserve.pages() < count
                && let Ok((page, _)) = self.take_pages(store, 0, 1)
            {
                if !reserve.add_page(store, page) {
                    self.free_pages(store, page, 1);
                }
            }
        };
        let spare = || reserve.stock.read(store.platform()).spare.count();
        add_pages_up_to(BASE);
        while let missing @ 1.. = reserve.wanted_spare - spare()
            && let Some(blocks) = self.take_run(store, 0, missing)
        {
            self.free(store, reserve.add_spare(store, blocks));
        }
        add_pages_up_to(reserve.wanted_pages);
    }
}
