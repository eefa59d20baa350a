//! Which entries of a log must stay, worked out from the entries alone.
//!
//! Snapshots cut a log into segments, and only the state at the end of each segment matters. So
//! an entry is dead if later ones in its segment overwrite all that it sets. One that merely
//! cancels (an unlink, a truncate) is needed only while something that it cancels stays.

use alloc::vec::Vec;
use core::ops::Range;

use hashbrown::HashMap;

use crate::format::Epoch;
use crate::format::entry::{Body, Entry};
use crate::space::range_set::RangeSet;

/// What an entry adds to, or removes from, one of a file's maps.
enum Key {
    None,
    /// Pages of a file, or ids of snapshots.
    Range(Range<u64>),
    /// The name of a file or of a value, by its number among the log's names.
    Name(usize),
}

/// Bits for the single values that an entry can set, above those of its stamps.
const SIZE: u8 = 1 << 3;
const OWNER: u8 = 1 << 4;
const LINKS: u8 = 1 << 5;
const ROLLBACK: u8 = 1 << 6;

struct Effect {
    fields: u8,
    key: Key,
    adds: bool,
}

/// Numbers the names of files and of values, so that each entry's name is hashed only once.
struct Names<'a> {
    files: HashMap<&'a [u8], usize>,
    values: HashMap<&'a [u8], usize>,
}

impl<'a> Names<'a> {
    /// Growing the table would cost as much as filling it.
    fn with_room_for(entries: &[Entry]) -> Self {
        let binds = |entry: &&Entry| matches!(entry.body, Body::Name { child: Some(_), .. });
        Self {
            files: HashMap::with_capacity(entries.iter().filter(binds).count()),
            values: HashMap::new(),
        }
    }

    fn count(&self) -> usize {
        self.files.len() + self.values.len()
    }

    fn file(&mut self, name: &'a [u8]) -> Key {
        let next = self.count();
        Key::Name(*self.files.entry(name).or_insert(next))
    }

    fn value(&mut self, name: &'a [u8]) -> Key {
        let next = self.count();
        Key::Name(*self.values.entry(name).or_insert(next))
    }
}

fn effect<'a>(entry: &Entry<'a>, names: &mut Names<'a>) -> Effect {
    let id_range = |ids: Range<Epoch>| Key::Range(ids.start.into()..ids.end.into());
    let (fields, key, adds) = match entry.body {
        Body::Extent {
            ref pages, blocks, ..
        } => (SIZE, Key::Range(pages.clone()), blocks.is_some()),
        Body::Name { name, child } => (0, names.file(name), child.is_some()),
        Body::Owner { .. } => (OWNER, Key::None, false),
        Body::Links { .. } => (LINKS, Key::None, false),
        Body::Value { name, .. } => (0, names.value(name), true),
        Body::DropValue { name } => (0, names.value(name), false),
        Body::Snapshot { id, .. } => (0, id_range(id..id + 1), true),
        Body::DropSnapshots { ref ids, rollback } => (
            if rollback { ROLLBACK } else { 0 },
            id_range(ids.clone()),
            false,
        ),
        // The logs that hold tables, bad blocks and saved records are never cleaned.
        Body::Stamp | Body::Table { .. } | Body::BadBlock { .. } | Body::Saved(_) | Body::End => {
            (0, Key::None, false)
        }
    };
    Effect {
        fields: fields | entry.stamps.bits(),
        key,
        adds,
    }
}

struct KeySet {
    ranges: RangeSet,
    /// A name is in the set if its mark is `present`, so that clearing the set takes no time.
    marks: Vec<u32>,
    present: u32,
}

impl KeySet {
    fn new(names: usize) -> Self {
        Self {
            ranges: RangeSet::default(),
            marks: alloc::vec![0; names],
            present: 1,
        }
    }

    fn clear(&mut self) {
        self.ranges = RangeSet::default();
        self.present += 1;
    }

    fn overlaps(&self, key: &Key) -> bool {
        match *key {
            Key::None => false,
            Key::Range(ref range) => self.ranges.overlaps(range),
            Key::Name(name) => self.marks[name] == self.present,
        }
    }

    /// Returns whether any of it was missing.
    fn insert(&mut self, key: &Key) -> bool {
        match *key {
            Key::None => false,
            Key::Range(ref range) => {
                let before = self.ranges.count();
                self.ranges.insert(range.clone());
                self.ranges.count() != before
            }
            Key::Name(name) => {
                core::mem::replace(&mut self.marks[name], self.present) != self.present
            }
        }
    }

    fn remove(&mut self, key: &Key) {
        match *key {
            Key::None => {}
            Key::Range(ref range) => self.ranges.remove(range),
            Key::Name(name) => self.marks[name] = 0,
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Need {
    Dead,
    Live,
    /// Live if an entry that stays has added something which this one removes.
    WhileCancelling,
}

pub(super) struct Liveness {
    effects: Vec<Effect>,
    needs: Vec<Need>,
    names: usize,
}

impl Liveness {
    /// `snapshot_between` says whether a snapshot sees the first epoch but not the second.
    pub fn of(entries: &[Entry], snapshot_between: impl Fn(Epoch, Epoch) -> bool) -> Self {
        let mut names = Names::with_room_for(entries);
        let effects: Vec<_> = entries
            .iter()
            .map(|entry| effect(entry, &mut names))
            .collect();
        let mut needs = alloc::vec![Need::Dead; entries.len()];
        let (mut set_later, mut covered) = (0, KeySet::new(names.count()));
        for (index, entry) in entries.iter().enumerate().rev() {
            let next = entries.get(index + 1);
            if next.is_some_and(|next| {
                next.epoch != entry.epoch && snapshot_between(entry.epoch, next.epoch)
            }) {
                set_later = 0;
                covered.clear();
            }
            let Effect {
                fields,
                ref key,
                adds,
            } = effects[index];
            let is_covered = match entry.body {
                // The later pieces of a value live and die with its first.
                Body::Value { offset: 1.., .. } => covered.overlaps(key),
                _ => !covered.insert(key),
            };
            // The last entry always stays: it holds the tail, and the log's newest epoch.
            if next.is_none() || fields & !set_later != 0 || (adds && !is_covered) {
                needs[index] = Need::Live;
            } else if !is_covered {
                needs[index] = Need::WhileCancelling;
            }
            set_later |= fields;
        }
        Self {
            effects,
            needs,
            names: names.count(),
        }
    }

    /// For each run of entries, in order, whether it must stay, given that a run stays whole.
    pub fn select(&self, runs: impl Iterator<Item = Range<usize>>) -> Vec<bool> {
        let mut present = KeySet::new(self.names);
        // Without cancelling entries to judge, what is present does not matter.
        let track = self.needs.contains(&Need::WhileCancelling);
        let select_run = |run: Range<usize>| {
            let members = self.effects[run.clone()].iter().zip(&self.needs[run]);
            let stays = members.clone().any(|(effect, &need)| {
                need == Need::Live
                    || (need == Need::WhileCancelling && present.overlaps(&effect.key))
            });
            for (effect, &need) in members.take_while(|_| stays && track) {
                if effect.adds {
                    present.insert(&effect.key);
                } else if need != Need::Dead {
                    // A dead entry may go at any time, so nothing may rely on what it cancels.
                    present.remove(&effect.key);
                }
            }
            stays
        };
        runs.map(select_run).collect()
    }
}
