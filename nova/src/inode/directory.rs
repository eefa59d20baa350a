//! A directory's index in DRAM: its names by hash for lookups, and by cookie for listings.

use alloc::vec::Vec;
use core::hash::{BuildHasher, Hasher};

use foldhash::fast::FixedState;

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

struct Slot {
    cookie: u64,
    /// 0 once the name is removed.
    ino: u64,
    name_start: usize,
    hash: u32,
    name_length: u8,
    kind: FileKind,
}

impl Slot {
    fn name<'a>(&self, names: &'a [u8]) -> &'a [u8] {
        &names[self.name_start..][..self.name_length.into()]
    }

    fn child(&self) -> Child {
        Child {
            ino: self.ino,
            kind: self.kind,
            cookie: self.cookie,
        }
    }
}

pub(crate) struct Directory {
    /// In order of cookie. Removed names leave gaps until half are gaps.
    slots: Vec<Slot>,
    names: Vec<u8>,
    /// Leads from a name to its newest slot, which may be a gap.
    table: NameTable,
    /// The slots that are not gaps.
    count: usize,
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
            hash,
            next_cookie: FIRST_COOKIE,
            subdirectories: 0,
        }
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
    pub fn get(&self, name: &[u8]) -> Option<Child> {
        Some(self.slots[self.find(self.hash.of(name), name)?].child())
    }

    #[inline]
    fn find(&self, hash: u32, name: &[u8]) -> Option<usize> {
        let is_it = |index: usize| self.slots[index].name(&self.names) == name;
        let newest = self.table.get(hash, is_it);
        newest.filter(|&index| self.slots[index].ino != 0)
    }

    /// The names whose cookies are above `cookie`, in order.
    pub fn after(&self, cookie: u64) -> impl Iterator<Item = (&[u8], Child)> {
        let rest = &self.slots[self.slots.partition_point(|slot| slot.cookie <= cookie)..];
        rest.iter()
            .filter(|slot| slot.ino != 0)
            .map(|slot| (slot.name(&self.names), slot.child()))
    }

    /// Binds `name` to `child`, or to nothing. Returns whether it was bound before.
    pub fn set(&mut self, name: &[u8], child: Option<Child>) -> bool {
        let hash = self.hash.of(name);
        let is_directory = |kind| u64::from(kind == FileKind::Directory);
        self.subdirectories += child.map_or(0, |child| is_directory(child.kind));
        let found = self.find(hash, name);
        if let Some(index) = found {
            let slot = &mut self.slots[index];
            self.subdirectories -= is_directory(slot.kind);
            if let Some(child) = child.filter(|child| child.cookie == slot.cookie) {
                (slot.ino, slot.kind) = (child.ino, child.kind);
                return true;
            }
            slot.ino = 0;
            self.count -= 1;
        }
        if let Some(Child { ino, kind, cookie }) = child {
            let (name_start, name_length) = (self.names.len(), name.len() as u8);
            make_room(&mut self.names, name.len());
            make_room(&mut self.slots, 1);
            self.names.extend_from_slice(name);
            self.slots.push(Slot {
                cookie,
                ino,
                name_start,
                hash,
                name_length,
                kind,
            });
            self.count += 1;
            if self.table.is_full() {
                self.rebuild_table();
            } else {
                let is_it = |index: usize| self.slots[index].name(&self.names) == name;
                self.table.set(hash, self.slots.len() - 1, is_it);
            }
            self.next_cookie = self.next_cookie.max(cookie + 1);
        }
        if self.slots.len() > 2 * self.count + 16 {
            self.compact();
        }
        found.is_some()
    }

    /// Puts the names in order after a replay. A name that a rename replaced keeps its cookie,
    /// so a cleaned log can have it out of turn.
    pub fn finish_replay(&mut self) {
        if !self.slots.is_sorted_by_key(|slot| slot.cookie) {
            self.slots.sort_unstable_by_key(|slot| slot.cookie);
            self.compact();
        }
    }

    fn compact(&mut self) {
        self.slots.retain(|slot| slot.ino != 0);
        self.slots.shrink_to(2 * self.slots.len());
        let old_names = core::mem::take(&mut self.names);
        for slot in &mut self.slots {
            let name = slot.name(&old_names);
            slot.name_start = self.names.len();
            self.names.extend_from_slice(name);
        }
        self.rebuild_table();
    }

    fn rebuild_table(&mut self) {
        self.table = NameTable::with_room_for(self.count);
        for (index, slot) in self.slots.iter().enumerate() {
            if slot.ino != 0 {
                self.table.set(slot.hash, index, |_| false);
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
            }
            assert_eq!(directory.after(0).count(), map.values().flatten().count());
        }
    }
}
