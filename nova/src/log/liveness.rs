//! Which entries of a log must stay, worked out from the entries alone.
//!
//! Snapshots cut a log into segments, and only the state at the end of each segment matters. So
//! an entry is dead if later ones in its segment overwrite all that it sets. One that merely
//! cancels (an unlink, a truncate) is needed only while something that it cancels stays.

use alloc::vec::Vec;
use core::ops::Range;

use hashbrown::HashSet;

use crate::format::Epoch;
use crate::format::entry::{Body, Entry};
use crate::space::range_set::RangeSet;

/// What an entry adds to, or removes from, one of a file's maps.
enum Key<'a> {
    None,
    /// Pages of a file, or ids of snapshots.
    Range(Range<u64>),
    Name(&'a [u8]),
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

fn effect<'a>(entry: &Entry<'a>) -> Effect<'a> {
    let id_range = |ids: Range<Epoch>| Key::Range(ids.start.into()..ids.end.into());
    let (fields, key, adds) = match entry.body {
        Body::Extent {
            ref pages, blocks, ..
        } => (SIZE, Key::Range(pages.clone()), blocks.is_some()),
        Body::Name { name, child } => (0, Key::Name(name), child.is_some()),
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

#[derive(Default)]
struct KeySet<'a> {
    ranges: RangeSet,
    names: HashSet<&'a [u8]>,
    values: HashSet<&'a [u8]>,
}

impl<'a> KeySet<'a> {
    /// Growing a set of names would cost as much as filling it.
    fn with_room_for(entries: &[Entry]) -> Self {
        let names = entries
            .iter()
            .filter(|entry| matches!(entry.body, Body::Name { child: Some(_), .. }));
        Self {
            names: HashSet::with_capacity(names.count()),
            ..Self::default()
        }
    }

    fn overlaps(&self, key: &Key) -> bool {
        match *key {
            Key::None => false,
            Key::Range(ref range) => self.ranges.overlaps(range),
            Key::Name(name) => self.names.contains(name),
            Key::Value(name) => self.values.contains(name),
        }
    }

    /// Returns whether any of it was missing.
    fn insert(&mut self, key: Key<'a>) -> bool {
        match key {
            Key::None => false,
            Key::Range(range) => {
                let before = self.ranges.count();
                self.ranges.insert(range);
                self.ranges.count() != before
            }
            Key::Name(name) => self.names.insert(name),
            Key::Value(name) => self.values.insert(name),
        }
    }

    fn remove(&mut self, key: &Key) {
        match *key {
            Key::None => {}
            Key::Range(ref range) => self.ranges.remove(range),
            Key::Name(name) => drop(self.names.remove(name)),
            Key::Value(name) => drop(self.values.remove(name)),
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

pub(super) struct Liveness<'e, 'a> {
    entries: &'e [Entry<'a>],
    needs: Vec<Need>,
}

impl<'e, 'a> Liveness<'e, 'a> {
    /// `snapshot_between` says whether a snapshot sees the first epoch but not the second.
    pub fn of(entries: &'e [Entry<'a>], snapshot_between: impl Fn(Epoch, Epoch) -> bool) -> Self {
        let mut needs = alloc::vec![Need::Dead; entries.len()];
        let (mut set_later, mut covered) = (0, KeySet::with_room_for(entries));
        for (index, entry) in entries.iter().enumerate().rev() {
            let next = entries.get(index + 1);
            if next.is_some_and(|next| snapshot_between(entry.epoch, next.epoch)) {
                (set_later, covered) = (0, KeySet::default());
            }
            let Effect { fields, key, adds } = effect(entry);
            let is_covered = match entry.body {
                // The later pieces of a value live and die with its first.
                Body::Value {
                    name, offset: 1.., ..
                } => covered.values.contains(name),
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
        Self { entries, needs }
    }

    /// For each run of entries, in order, whether it must stay, given that a run stays whole.
    pub fn select(&self, runs: impl Iterator<Item = Range<usize>>) -> Vec<bool> {
        let mut present = KeySet::with_room_for(self.entries);
        // Without cancelling entries to judge, what is present does not matter.
        let track = self.needs.contains(&Need::WhileCancelling);
        let select_run = |run: Range<usize>| {
            let members = self.entries[run.clone()].iter().zip(&self.needs[run]);
            let stays = members.clone().any(|(entry, &need)| {
                need == Need::Live
                    || (need == Need::WhileCancelling && present.overlaps(&effect(entry).key))
            });
            for (entry, &need) in members.filter(|_| stays && track) {
                let Effect { key, adds, .. } = effect(entry);
                if adds {
                    present.insert(key);
                } else if need != Need::Dead {
                    // A dead entry may go at any time, so nothing may rely on what it cancels.
                    present.remove(&key);
                }
            }
            stays
        };
        runs.map(select_run).collect()
    }
}
