//! One pass over an image: the system logs, then every inode, then the checks that need them all.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec;
use alloc::vec::Vec;
use core::ops::Range;

use super::Depth;
use super::history::{Contents, File, History, Snapshot, View, view_of};
use super::log::Walk;
use super::problem::{Fault, Owner, Remedy};
use super::reader::{Loaded, Reader};
use crate::format::entry::{Body, Entry};
use crate::format::geometry::SystemLog;
use crate::format::inode::{BIRTH, Birth, FREE, IN_USE, INODE_SIZE, INODES_PER_PAGE, STATE};
use crate::format::{Epoch, FIRST_EPOCH, PAGE, Pair, ROOT_INO};
use crate::inode::runs::Runs;
use crate::space::blocks_of;
use crate::space::range_set::RangeSet;
use crate::{Features, FileKind, Media, Result, Structure};

pub(super) type Progress<'a> = &'a mut dyn FnMut(u64, u64);

/// All that is known of an image.
pub(super) struct Scan<'m> {
    pub reader: Reader<'m>,
    /// For each lane, the pages of its inode table.
    pub tables: Vec<Table>,
    /// For each, whether its data is lost.
    pub bad_blocks: BTreeMap<u64, bool>,
    pub system_pages: BTreeMap<SystemLog, Vec<Pair>>,
    pub snapshots: Vec<Snapshot>,
    pub rolled_back: Range<Epoch>,
    /// The newest that anything mentions.
    pub epoch: Epoch,
    pub files: BTreeMap<u64, File>,
    pub contents: Contents,
    /// The blocks that have an owner.
    pub taken: RangeSet,
    pub rollback_is_unfinished: bool,
    /// Pages without an owner that recovery must read to finish the rollback.
    pub cut_pages: Vec<Pair>,
}

#[derive(Default)]
pub(super) struct Table {
    pub runs: Runs,
    pub free: RangeSet,
}

impl<'m> Scan<'m> {
    pub fn of(media: &'m dyn Media, depth: Depth, progress: Progress) -> Result<Self> {
        let mut scan = Self::begin(media)?;
        scan.read_snapshots();
        scan.read_inodes(progress);
        scan.claim_data();
        scan.check_tree();
        scan.check_checkpoint();
        if depth == Depth::Data {
            scan.verify_data(progress);
        }
        Ok(scan)
    }

    /// Reads just enough to find inodes.
    pub fn begin(media: &'m dyn Media) -> Result<Self> {
        let reader = Reader::open(media)?;
        let mut scan = Self {
            tables: (0..reader.geometry.lanes())
                .map(|_| Table::default())
                .collect(),
            reader,
            bad_blocks: BTreeMap::new(),
            system_pages: BTreeMap::new(),
            snapshots: Vec::new(),
            rolled_back: 0..0,
            epoch: FIRST_EPOCH,
            files: BTreeMap::new(),
            contents: Contents::default(),
            taken: RangeSet::default(),
            rollback_is_unfinished: false,
            cut_pages: Vec::new(),
        };
        scan.read_layout();
        Ok(scan)
    }

    pub fn live(&self) -> View {
        self.snapshots.len()
    }

    pub fn place_of(&self, ino: u64) -> Option<Pair> {
        let (lane, index) = self.reader.geometry.lane_and_index(ino);
        self.tables[lane].runs.place(index)
    }

    pub fn table_pages(&self) -> u64 {
        let pages_in = |table: &Table| table.runs.pages().count();
        self.tables.iter().map(pages_in).sum()
    }

    fn read_system_log(&mut self, which: SystemLog, visit: impl FnMut(&Entry) -> bool) {
        let walk = Walk::system_log(&mut self.reader, which, &mut self.taken, visit);
        self.epoch = self.epoch.max(walk.epoch);
        self.system_pages.insert(which, walk.pages);
    }

    fn read_layout(&mut self) {
        let (mut tables, mut bad_blocks) = (core::mem::take(&mut self.tables), BTreeMap::new());
        let (limit, mut is_sparse) = (self.reader.geometry.max_table_pages(), false);
        self.read_system_log(SystemLog::Layout, |Entry { body, .. }| {
            if let Body::BadBlock { block, lost } = *body {
                *bad_blocks.entry(block).or_default() |= lost;
                return true;
            }
            is_sparse |= matches!(body, Body::TableAt { .. } | Body::DropTable { .. });
            body.lane()
                .is_some_and(|lane| tables[lane].runs.apply(body, limit).is_some())
        });
        (self.tables, self.bad_blocks) = (tables, bad_blocks);
        if is_sparse {
            self.reader.expect_feature(Features::SPARSE_TABLES);
        }
        for table in &mut self.tables {
            for run in core::mem::take(&mut table.runs).iter() {
                let blocks = || blocks_of(run.start, run.length());
                if blocks().any(|blocks| self.taken.overlaps(&blocks)) {
                    self.reader
                        .note_lost(Structure::InodeTable, run.start.primary);
                    continue;
                }
                blocks().for_each(|blocks| _ = self.taken.insert(blocks));
                self.reader.check_dead_zone(run.start, Remedy::None);
                table.runs.insert(run.clone());
            }
        }
        if self.place_of(ROOT_INO).is_none() {
            let layout = self.reader.geometry.system_inode(SystemLog::Layout);
            self.reader.note_lost(Structure::InodeTable, layout.primary);
        }
    }

    fn read_snapshots(&mut self) {
        let (mut by_id, mut rolled_back, mut clash) = (BTreeMap::new(), 0..0, false);
        self.read_system_log(SystemLog::Snapshots, |entry| {
            match entry.body {
                Body::Snapshot { id, name } => {
                    let snapshot = Snapshot {
                        id,
                        name: name.into(),
                        taken: entry.time,
                    };
                    clash |= by_id.insert(id, snapshot).is_some();
                }
                Body::DropSnapshots { ref ids, rollback } => {
                    by_id.extract_if(ids.clone(), |_, _| true).for_each(drop);
                    rolled_back = if rollback {
                        ids.clone()
                    } else {
                        rolled_back.clone()
                    };
                }
                ref other => return *other == Body::Stamp,
            }
            true
        });
        // Of two with one name, the older is what is left of a deletion whose entry is lost.
        let mut names = BTreeSet::new();
        for snapshot in by_id.into_values().rev() {
            let is_unique = names.insert(snapshot.name.clone());
            self.snapshots.extend(is_unique.then_some(snapshot));
            clash |= !is_unique;
        }
        self.snapshots.reverse();
        self.rolled_back = rolled_back;
        if clash {
            self.reader.note(Fault::DuplicateSnapshot, Remedy::Rewrite);
        }
    }

    fn read_inodes(&mut self, progress: Progress) {
        let (mut done, total) = (0, self.table_pages());
        let mut doubtful = vec![];
        for lane in 0..self.tables.len() {
            let pages: Vec<_> = self.tables[lane].runs.pages().iter().collect();
            for page in pages.into_iter().flatten() {
                self.read_table_page(lane, page * INODES_PER_PAGE, &mut doubtful);
                done += 1;
                progress(done, total);
            }
        }
        // These may be free, with links to log pages that others now have, so they choose last.
        for (ino, place) in doubtful {
            self.reader.owner = Owner::File(ino);
            let inode = self.reader.load_copies(place, INODE_SIZE, Structure::Inode);
            self.read_file(ino, &inode, 0, false);
        }
    }

    fn read_table_page(&mut self, lane: usize, first: u64, doubtful: &mut Vec<(u64, Pair)>) {
        let Some(place) = self.tables[lane].runs.place(first) else {
            return;
        };
        self.reader.owner = Owner::Image;
        let page = self.reader.load_copies(place, PAGE, Structure::Inode);
        for (index, at) in (first..).zip((0..PAGE).step_by(INODE_SIZE)) {
            let ino = self.reader.geometry.ino(lane, index);
            self.reader.owner = Owner::File(ino);
            match self
                .reader
                .commit_word(&page, at + STATE as usize, Structure::Inode)
            {
                Some(FREE) if ino != ROOT_INO => {
                    self.tables[lane].free.insert(index..index + 1);
                }
                Some(IN_USE) => self.read_file(ino, &page, at, true),
                _ if self.reader.birth(&page, at).is_some() || ino == ROOT_INO => {
                    doubtful.push((ino, place.at(at as u64)));
                }
                _ => self
                    .reader
                    .note_lost(Structure::Inode, place.primary + at as u64),
            }
        }
    }

    fn read_file(&mut self, ino: u64, inodes: &Loaded, at: usize, state_is_sound: bool) {
        let (offset, is_root) = (inodes.place.primary + at as u64, ino == ROOT_INO);
        let suits_root =
            |birth: &Birth| birth.kind == FileKind::Directory && birth.epoch == FIRST_EPOCH;
        let found = self
            .reader
            .birth(inodes, at)
            .filter(|birth| !is_root || suits_root(birth));
        let mut birth =
            found.unwrap_or_else(|| self.made_up_birth(FileKind::Directory, FIRST_EPOCH));
        if self.rolled_back.contains(&birth.epoch) && state_is_sound {
            self.rollback_is_unfinished = true;
            return;
        }
        let mut history = History::new(ino, &birth, &self.snapshots, &mut self.contents);
        history.kind = history.kind.filter(|_| found.is_some() || is_root);
        let mut walk = Walk::new(&mut self.taken, self.rolled_back.clone(), birth.epoch);
        if found.is_none() || !state_is_sound {
            walk.damaged(
                Structure::Inode,
                offset + if state_is_sound { BIRTH } else { STATE },
            );
        }
        walk.run(&mut self.reader, inodes, at, &mut |entry, _| {
            history.apply(entry)
        });

        let born_in = view_of(&self.snapshots, birth.epoch);
        let lacks_target =
            history.kind == Some(FileKind::Symlink) && history.target_from != Some(born_in);
        let is_hopeless = (lacks_target && history.target_from.is_none()) || history.kind.is_none();
        birth.kind = history.kind.unwrap_or(FileKind::File);
        match walk.damage {
            Some((what, offset)) => match walk.bad_lines.take().filter(|_| !lacks_target) {
                Some(lines) => {
                    let fault = Fault::LostMetadata { what, offset };
                    self.reader.note(fault, Remedy::Blank { lines });
                }
                None => self.reader.note_lost(what, offset),
            },
            None if lacks_target && !walk.was_cut => {
                self.reader.note(Fault::NoTarget, Remedy::Rewrite)
            }
            None => {}
        }
        let file = File {
            birth,
            log_pages: walk.pages,
            links: history.finish(walk.epoch),
            held_by: born_in..view_of(&self.snapshots, walk.epoch),
            is_hopeless,
            is_damaged: walk.damage.is_some(),
        };
        self.files.insert(ino, file);
        self.epoch = self.epoch.max(walk.epoch);
        self.rollback_is_unfinished |= walk.was_cut;
        self.cut_pages.extend(walk.cut_page);
    }

    /// A birth record for a file that has none, open only to the superuser.
    pub fn made_up_birth(&self, kind: FileKind, epoch: Epoch) -> Birth {
        let (parent, time) = (ROOT_INO, self.reader.geometry.info.created);
        Birth {
            kind,
            mode: 0o700,
            uid: 0,
            gid: 0,
            links: 1,
            parent,
            device: 0,
            generation: 0,
            epoch,
            time,
        }
    }
}
