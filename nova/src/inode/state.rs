//! All that is known about one file, in DRAM. [`File::apply`] is the only thing that changes
//! it, for live calls and for replay alike, so a remount cannot see anything different.

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::vec::Vec;
use core::ops::Range;

use super::directory::{Directory, NameHash};
use super::extents::{Extent, Extents};
use crate::format::entry::{Body, Contents, Entry, MAX_PIECE, Stamps};
use crate::format::inode::{BIRTH, BIRTH_SIZE, Birth, FREE, INODE_SIZE, STATE};
use crate::format::{Epoch, Pair};
use crate::log::Log;
use crate::space::range_set::RangeSet;
use crate::store::Store;
use crate::{Error, FileKind, Result, Structure, Timestamp};

pub(crate) struct State {
    pub log: Log,
    pub life: Life,
    pub file: File,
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
    pub values: BTreeMap<Box<[u8]>, Vec<u8>>,
}

/// Something that an entry took out of the live file, which a snapshot may still need.
pub(crate) enum Outdated {
    Data(Extent),
    /// The log's earlier entries, of which the newest has this epoch.
    Entries(Epoch),
}

/// How much of a log to replay.
pub(crate) struct Replay {
    /// Stop at the first entry from one of these epochs.
    pub skip: Range<Epoch>,
    /// Without a hash, a directory's names are left out.
    pub names: Option<NameHash>,
}

impl State {
    /// Reads the inode at `place`, unless it is free, and replays its log. `outdate` gets what
    /// each entry outdated, with that entry's epoch.
    pub fn load(
        store: &Store,
        place: Pair,
        replay: &Replay,
        mut outdate: impl FnMut(Outdated, Epoch),
    ) -> Result<Option<Self>> {
        let mut buffer = [0; 2 * INODE_SIZE];
        let inode = store.load_copies(place, INODE_SIZE, &mut buffer, Structure::Inode)?;
        if inode.word(STATE, Structure::Inode)? == FREE {
            return Ok(None);
        }
        let checksummed = store.geometry.replicated();
        let decode = |bytes, offset| Some((Birth::decode(bytes, offset, checksummed)?, BIRTH_SIZE));
        let mut file = File::new(
            inode.pick(BIRTH as usize, Structure::Inode, decode)?.0,
            replay.names,
        );
        if replay.skip.contains(&file.birth.epoch) {
            // None of its log counts, so damage there must not matter either.
            let (log, life) = (Log::empty(place), Life::Retired);
            return Ok(Some(Self { log, life, file }));
        }
        let log = Log::replay(store, &inode, &replay.skip, |entry| {
            if !file.admits(entry) {
                return Err(store.metadata_lost(Structure::LogEntry, place.primary));
            }
            Ok(file.apply(entry, |outdated| outdate(outdated, entry.epoch)))
        })?;
        file.directory
            .iter_mut()
            .for_each(|directory| directory.finish_replay());
        // A file that has handles but no names never leaves the cache, so this one has neither.
        let life = if file.links == 0 {
            Life::Retired
        } else {
            Life::Live
        };
        Ok(Some(Self { log, life, file }))
    }
}

impl File {
    pub fn new(birth: Birth, names: Option<NameHash>) -> Self {
        let names = names.filter(|_| birth.kind == FileKind::Directory);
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
            directory: names.map(|hash| Box::new(Directory::new(hash))),
            values: BTreeMap::new(),
        }
    }

    pub fn kind(&self) -> FileKind {
        self.birth.kind
    }

    pub fn directory(&self) -> Result<&Directory> {
        self.directory.as_deref().ok_or(Error::NotADirectory)
    }

    /// The epoch of the last change. A file with no links left counts as dying in it, so that
    /// recovery holds for snapshots exactly what the live system held.
    pub fn last_epoch(&self) -> Epoch {
        self.logged_in.unwrap_or(self.birth.epoch)
    }

    /// Whether this file's log can hold `entry`.
    fn admits(&self, entry: &Entry) -> bool {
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
            Body::Value {
                name,
                offset: 0,
                bytes,
            } => pieces_of(self.values.insert(name.into(), bytes.into())),
            Body::Value {
                name,
                offset,
                bytes,
            } => {
                // Cleaning can leave a dead value's later pieces without its first.
                if let Some(value) = self
                    .values
                    .get_mut(name)
                    .filter(|value| value.len() == offset as usize)
                {
                    value.extend_from_slice(bytes);
                }
                0
            }
            Body::DropValue { name } => 1 + pieces_of(self.values.remove(name)),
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

fn pieces_of(value: Option<Vec<u8>>) -> u64 {
    value.map_or(0, |value| value.len().div_ceil(MAX_PIECE).max(1) as u64)
}
