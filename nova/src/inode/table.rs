//! A lane's inode table: runs of pages, which the layout log lists. It starts empty and doubles.

use alloc::vec::Vec;

use crate::format::entry::Body;
use crate::format::inode::{FREE, INODE_SIZE, INODES_PER_PAGE, STATE};
use crate::format::{PAGE, Pair, word};
use crate::limits::PAGE_SIZE;
use crate::space::Priority;
use crate::space::range_set::RangeSet;
use crate::volume::Volume;
use crate::{Error, Result};

/// The most pages added at once: 4,096 inodes.
const MAX_GROWTH: u64 = 128;

pub(crate) struct Table {
    runs: Vec<Run>,
    pages: u64,
    pub free: RangeSet,
    /// For the next inode taken.
    generation: u32,
}

struct Run {
    /// How many pages of the table come before it.
    first_page: u64,
    start: Pair,
}

/// A slot taken for a new inode.
pub(crate) struct FreeSlot {
    pub ino: u64,
    pub place: Pair,
    pub generation: u32,
}

impl Table {
    pub fn new(generation: u32) -> Self {
        Self {
            runs: Vec::new(),
            pages: 0,
            free: RangeSet::default(),
            generation,
        }
    }

    pub fn pages(&self) -> u64 {
        self.pages
    }

    pub fn slots(&self) -> u64 {
        self.pages * INODES_PER_PAGE
    }

    /// Each run's start, and its length in pages.
    pub fn runs(&self) -> impl Iterator<Item = (Pair, u64)> {
        let ends = self
            .runs
            .iter()
            .skip(1)
            .map(|run| run.first_page)
            .chain([self.pages]);
        self.runs
            .iter()
            .zip(ends)
            .map(|(run, end)| (run.start, end - run.first_page))
    }

    pub fn add_run(&mut self, start: Pair, pages: u64) {
        self.runs.push(Run {
            first_page: self.pages,
            start,
        });
        self.pages += pages;
    }

    pub fn place(&self, index: u64) -> Option<Pair> {
        let page = index / INODES_PER_PAGE;
        let run = self.runs[..self.runs.partition_point(|run| run.first_page <= page)].last()?;
        (page < self.pages).then(|| {
            run.start
                .at(index * INODE_SIZE as u64 - run.first_page * PAGE_SIZE)
        })
    }
}

impl Volume {
    pub fn inode_place(&self, ino: u64) -> Result<Pair> {
        let (lane, index) = self.store.geometry.lane_and_index(ino);
        self.lanes[lane]
            .table
            .read(self.platform())
            .place(index)
            .ok_or(Error::Stale)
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

    /// Returns a slot that is free on the media.
    pub fn return_slot(&self, ino: u64) {
        self.evict(ino);
        let (lane, index) = self.store.geometry.lane_and_index(ino);
        self.lanes[lane]
            .table
            .write(self.platform())
            .free
            .insert(index..index + 1);
    }

    fn take_free_slot(&self, lane: usize) -> Option<FreeSlot> {
        let mut table = self.lanes[lane].table.write(self.platform());
        let index = table.free.take_first(1)?.start;
        table.generation = table.generation.wrapping_add(1);
        Some(FreeSlot {
            ino: self.store.geometry.ino(lane, index),
            place: table.place(index)?,
            generation: table.generation,
        })
    }

    fn grow_table(&self, lane: usize) -> Result<()> {
        let (store, table) = (&self.store, &self.lanes[lane].table);
        let mut layout = self.layout.write(self.platform());
        let old_pages = match table.read(self.platform()) {
            grown if !grown.free.is_empty() => return Ok(()),
            full => full.pages,
        };
        let wanted = old_pages
            .clamp(1, MAX_GROWTH)
            .min(store.geometry.max_table_pages() - old_pages);
        if wanted == 0 {
            return Err(Error::NoSpace);
        }
        let (start, pages) = self.space.allocate_pages(store, lane, wanted)?;
        let _window = store.open_window();
        for page in (0..pages).map(|page| start.at(page * PAGE_SIZE)) {
            store.write_copies(page, &free_inodes(page));
        }
        let entry = self.system_entry(Body::Table {
            lane: lane as u32,
            start,
            pages: pages as u32,
        });
        layout
            .append_alone(store, &self.space, Priority::Normal, [entry])
            .inspect_err(|_| self.space.free_pages(store, start, pages))?;
        let mut table = table.write(self.platform());
        table.add_run(start, pages);
        table
            .free
            .insert(old_pages * INODES_PER_PAGE..(old_pages + pages) * INODES_PER_PAGE);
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
