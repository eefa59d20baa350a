//! Where everything is, computed from the superblock alone.
//!
//! ```text
//! | superblock | system inodes | journals | checksums | parity | pool ...
//!                  ... pool | checksums' | journals' | system inodes' | superblock' |
//! ```
//!
//! The pool holds inode tables, logs and data. It lies between the two copies of everything else,
//! so one stray write cannot reach both.

use core::ops::Range;

use super::inode::{INODE_SIZE, INODES_PER_PAGE};
use super::journal::JOURNAL_SIZE;
use super::{Pair, SNAPSHOTS_INO};
use crate::checksum::{CHECKSUMS_SIZE, STRIP};
use crate::limits::{MAX_IMAGE_SIZE, MAX_LANES, MIN_IMAGE_SIZE, PAGE_SIZE};
use crate::{Error, ImageInfo, Protection, Result};

/// The logs that belong to no file. Each has the words of an inode, in the system block.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum SystemLog {
    /// Inode tables and bad blocks.
    Layout,
    Snapshots,
    /// What unmount saved. Empty while mounted, and so after a crash.
    Checkpoint,
}

impl SystemLog {
    pub const ALL: [Self; 3] = [Self::Layout, Self::Snapshots, Self::Checkpoint];
}

/// What the address of a byte says about it.
pub(crate) enum Region {
    Journals,
    /// The checksums and parity of data.
    Redundancy,
    Other,
}

#[derive(Clone, Debug)]
pub(crate) struct Geometry {
    pub info: ImageInfo,
    /// The blocks that can be allocated.
    pub pool: Range<u64>,
    checksums: Pair,
    parity: u64,
}

const JOURNAL_BLOCKS: u64 = JOURNAL_SIZE / PAGE_SIZE;

impl Geometry {
    pub fn new(info: ImageInfo) -> Result<Self> {
        if !(MIN_IMAGE_SIZE..=MAX_IMAGE_SIZE).contains(&info.size) {
            return Err(Error::ImageSize(info.size));
        }
        if !(1..=MAX_LANES).contains(&info.lanes) {
            return Err(Error::Invalid("an image has between 1 and 256 lanes"));
        }
        if info.dead_zone > info.size / 8 {
            return Err(Error::Invalid(
                "the dead zone can be at most an eighth of the image",
            ));
        }
        let front = 2 + u64::from(info.lanes) * JOURNAL_BLOCKS;
        let back = if info.protection == Protection::None {
            1
        } else {
            front
        };
        let mut pool = front..info.size / PAGE_SIZE - back;
        let (mut checksums, mut parity) = (Pair::default(), 0);
        if info.protection == Protection::Full {
            // Three blocks are held back because each of the three regions rounds up.
            let per_page = PAGE_SIZE + 2 * CHECKSUMS_SIZE as u64 + STRIP as u64;
            let pages = (pool.end - pool.start - 3) * PAGE_SIZE / per_page;
            let parity_block = front + (pages * CHECKSUMS_SIZE as u64).div_ceil(PAGE_SIZE);
            let start = parity_block + (pages * STRIP as u64).div_ceil(PAGE_SIZE);
            pool = start..start + pages;
            checksums = Pair {
                primary: front * PAGE_SIZE,
                replica: pool.end * PAGE_SIZE,
            };
            parity = parity_block * PAGE_SIZE;
        }
        Ok(Self {
            info,
            pool,
            checksums,
            parity,
        })
    }

    /// Whether metadata has a second copy and checksums.
    pub fn replicated(&self) -> bool {
        self.info.protection != Protection::None
    }

    /// Whether data has checksums and parity.
    pub fn protects_data(&self) -> bool {
        self.info.protection == Protection::Full
    }

    pub fn lanes(&self) -> usize {
        self.info.lanes as usize
    }

    /// The superblock has two copies in every mode.
    pub fn superblock(&self) -> Pair {
        Pair {
            primary: 0,
            replica: self.info.size - PAGE_SIZE,
        }
    }

    pub fn system_inode(&self, log: SystemLog) -> Pair {
        self.mirrored(PAGE_SIZE, PAGE_SIZE)
            .at(log as u64 * INODE_SIZE as u64)
    }

    pub fn journal(&self, lane: usize) -> Pair {
        self.mirrored(2 * PAGE_SIZE + lane as u64 * JOURNAL_SIZE, JOURNAL_SIZE)
    }

    /// A region near the start, with its replica as far from the end.
    fn mirrored(&self, primary: u64, length: u64) -> Pair {
        let replica = if self.replicated() {
            self.info.size - primary - length
        } else {
            0
        };
        Pair { primary, replica }
    }

    pub fn checksums(&self, block: u64) -> Pair {
        self.checksums
            .at((block - self.pool.start) * CHECKSUMS_SIZE as u64)
    }

    pub fn parity(&self, block: u64) -> u64 {
        self.parity + (block - self.pool.start) * STRIP as u64
    }

    /// The block whose data, checksums or parity lie at byte `offset`. A line of checksums
    /// serves two blocks.
    pub fn block_served_at(&self, offset: u64) -> Option<u64> {
        let pages = self.pool.end - self.pool.start;
        let within = |start: u64, each: usize| {
            let index = offset.checked_sub(start)? / each as u64;
            (start != 0 && index < pages).then_some(self.pool.start + index)
        };
        within(self.pool.start * PAGE_SIZE, super::PAGE)
            .or_else(|| within(self.parity, STRIP))
            .or_else(|| {
                self.checksums
                    .copies()
                    .find_map(|start| within(start, CHECKSUMS_SIZE))
            })
    }

    pub fn region_at(&self, offset: u64) -> Region {
        if self.pool.contains(&(offset / PAGE_SIZE)) {
            return Region::Other;
        }
        // What follows the pool mirrors what precedes it.
        let from_edge = match offset / PAGE_SIZE < self.pool.start {
            true => offset,
            false => self.info.size.saturating_sub(offset + 1),
        };
        match from_edge.checked_sub(self.journal(0).primary) {
            None => Region::Other,
            Some(within) if within < self.lanes() as u64 * JOURNAL_SIZE => Region::Journals,
            Some(_) => Region::Redundancy,
        }
    }

    pub fn pool_holds(&self, block: u64, count: u64) -> bool {
        self.pool.contains(&block) && count <= self.pool.end - block
    }

    /// The metadata pages that start at these blocks, if all are in the pool.
    pub fn pair_of_blocks(&self, primary: u64, replica: u64, count: u64) -> Option<Pair> {
        let replica_fits = match self.replicated() {
            true => self.pool_holds(replica, count) && primary.abs_diff(replica) >= count,
            false => replica == 0,
        };
        (self.pool_holds(primary, count) && replica_fits).then(|| Pair {
            primary: primary * PAGE_SIZE,
            replica: replica * PAGE_SIZE,
        })
    }

    /// Inode numbers go round the lanes, so that each lane's table can grow alone.
    pub fn ino(&self, lane: usize, index: u64) -> u64 {
        index * u64::from(self.info.lanes) + lane as u64 + 1
    }

    /// The lane of an inode, and its index in that lane's table.
    pub fn lane_and_index(&self, ino: u64) -> (usize, u64) {
        let (position, lanes) = (ino.wrapping_sub(1), u64::from(self.info.lanes));
        ((position % lanes) as usize, position / lanes)
    }

    /// The most pages that one lane's table can have before inode numbers run out.
    pub fn max_table_pages(&self) -> u64 {
        (SNAPSHOTS_INO - 1) / u64::from(self.info.lanes) / INODES_PER_PAGE
    }
}
