//! A directory's index in DRAM: its names by hash for lookups, and by cookie for listings.

use alloc::vec::Vec;
use core::hash::{BuildHasher, Hasher};
use core::ops::Range;

use foldhash::fast::FixedState;
use zerocopy::little_endian::U64;

use super::name_table::NameTable;
use crate::FileKind;
use crate::format::entry::{Child, FIRST_COOKIE};

/// How names are hashed. The seed is secret, so that clients cannot choose names that collide.
#[derive(Clone, Copy)]
pub(crate) struct NameHash {
    pub seed: u64,
    /// Zero makes all names collide, for tests.
    pub mask: u32,
}

impl NameHash {
    #[inline]
    fn of(self, name: &[u8]) -> u32 {
        let mut hasher = FixedState::with_seed(self.seed).build_hasher();
        hasher.write(name);
        hasher.finish() as u32 & self.mask
    }
}

/// What a name needs besides its own bytes: a slot, and its part of the table.
const BYTES_PER_NAME: usize = size_of::<Slot>() + 14;

/// A number below 2^40. Directories can have millions of slots.
#[derive(Clone, Copy)]
struct U40([u8; 5]);

impl U40 {
    #[inline]
    fn new(value: u64) -> Self {
        let [low @ .., _, _, _] = value.to_le_bytes();
        Self(low)
    }

    #[inline]
    fn get(self) -> u64 {
        let [low @ .., high] = self.0;
        u64::from(high) << 32 | u64::from(u32::from_le_bytes(low))
    }
}

struct Slot {
    cookie: U64,
    /// In a gap, the index of a gap in the same run. The two ends of a run have each other's.
    ino: U40,
    name_start: U40,
    name_length: u8,
    /// Without one the slot is a gap, which a removed name has left.
    kind: Option<FileKind>,
}

impl Slot {
    #[inline]
    fn name_range(&self) -> Range<usize> {
        let start = self.name_start.get() as usize;
        start..start + usize::from(self.name_length)
    }

    #[inline]
    fn child(&self) -> Option<Child> {
        Some(Child {
            ino: self.ino.get(),
            kind: self.kind?,
            cookie: self.cookie.get(),
        })
    }

    fn far_gap(&self) -> Option<usize> {
        self.kind.is_none().then(|| self.ino.get() as usize)
    }
}

pub(crate) struct Directory {
    /// In order of cookie. Removed names leave gaps until half are gaps.
    slots: Vec<Slot>,
    names: Vec<u8>,
    /// Leads from a name to its newest slot, which may be a gap.
    table: NameTable,
    /// The slots that are not gaps, and the bytes of their names.
    count: usize,
    name_bytes: usize,
    hash: NameHash,
    next_cookie: u64,
    subdirectories: u64,
}

impl Directory {
    pub fn new(hash: NameHash) -> Self {
        Self {
            slots: Vec::new(),
            names: Vec::new(),
            table: NameTable::default(),
            count: 0,
            name_bytes: 0,
            hash,
            next_cookie: FIRST_COOKIE,
            subdirectories: 0,
        }
    }

    pub fn len(&self) -> usize {
        self.count
    }

    pub fn is_empty(&self) -> bool {
        self.count == 0
    }

    pub fn subdirectories(&self) -> u64 {
        self.subdirectories
    }

    /// The cookie for a new name.
    pub fn next_cookie(&self) -> u64 {
        self.next_cookie
    }

    #[inline]
    pub fn dram_bytes(&self) -> usize {
        let lists = self.slots.capacity() * size_of::<Slot>() + self.names.capacity();
        size_of::<Self>() + lists + self.table.dram_bytes()
    }

    /// What it would take without gaps or room to grow.
    pub fn needed_bytes(&self) -> usize {
        self.count * BYTES_PER_NAME + self.name_bytes
    }

    #[inline]
    pub fn get(&self, name: &[u8]) -> Option<Child> {
        self.find(self.hash.of(name), name).map(|(_, child)| child)
    }

    #[inline]
    fn find(&self, hash: u32, name: &[u8]) -> Option<(usize, Child)> {
        let is_it = |index: usize| self.names[self.slots[index].name_range()] == *name;
        let newest = self.table.get(hash, is_it)?;
        Some((newest, self.slots[newest].child()?))
    }

    /// The names whose cookies are above `cookie`, in order.
    pub fn after(&self, cookie: u64) -> impl Iterator<Item = (&[u8], Child)> {
        let mut next = (self.slots).partition_point(|slot| slot.cookie.get() <= cookie);
        core::iter::from_fn(move || {
            loop {
                let slot = self.slots.get(next)?;
                next = next.max(slot.far_gap().unwrap_or(0)) + 1;
                if let Some(child) = slot.child() {
                    return Some((&self.names[slot.name_range()], child));
                }
            }
        })
    }

    /// Binds `name` to `child`, or to nothing. Returns whether it was bound before.
    pub fn set(&mut self, name: &[u8], child: Option<Child>) -> bool {
        let hash = self.hash.of(name);
        let is_directory = |child: Child| u64::from(child.kind == FileKind::Directory);
        self.subdirectories += child.map_or(0, is_directory);
        let found = self.find(hash, name);
        if let Some((index, old)) = found {
            self.subdirectories -= is_directory(old);
            if let Some(child) = child.filter(|child| child.cookie == old.cookie) {
                let slot = &mut self.slots[index];
                (slot.ino, slot.kind) = (U40::new(child.ino), Some(child.kind));
                return true;
            }
            self.make_gap(index);
        }
        if let Some(child) = child {
            self.push(hash, name, child);
        }
        if self.slots.len() > 2 * self.count + 16 {
            self.compact();
        }
        found.is_some()
    }

    #[inline]
    fn push(&mut self, hash: u32, name: &[u8], child: Child) {
        make_room(&mut self.names, name.len());
        make_room(&mut self.slots, 1);
        self.slots.push(Slot {
            cookie: child.cookie.into(),
            ino: U40::new(child.ino),
            name_start: U40::new(self.names.len() as u64),
            name_length: name.len() as u8,
            kind: Some(child.kind),
        });
        self.names.extend_from_slice(name);
        (self.count, self.name_bytes) = (self.count + 1, self.name_bytes + name.len());
        if self.table.is_full() {
            self.rebuild_table();
        } else {
            let is_it = |index: usize| self.names[self.slots[index].name_range()] == *name;
            self.table.set(hash, self.slots.len() - 1, is_it);
        }
        self.next_cookie = self.next_cookie.max(child.cookie + 1);
    }

    /// Joins the runs of gaps on both sides, so that a listing passes them all in one step.
    #[inline]
    fn make_gap(&mut self, index: usize) {
        let far_end = |next: usize| self.slots.get(next).and_then(Slot::far_gap);
        let first = far_end(index.wrapping_sub(1)).unwrap_or(index);
        let last = far_end(index + 1).unwrap_or(index);
        let slot = &mut self.slots[index];
        (slot.ino, slot.kind) = (U40::new(last as u64), None);
        self.name_bytes -= usize::from(slot.name_length);
        self.count -= 1;
        self.slots[first].ino = U40::new(last as u64);
        self.slots[last].ino = U40::new(first as u64);
    }

    /// Puts the names in order after a replay. A name that a rename replaced keeps its cookie,
    /// so a cleaned log can have it out of turn.
    pub fn finish_replay(&mut self) {
        if !self.slots.is_sorted_by_key(|slot| slot.cookie.get()) {
            self.compact();
        }
    }

    /// Closes the gaps if they take more than an eighth.
    pub fn squeeze(&mut self) {
        let gaps = self.slots.len() - self.count;
        if gaps * BYTES_PER_NAME + self.names.len() - self.name_bytes > self.needed_bytes() / 8 {
            self.compact();
        }
    }

    /// It works in place, since there may be no DRAM for a copy.
    fn compact(&mut self) {
        self.slots.retain(|slot| slot.kind.is_some());
        (self.slots).sort_unstable_by_key(|slot| slot.name_start.get());
        let mut end = 0;
        for slot in &mut self.slots {
            self.names.copy_within(slot.name_range(), end);
            slot.name_start = U40::new(end as u64);
            end += usize::from(slot.name_length);
        }
        self.slots.sort_unstable_by_key(|slot| slot.cookie.get());
        self.slots.shrink_to(self.count + self.count / 8 + 18);
        self.names.truncate(end);
        self.names.shrink_to(end + end / 8 + 256);
        self.rebuild_table();
    }

    fn rebuild_table(&mut self) {
        // The old one goes first, so that the two never take DRAM together.
        self.table = NameTable::default();
        self.table = NameTable::with_room_for(self.count);
        for (index, slot) in self.slots.iter().enumerate() {
            if slot.kind.is_some() {
                let hash = self.hash.of(&self.names[slot.name_range()]);
                self.table.set(hash, index, |_| false);
            }
        }
    }
}

/// Grows by an eighth, since doubling would leave up to half of a large index unused.
#[inline]
fn make_room<T>(list: &mut Vec<T>, more: usize) {
    if list.capacity() - list.len() < more {
        list.reserve_exact(list.len() / 8 + 8 * more);
    }
}

#[cfg(test)]
mod tests {
    use alloc::collections::BTreeMap;

    use super::*;

    #[test]
    fn random_changes_agree_with_a_map() {
        for (mask, spread) in [(!0, 3), (!0, 3000), (0, 100), (!0 << 30, 100)] {
            let (mut rng, mut map) = (fastrand::Rng::with_seed(1), BTreeMap::new());
            let mut directory = Directory::new(NameHash { seed: 1, mask });
            for step in 1..30_000 {
                let [name, other] = [(); 2].map(|()| rng.u32(..spread).to_le_bytes());
                // The directory fills and drains by turns.
                let child = (rng.u64(..4) > step / 5000 % 2 * 2).then(|| Child {
                    ino: step,
                    kind: FileKind::File,
                    cookie: directory.next_cookie(),
                });
                let old = map.insert(name, child).flatten();
                assert_eq!(directory.set(&name, child), old.is_some());
                assert_eq!(directory.get(&other), map.get(&other).copied().flatten());
                if step % 97 == 0 {
                    let from = rng.u64(..directory.next_cookie());
                    let mut later = Vec::from_iter(map.values().flatten().copied());
                    later.retain(|child| child.cookie > from);
                    later.sort_by_key(|child| child.cookie);
                    assert!(directory.after(from).map(|(_, child)| child).eq(later));
                }
            }
        }
    }
}
