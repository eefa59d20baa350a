//! All that is known about one file, in DRAM. [`File::apply`] is the only thing that changes
//! it, for live calls and for replay alike, so a remount cannot see anything different.

use alloc::boxed::Box;
use core::ops::Range;

use super::Inode;
use super::directory::{Directory, NameHash};
use super::extents::{Extent, Extents};
use super::values::{Value, Values};
use crate::budget::Charge;
use crate::format::entry::{Body, Contents, Entry, Stamps};
use crate::format::inode::Birth;
use crate::format::{Epoch, Pair};
use crate::log::Log;
use crate::space::range_set::RangeSet;
use crate::{Error, FileKind, Result, Timestamp};

/// An inode, with its part of the heap's bookkeeping and of the cache's table.
pub(super) const INODE_BYTES: usize = size_of::<Inode>() + 80;

pub(crate) struct State {
    pub log: Log,
    pub life: Life,
    /// Without its index, the log is taken for empty, and so are the file's maps.
    pub is_indexed: bool,
    pub file: File,
    pub charge: Charge,
}

/// Where an inode is on its way from a free slot back to one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Life {
    /// It has names, or handles.
    Live,
    /// It has neither, and only snapshots keep it.
    Retired,
    /// Its slot is free, or is being filled.
    Free,
}

/// What an inode and its log say.
pub(crate) struct File {
    pub birth: Birth,
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub links: u32,
    pub parent: u64,
    pub size: u64,
    pub accessed: Timestamp,
    pub modified: Timestamp,
    pub changed: Timestamp,
    /// The epoch of the newest entry, if there is one.
    pub logged_in: Option<Epoch>,
    pub extents: Extents,
    /// The pages of the extents that are [`Contents::Exposed`].
    pub exposed: RangeSet,
    /// False only if no extent is [`Contents::Unwritten`].
    pub may_have_unwritten: bool,
    pub directory: Option<Box<Directory>>,
    /// Extended attributes, and a symlink's target.
    pub values: Option<Box<Values>>,
    /// The DRAM that values may take. With none they are left out.
    value_room: u32,
}

/// Something that an entry took out of the live file, which a snapshot may still need.
pub(crate) enum Outdated {
    Data(Extent),
    /// The log's earlier entries, of which the newest has this epoch.
    Entries(Epoch),
}

/// How a mount keeps names and values.
#[derive(Clone, Copy)]
pub(crate) struct Indexing {
    pub name_hash: NameHash,
    pub value_room: u32,
}

impl State {
    #[inline]
    pub fn new(place: Pair, file: File, charge: Charge) -> Self {
        Self {
            log: Log::empty(place),
            life: Life::Live,
            is_indexed: true,
            file,
            charge,
        }
    }

    #[inline]
    pub fn dram_bytes(&self) -> usize {
        INODE_BYTES + self.log.dram_bytes() + self.file.dram_bytes()
    }

    /// Brings the charge up to date, and returns whether it has risen.
    #[inline]
    pub fn recharge(&mut self) -> bool {
        let (before, now) = (self.charge.bytes(), self.dram_bytes());
        self.charge.set(now);
        now > before
    }

    pub fn drop_index(&mut self) {
        let file = &mut self.file;
        (file.extents, file.exposed, file.directory, file.values) = Default::default();
        (self.log, self.is_indexed) = (Log::empty(self.log.inode), false);
        self.recharge();
    }
}

impl File {
    /// Without `indexing`, names and values are left out.
    pub fn new(birth: Birth, indexing: Option<Indexing>) -> Self {
        let names = indexing.filter(|_| birth.kind == FileKind::Directory);
        Self {
            birth,
            mode: birth.mode,
            uid: birth.uid,
            gid: birth.gid,
            links: birth.links,
            parent: birth.parent,
            size: 0,
            accessed: birth.time,
            modified: birth.time,
            changed: birth.time,
            logged_in: None,
            extents: Extents::default(),
            exposed: RangeSet::default(),
            may_have_unwritten: false,
            directory: names.map(|names| Box::new(Directory::new(names.name_hash))),
            values: None,
            value_room: indexing.map_or(0, |indexing| indexing.value_room),
        }
    }

    pub fn kind(&self) -> FileKind {
        self.birth.kind
    }

    pub fn directory(&self) -> Result<&Directory> {
        self.directory.as_deref().ok_or(Error::NotADirectory)
    }

    #[inline]
    pub fn value(&self, name: &[u8]) -> Option<&Value> {
        self.values.as_ref()?.get(name)
    }

    /// The heap that its maps take.
    #[inline]
    pub fn dram_bytes(&self) -> usize {
        self.extents.dram_bytes()
            + self.exposed.dram_bytes()
            + self.directory.as_deref().map_or(0, Directory::dram_bytes)
            + self.values.as_deref().map_or(0, Values::dram_bytes)
    }

    /// The same, less what would make the answer depend on the order of the changes.
    pub fn needed_bytes(&self) -> usize {
        let directory = self.directory.as_deref();
        self.dram_bytes() - directory.map_or(0, Directory::dram_bytes)
            + directory.map_or(0, Directory::needed_bytes)
    }

    /// About the most entries that it takes to describe the file as it is.
    pub fn most_entries(&self) -> u64 {
        let names = self.directory.as_deref().map_or(0, Directory::len);
        self.extents.pages() + (names + self.values.as_deref().map_or(0, Values::pieces)) as u64
    }

    /// The epoch of the last change. A file with no links left counts as dying in it, so that
    /// recovery holds for snapshots exactly what the live system held.
    pub fn last_epoch(&self) -> Epoch {
        self.logged_in.unwrap_or(self.birth.epoch)
    }

    /// Whether this file's log can hold `entry`.
    pub(super) fn admits(&self, entry: &Entry) -> bool {
        let fits_kind = match entry.body {
            Body::Extent { .. } => self.kind() == FileKind::File,
            Body::Name { .. } => self.kind() == FileKind::Directory,
            Body::Stamp
            | Body::Owner { .. }
            | Body::Links { .. }
            | Body::Value { .. }
            | Body::DropValue { .. } => true,
            _ => false,
        };
        fits_kind && entry.epoch >= self.birth.epoch
    }

    /// Makes the change that `entry` records, and returns about how many entries that kills.
    #[inline]
    pub fn apply(&mut self, entry: &Entry, mut outdate: impl FnMut(Outdated)) -> u64 {
        let earlier = self.logged_in.replace(entry.epoch);
        // A file on its way out takes its whole log with it.
        let is_dying = matches!(entry.body, Body::Links { links: 0, .. });
        if let Some(earlier) = earlier.filter(|&earlier| earlier != entry.epoch && !is_dying) {
            outdate(Outdated::Entries(earlier));
        }
        self.stamp(entry.stamps, entry.time);
        match entry.body {
            Body::Extent {
                ref pages,
                blocks,
                size,
            } => {
                self.size = size;
                let new = blocks.map(|blocks| Extent {
                    page: pages.start,
                    count: pages.end - pages.start,
                    blocks,
                    born: entry.epoch,
                });
                self.remap(pages, new, outdate)
            }
            Body::Name { name, child } => {
                let was_bound = self
                    .directory
                    .as_mut()
                    .is_some_and(|directory| directory.set(name, child));
                u64::from(was_bound) + u64::from(child.is_none())
            }
            Body::Owner { mode, uid, gid } => {
                (self.mode, self.uid, self.gid) = (mode, uid, gid);
                1
            }
            Body::Links { links, parent } => {
                (self.links, self.parent) = (links, parent);
                1
            }
            Body::Value { .. } | Body::DropValue { .. } if self.value_room > 0 => {
                let values = self.values.get_or_insert_default();
                values.apply(&entry.body, self.value_room as usize)
            }
            _ => 1,
        }
    }

    fn stamp(&mut self, stamps: Stamps, time: Timestamp) {
        if stamps.contains(Stamps::ACCESSED) {
            self.accessed = time;
        }
        if stamps.contains(Stamps::MODIFIED) {
            self.modified = time;
        }
        if stamps.contains(Stamps::CHANGED) {
            self.changed = time;
        }
    }

    fn remap(
        &mut self,
        pages: &Range<u64>,
        new: Option<Extent>,
        mut outdate: impl FnMut(Outdated),
    ) -> u64 {
        let mut killed = 0;
        let displaced = |old: Extent| {
            if new.is_none_or(|new| new.blocks_at(old.page).first != old.blocks.first) {
                // Each page may have had an entry of its own.
                killed += old.count;
                outdate(Outdated::Data(old));
            } else {
                // The same blocks are mapped again, to say that their contents have changed. That
                // happens to a whole extent at a time, over and over.
                killed += 1;
            }
        };
        match new {
            Some(new) => self.extents.insert(new, displaced),
            None => self.extents.remove(pages, displaced),
        }
        let contents = new.map(|new| new.blocks.contents);
        self.may_have_unwritten |= contents == Some(Contents::Unwritten);
        if contents == Some(Contents::Exposed) {
            self.exposed.insert(pages.clone());
        } else if !self.exposed.is_empty() {
            self.exposed.remove(pages);
        }
        killed + u64::from(new.is_none())
    }
}
