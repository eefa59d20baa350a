//! Which entries of a log must stay, worked out from the entries alone.
//!
//! Snapshots cut a log into segments, and only the state at the end of each segment matters. So
//! an entry is dead if later ones in its segment overwrite all that it sets. One that merely
//! cancels (an unlink, a truncate) is needed only while something that it cancels stays.
//!
//! The log is read a page at a time, from its end. If its names would not fit in the memory
//! allowed, it is read several times, each for a part of them.

use alloc::vec::Vec;
use core::hash::BuildHasher;
use core::ops::Range;

use hashbrown::{DefaultHashBuilder, HashTable};

use super::Log;
use crate::format::entry::{Body, Entry};
use crate::format::{Epoch, PAGE};
use crate::space::range_set::RangeSet;
use crate::store::Store;
use crate::{Result, Structure};

/// What an entry adds to, or removes from, one of a file's maps.
enum Key<'a> {
    None,
    /// Pages of a file, or ids of snapshots.
    Range(Range<u64>),
    File(&'a [u8]),
    Value(&'a [u8]),
}

/// Bits for the single values that an entry can set, above those of its stamps.
const SIZE: u8 = 1 << 3;
const OWNER: u8 = 1 << 4;
const LINKS: u8 = 1 << 5;
const ROLLBACK: u8 = 1 << 6;

struct Effect<'a> {
    fields: u8,
    key: Key<'a>,
    adds: bool,
}

#[inline]
fn effect<'a>(entry: &Entry<'a>) -> Effect<'a> {
    let id_range = |ids: Range<Epoch>| Key::Range(ids.start.into()..ids.end.into());
    let (fields, key, adds) = match entry.body {
        Body::Extent {
            ref pages, blocks, ..
        } => (SIZE, Key::Range(pages.clone()), blocks.is_some()),
        Body::Name { name, child } => (0, Key::File(name), child.is_some()),
        Body::Owner { .. } => (OWNER, Key::None, false),
        Body::Links { .. } => (LINKS, Key::None, false),
        Body::Value { name, .. } => (0, Key::Value(name), true),
        Body::DropValue { name } => (0, Key::Value(name), false),
        Body::Snapshot { id, .. } => (0, id_range(id..id + 1), true),
        Body::DropSnapshots { ref ids, rollback } => (
            if rollback { ROLLBACK } else { 0 },
            id_range(ids.clone()),
            false,
        ),
        // The logs that hold these are never cleaned.
        Body::Table { .. } | Body::TableAt { .. } | Body::DropTable { .. } => (0, Key::None, true),
        Body::BadBlock { .. } | Body::Saved(_) => (0, Key::None, true),
        Body::Stamp | Body::End => (0, Key::None, false),
    };
    Effect {
        fields: fields | entry.stamps.bits(),
        key,
        adds,
    }
}

/// What is known of one page. Its masks have a bit for each entry.
#[derive(Clone, Copy, Default)]
pub(super) struct PageUse {
    pub stays: u64,
    /// The entries that go only if all that they cancel goes too.
    pub cancels: u64,
    pub entries: u8,
    /// The size of those that stay.
    pub live_bytes: u16,
}

impl PageUse {
    pub fn dead_entries(&self) -> u64 {
        u64::from(self.entries).saturating_sub(self.stays.count_ones().into())
    }

    fn has(&self, slot: u8) -> bool {
        self.stays >> slot & 1 != 0
    }
}

#[derive(Clone, Copy)]
struct Place {
    page: u32,
    slot: u8,
    size: u16,
}

/// The name of a file or of a value.
struct Name {
    /// Where it is in [`Names::text`], after a byte for its length and one for its kind.
    start: u32,
    /// The segment in which a later entry sets it, if that is the current one.
    covered_in: u32,
    /// The next entry that removes it, unless one that stays adds it before that.
    cancel: Option<Place>,
}

/// The names that one reading of the log deals with: those whose hash leaves `part`.
#[derive(Default)]
struct Names {
    table: HashTable<Name>,
    text: Vec<u8>,
    hasher: DefaultHashBuilder,
    part: usize,
    parts: usize,
    /// About how many there will be. Growing the table would cost as much as filling it.
    expected_files: usize,
    met_any: bool,
}

impl Names {
    fn get(&mut self, is_file: bool, name: &[u8]) -> Option<&mut Name> {
        let Self { text, hasher, .. } = self;
        let hash = hasher.hash_one(name);
        self.met_any = true;
        if self.parts > 1 && (hash >> 25) as u32 as usize % self.parts != self.part {
            return None;
        }
        let key_of = |known: &Name| {
            let key = &text[known.start as usize..];
            (key[1] != 0, &key[2..][..key[0].into()])
        };
        let rehash = |known: &Name| hasher.hash_one(key_of(known).1);
        if is_file && self.table.capacity() < self.expected_files {
            self.table.reserve(self.expected_files, rehash);
        }
        let is_it = |known: &Name| key_of(known) == (is_file, name);
        let known = self.table.entry(hash, is_it, rehash).or_insert_with(|| {
            let start = text.len() as u32;
            text.extend_from_slice(&[name.len() as u8, is_file.into()]);
            text.extend_from_slice(name);
            Name {
                start,
                covered_in: 0,
                cancel: None,
            }
        });
        Some(known.into_mut())
    }
}

/// What the analysis may take of DRAM.
pub(crate) struct Scratch<'a> {
    /// The bytes to plan for.
    pub allowance: usize,
    /// Gets the bytes in use, and may refuse them.
    pub afford: &'a mut dyn FnMut(usize) -> Result<()>,
}

pub(super) struct Liveness {
    pub pages: Vec<PageUse>,
    /// How often a snapshot cuts the log.
    pub cuts: u32,
}

/// The state of one reading, from the last entry to the first.
#[derive(Default)]
struct Reading {
    /// Counts from 1 at the end of the log.
    segment: u32,
    next_epoch: Option<Epoch>,
    /// The fields and the ranges that later entries of this segment set.
    set_later: u8,
    covered: RangeSet,
    cancels_a_range: bool,
}

impl Liveness {
    /// `snapshot_between` says whether a snapshot sees the first epoch but not the second.
    pub fn of(
        log: &Log,
        store: &Store,
        snapshot_between: &dyn Fn(Epoch, Epoch) -> bool,
        scratch: Scratch,
    ) -> Result<Self> {
        let (afford, pages) = (scratch.afford, log.pages.len());
        let own_bytes = pages * size_of::<PageUse>();
        afford(own_bytes)?;
        let mut liveness = Self {
            pages: alloc::vec![PageUse::default(); pages],
            cuts: 0,
        };
        // A name takes about as much here as its entry does in the log.
        let parts = (pages * PAGE).div_ceil(scratch.allowance.min(1 << 30));
        let mut names = Names {
            parts,
            expected_files: log.entries as usize / 2 / parts,
            ..Names::default()
        };
        let mut cancels_a_range = false;
        while names.part == 0 || (names.met_any && names.part < parts) {
            let mut reading = Reading::default();
            for index in (0..pages).rev() {
                log.read_page(store, index, |entries| {
                    liveness.pages[index].entries = entries.len() as u8;
                    for (slot, entry) in entries.iter().enumerate().rev() {
                        let is_last = reading.step_back_to(entry.epoch, snapshot_between);
                        let place = place_of(index, slot, entry);
                        liveness.judge(entry, place, is_last, &mut reading, &mut names);
                    }
                    Ok(())
                })?;
                let name_bytes = names.table.allocation_size() + names.text.capacity();
                afford(own_bytes + name_bytes + reading.covered.dram_bytes())?;
            }
            liveness.cuts = reading.segment - 1;
            cancels_a_range |= reading.cancels_a_range;
            names.table.clear();
            names.text.clear();
            names.part += 1;
        }
        drop(names);
        // Anything else means that the media changed under us, and no plan can be trusted.
        let entries = liveness.pages.iter().map(|page| u64::from(page.entries));
        if entries.sum::<u64>() != log.entries {
            return Err(store.metadata_lost(Structure::LogChain, log.inode.primary));
        }
        if cancels_a_range {
            liveness.judge_range_cancels(log, store, |bytes| afford(own_bytes + bytes))?;
        }
        Ok(liveness)
    }

    #[inline]
    fn judge(
        &mut self,
        entry: &Entry,
        place: Place,
        is_last: bool,
        reading: &mut Reading,
        names: &mut Names,
    ) {
        let Effect { fields, key, adds } = effect(entry);
        // The last entry always stays: it holds the tail, and the log's newest epoch.
        if is_last || fields & !reading.set_later != 0 {
            self.keep(place);
        }
        reading.set_later |= fields;
        let name = match key {
            Key::None if adds => return self.keep(place),
            Key::Range(range) if names.part == 0 => {
                let before = reading.covered.count();
                reading.covered.insert(range);
                if reading.covered.count() != before {
                    self.note_uncovered(place, adds);
                    reading.cancels_a_range |= !adds && !self.stays(place);
                }
                return;
            }
            Key::None | Key::Range(_) => None,
            Key::File(name) => names.get(true, name),
            Key::Value(name) => names.get(false, name),
        };
        let Some(name) = name else { return };
        let is_covered = name.covered_in == reading.segment;
        // The later pieces of a value live and die with its first.
        if !matches!(entry.body, Body::Value { offset: 1.., .. }) {
            name.covered_in = reading.segment;
        }
        if !is_covered {
            self.note_uncovered(place, adds);
        }
        if adds && self.stays(place) {
            name.cancel.take().into_iter().for_each(|it| self.keep(it));
        } else if !adds && (!is_covered || self.stays(place)) {
            name.cancel = Some(place);
        }
    }

    /// Keeps each entry that removes a range, if part of that range is there without it.
    fn judge_range_cancels(
        &mut self,
        log: &Log,
        store: &Store,
        mut afford: impl FnMut(usize) -> Result<()>,
    ) -> Result<()> {
        let mut present = RangeSet::default();
        let is_undecided = |page: &PageUse| page.cancels & !page.stays != 0;
        let last = self.pages.iter().rposition(is_undecided);
        for index in 0..last.map_or(0, |last| last + 1) {
            let PageUse { stays, cancels, .. } = self.pages[index];
            if stays | cancels == 0 {
                continue;
            }
            log.read_page(store, index, |entries| {
                for (slot, entry) in entries.iter().enumerate() {
                    let (Effect { key, adds, .. }, place) =
                        (effect(entry), place_of(index, slot, entry));
                    let Key::Range(range) = key else { continue };
                    if cancels >> slot & 1 != 0 && present.overlaps(&range) {
                        self.keep(place);
                    }
                    match (self.stays(place), adds) {
                        (true, true) => drop(present.insert(range)),
                        (true, false) => present.remove(&range),
                        (false, _) => {}
                    }
                }
                Ok(())
            })?;
            afford(present.dram_bytes())?;
        }
        Ok(())
    }

    fn note_uncovered(&mut self, place: Place, adds: bool) {
        match adds {
            true => self.keep(place),
            false => self.pages[place.page as usize].cancels |= 1 << place.slot,
        }
    }

    fn stays(&self, place: Place) -> bool {
        self.pages[place.page as usize].has(place.slot)
    }

    fn keep(&mut self, place: Place) {
        let page = &mut self.pages[place.page as usize];
        if !page.has(place.slot) {
            page.stays |= 1 << place.slot;
            page.live_bytes += place.size;
        }
    }
}

impl Reading {
    /// Moves to the entry before, which has this epoch. Returns whether it is the log's last.
    #[inline]
    fn step_back_to(&mut self, epoch: Epoch, is_cut: &dyn Fn(Epoch, Epoch) -> bool) -> bool {
        let next = self.next_epoch.replace(epoch);
        if next.is_none_or(|next| next != epoch && is_cut(epoch, next)) {
            (self.set_later, self.covered) = (0, RangeSet::default());
            self.segment += 1;
        }
        next.is_none()
    }
}

fn place_of(page: usize, slot: usize, entry: &Entry) -> Place {
    Place {
        page: page as u32,
        slot: slot as u8,
        size: entry.size() as u16,
    }
}
