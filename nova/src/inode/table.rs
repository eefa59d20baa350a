//! A lane's inode table: its free slots, and how it grows. It starts empty and doubles, filling
//! its gaps first. `shrink` makes those gaps.

use core::ops::Range;

use super::free_slots::FreeSlots;
use super::runs::{Run, Runs, slots_of};
use crate::budget::Charge;
use crate::format::entry::Body;
use crate::format::geometry::Geometry;
use crate::format::inode::{FREE, INODE_SIZE, INODES_PER_PAGE, STATE};
use crate::format::{PAGE, Pair, word};
use crate::limits::PAGE_SIZE;
use crate::space::Priority;
use crate::space::range_set::RangeSet;
use crate::volume::Volume;
use crate::{Error, Result};

/// The most pages added at once, or left waiting to be given back: 4,096 inodes.
const MAX_STEP: u64 = 128;
/// The lanes' spare pages together take one part in this many of the pool.
const SPARE_SHARE: u64 = 64;

pub(crate) struct Table {
    /// Once mounted, it changes only under the layout log's lock.
    pub runs: Runs,
    pub free: FreeSlots,
    /// The run of the last slot taken, which nearly always has the next.
    filling: Run,
    /// How many empty pages it keeps, so that files which come and go allocate nothing.
    spare: u64,
    /// Pages that became empty beyond the spare ones. Some may be in use again.
    surplus: RangeSet,
    /// For the next inode taken.
    generation: u32,
    charge: Charge,
}

/// A slot taken for a new inode.
pub(crate) struct FreeSlot {
    pub ino: u64,
    pub place: Pair,
    pub generation: u32,
}

impl Table {
    pub fn new(geometry: &Geometry, generation: u32, charge: Charge) -> Self {
        let copies = 1 + u64::from(geometry.replicated());
        let share = (geometry.pool.end - geometry.pool.start) / SPARE_SHARE;
        Self {
            runs: Runs::default(),
            free: FreeSlots::default(),
            filling: Run::default(),
            spare: (share / copies / geometry.lanes() as u64).max(1),
            surplus: RangeSet::default(),
            generation,
            charge,
        }
    }

    /// Charges for the runs, and for the bitmap as if every page had a free slot. So taking and
    /// returning slots need no accounting.
    pub fn recharge(&mut self) {
        let bitmap = self.runs.pages().count() as usize * 2 * size_of::<u32>();
        self.charge.set(self.runs.dram_bytes() + bitmap);
    }

    /// Returns whether it is time to give pages back.
    #[inline]
    fn return_slot(&mut self, index: u64) -> bool {
        let page = index / INODES_PER_PAGE;
        self.free.insert(index) && self.note_empty(page..page + 1)
    }

    fn note_empty(&mut self, pages: Range<u64>) -> bool {
        if self.free.count() / INODES_PER_PAGE <= self.spare {
            return false;
        }
        self.surplus.insert(pages);
        self.is_worth_shrinking()
    }

    fn is_worth_shrinking(&self) -> bool {
        self.surplus.count() >= (self.spare / 4).clamp(1, MAX_STEP)
    }

    /// Works out the surplus after a mount. Returns whether it is time to give pages back.
    pub(super) fn find_surplus(&mut self) -> bool {
        let mut spare = self.spare;
        for empty in self.free.empty_pages(0..self.runs.end()) {
            let kept = spare.min(empty.end - empty.start);
            spare -= kept;
            self.surplus.insert(empty.start + kept..empty.end);
        }
        self.is_worth_shrinking()
    }

    /// The first pages of the surplus that are still empty.
    pub(super) fn next_surplus(&mut self) -> Option<Range<u64>> {
        loop {
            let listed = self.surplus.iter().next()?;
            match self.free.empty_pages(listed.clone()).next() {
                Some(pages) => return Some(pages),
                None => self.surplus.remove(&listed),
            }
        }
    }

    /// Takes out what [`next_surplus`](Self::next_surplus) gave, as [`Runs::remove`] does.
    pub(super) fn remove(&mut self, pages: &Range<u64>, removed: impl FnMut(Run)) -> u64 {
        self.surplus.remove(&(0..pages.end));
        pages.clone().for_each(|page| self.free.remove_page(page));
        self.filling = Run::default();
        let outdated = self.runs.remove(pages, removed);
        self.recharge();
        outdated
    }

    #[inline]
    fn place_to_fill(&mut self, index: u64) -> Option<Pair> {
        self.filling.place(index).or_else(|| {
            self.filling = self.runs.reaching(index / INODES_PER_PAGE)?.clone();
            self.filling.place(index)
        })
    }
}

impl Volume {
    /// Runs `read` on an inode's place. The slot may be free, so only this keeps its blocks from
    /// being put to other use meanwhile.
    pub fn at_inode<T>(&self, ino: u64, read: impl FnOnce(Pair) -> Result<T>) -> Result<T> {
        let (lane, index) = self.store.geometry.lane_and_index(ino);
        let table = self.lanes[lane].table.read(self.platform());
        read(table.runs.place(index).ok_or(Error::Stale)?)
    }

    /// Takes the lowest free slot of `lane`, or of any lane if that one's table cannot grow.
    pub fn take_slot(&self, lane: usize) -> Result<FreeSlot> {
        loop {
            if let Some(slot) = self.take_free_slot(lane) {
                return Ok(slot);
            }
            if let Err(error) = self.grow_table(lane) {
                return (0..self.lanes.len())
                    .find_map(|lane| self.take_free_slot(lane))
                    .ok_or(error);
            }
        }
    }

    /// Returns a slot that is free on the media. The caller must not be in a transaction.
    pub fn return_slot(&self, ino: u64) {
        self.evict(ino);
        let (lane, index) = self.store.geometry.lane_and_index(ino);
        let table = &self.lanes[lane].table;
        if table.write(self.platform()).return_slot(index) {
            self.shrink_table(lane);
        }
    }

    fn take_free_slot(&self, lane: usize) -> Option<FreeSlot> {
        let mut table = self.lanes[lane].table.write(self.platform());
        let index = table.free.take_first()?;
        table.generation = table.generation.wrapping_add(1);
        Some(FreeSlot {
            ino: self.store.geometry.ino(lane, index),
            place: table.place_to_fill(index)?,
            generation: table.generation,
        })
    }

    fn grow_table(&self, lane: usize) -> Result<()> {
        let (store, table) = (&self.store, &self.lanes[lane].table);
        let mut layout = self.layout.write(self.platform());
        let (gap, end, step) = match table.read(self.platform()) {
            grown if grown.free.count() > 0 => return Ok(()),
            full => (
                full.runs.first_gap(store.geometry.max_table_pages()),
                full.runs.end(),
                full.runs.pages().count().clamp(1, full.spare.min(MAX_STEP)),
            ),
        };
        if gap.is_empty() {
            return Err(Error::NoSpace);
        }
        let wanted = step.min(gap.end - gap.start);
        let (start, count) = self.space.allocate_pages(store, lane, wanted)?;
        let _window = store.open_window();
        for page in (0..count).map(|page| start.at(page * PAGE_SIZE)) {
            store.write_copies(page, &free_inodes(page));
        }
        let pages = gap.start..gap.start + count;
        let run = Run { pages, start };
        // A table that has never had a gap stays within version 1 of the format.
        let entry = self.system_entry(match gap.start == end {
            true => Body::Table {
                lane: lane as u32,
                start,
                pages: count as u32,
            },
            false => run.entry(lane),
        });
        layout
            .append_alone(store, &self.space, Priority::Normal, [entry])
            .inspect_err(|_| self.space.free_pages(store, start, count))?;
        let mut table = table.write(self.platform());
        table.free.insert_all(slots_of(&run.pages));
        table.note_empty(run.pages.clone());
        table.runs.insert(run);
        table.recharge();
        Ok(())
    }
}

/// A page of free inodes, for the place `page`.
pub(crate) fn free_inodes(page: Pair) -> [u8; PAGE] {
    let mut bytes = [0; PAGE];
    for at in (STATE as usize..PAGE).step_by(INODE_SIZE) {
        bytes[at..at + 8].copy_from_slice(&word::encode(FREE, page.primary + at as u64));
    }
    bytes
}
