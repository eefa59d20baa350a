//! Walks one log. Unlike a mount it goes on past damage, to find every entry that can be read.

use alloc::vec::Vec;
use core::ops::Range;

use super::problem::{Fault, Owner, Remedy};
use super::reader::{Loaded, Reader};
use crate::Structure;
use crate::format::entry::{Body, Entry};
use crate::format::geometry::{Geometry, SystemLog};
use crate::format::inode::{BIRTH, BIRTH_SIZE, Birth, HEAD, TAIL};
use crate::format::log_page::{ENTRY_SPACE, split_tail};
use crate::format::{Epoch, FIRST_EPOCH, PAGE, Pair};
use crate::limits::PAGE_SIZE;
use crate::media::LINE;
use crate::space::blocks_of;
use crate::space::range_set::RangeSet;

/// The way through a log, and what was met on it.
pub(super) struct Walk<'a> {
    /// Blocks that other metadata has. The log's own are added, so a loop ends at once.
    taken: &'a mut RangeSet,
    /// The log ends before the first entry from these epochs.
    rolled_back: Range<Epoch>,
    /// The newest epoch so far, below which no entry may go.
    pub epoch: Epoch,
    pub pages: Vec<Pair>,
    pub was_cut: bool,
    /// A page that starts with the cut. It is no part of the log, yet replay has to read it.
    pub cut_page: Option<Pair>,
    /// The first thing that could not be used.
    pub damage: Option<(Structure, u64)>,
    /// The lines that hold no entry, each with the epoch before it. `None` after worse damage.
    pub bad_lines: Option<Vec<(Pair, Epoch)>>,
}

impl<'a> Walk<'a> {
    pub fn new(taken: &'a mut RangeSet, rolled_back: Range<Epoch>, epoch: Epoch) -> Self {
        Self {
            taken,
            rolled_back,
            epoch,
            pages: Vec::new(),
            was_cut: false,
            cut_page: None,
            damage: None,
            bad_lines: Some(Vec::new()),
        }
    }

    /// Walks one of the logs that belong to no file, and notes any damage.
    pub fn system_log(
        reader: &mut Reader,
        which: SystemLog,
        taken: &'a mut RangeSet,
        mut visit: impl FnMut(&Entry) -> bool,
    ) -> Self {
        reader.owner = Owner::System(which);
        let place = reader.geometry.system_inode(which);
        let inode = reader.load_copies(place, LINE as usize, Structure::Inode);
        let mut walk = Self::new(taken, 0..0, FIRST_EPOCH);
        walk.run(reader, &inode, 0, &mut |entry, _| visit(entry));
        walk.damage
            .into_iter()
            .for_each(|(what, offset)| reader.note_lost(what, offset));
        walk
    }

    /// Passes each entry of the inode `at` bytes into `inodes` to `visit`, with its offset.
    /// `visit` says whether the entry belongs in this log.
    pub fn run(
        &mut self,
        reader: &mut Reader,
        inodes: &Loaded,
        at: usize,
        visit: &mut dyn FnMut(&Entry, u64) -> bool,
    ) {
        let inode = inodes.place.primary + at as u64;
        let (last_page, used) =
            match reader.commit_word(inodes, at + TAIL as usize, Structure::Inode) {
                Some(0) => return,
                Some(tail) => split_tail(tail),
                None => return self.damaged(Structure::Inode, inode),
            };
        let (mut link, mut next) = (inode + HEAD, reader.link(inodes, at + HEAD as usize));
        while let Some(page) = next.filter(|&page| self.is_untaken(page)) {
            let is_last = page.primary == last_page;
            let loaded = self.page(reader, page, if is_last { used } else { PAGE }, visit);
            if is_last || self.was_cut {
                return;
            }
            (link, next) = (
                page.primary + ENTRY_SPACE as u64,
                reader.link(&loaded, ENTRY_SPACE),
            );
        }
        self.damaged(Structure::LogChain, link);
        // The tail still leads to one copy of the last page, which has the newest entries.
        let last = Pair::single(last_page);
        if reader.geometry.pool_holds(last_page / PAGE_SIZE, 1) && self.is_untaken(last) {
            self.page(reader, last, used, visit);
        }
    }

    pub fn damaged(&mut self, what: Structure, offset: u64) {
        self.damage.get_or_insert((what, offset));
        self.bad_lines = None;
    }

    fn is_untaken(&self, page: Pair) -> bool {
        !blocks_of(page, 1).any(|blocks| self.taken.overlaps(&blocks))
    }

    /// Visits the entries in the first `length` bytes of a page.
    fn page(
        &mut self,
        reader: &mut Reader,
        page: Pair,
        length: usize,
        visit: &mut dyn FnMut(&Entry, u64) -> bool,
    ) -> Loaded {
        let loaded = reader.load_copies(page, length, Structure::LogEntry);
        let (mut at, end) = (0, length.min(ENTRY_SPACE));
        while at < end {
            let offset = page.primary + at as u64;
            let Some(mut entry) = reader.entry(&loaded, at..end) else {
                self.damage.get_or_insert((Structure::LogEntry, offset));
                if let Some(lines) = &mut self.bad_lines {
                    lines.push((page.at(at as u64), self.epoch));
                }
                at += LINE as usize;
                continue;
            };
            if entry.body == Body::End {
                break;
            }
            if self.rolled_back.contains(&entry.epoch) {
                self.was_cut = true;
                break;
            }
            let in_order = entry.epoch >= self.epoch;
            entry.epoch = entry.epoch.max(self.epoch);
            if !(visit(&entry, offset) && in_order) {
                self.damaged(Structure::LogEntry, offset);
            }
            (self.epoch, at) = (entry.epoch, at + entry.size());
        }
        let is_short = at == 0 || (length < PAGE && at < end);
        if is_short && !self.was_cut {
            self.damaged(Structure::LogChain, page.primary + at as u64);
        }
        if at > 0 || !self.was_cut {
            self.take(reader, page);
        } else {
            self.cut_page = Some(page);
        }
        loaded
    }

    fn take(&mut self, reader: &mut Reader, page: Pair) {
        for blocks in blocks_of(page, 1) {
            self.taken.insert(blocks);
        }
        self.pages.push(page);
        let is_checkpoint = reader.owner == Owner::System(SystemLog::Checkpoint);
        reader.check_dead_zone(
            page,
            if is_checkpoint {
                Remedy::Recover
            } else {
                Remedy::Rewrite
            },
        );
    }
}

impl Reader<'_> {
    pub fn check_dead_zone(&mut self, place: Pair, remedy: Remedy) {
        let Pair { primary, replica } = place;
        if place.has_replica() && primary.abs_diff(replica) <= self.geometry.info.dead_zone {
            self.note(Fault::DeadZone { primary, replica }, remedy);
        }
    }

    /// The birth record of the inode `at` bytes into `inodes`.
    pub fn birth(&mut self, inodes: &Loaded, at: usize) -> Option<Birth> {
        self.pick(
            inodes,
            at + BIRTH as usize,
            Structure::Inode,
            |bytes, offset, geometry| {
                Some((
                    Birth::decode(bytes, offset, geometry.replicated())?,
                    BIRTH_SIZE,
                ))
            },
        )
    }

    fn link(&mut self, loaded: &Loaded, at: usize) -> Option<Pair> {
        let primary = self.word(loaded, at, Structure::LogChain)?;
        let replica = self.word(loaded, at + 8, Structure::LogChain)?;
        self.geometry.pair_of_blocks(primary, replica, 1)
    }

    /// The entry at the start of `room`, which it must fit.
    fn entry<'a>(&mut self, page: &'a Loaded, room: Range<usize>) -> Option<Entry<'a>> {
        let decode = |bytes: &'a [u8], offset, geometry: &Geometry| {
            let entry = Entry::decode(&bytes[..room.len()], offset, geometry)?;
            let size = entry.size();
            Some((entry, size))
        };
        self.pick(page, room.start, Structure::LogEntry, decode)
    }
}
