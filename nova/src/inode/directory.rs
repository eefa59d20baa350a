//! A directory's index in DRAM: its names by hash for lookups, and by cookie for listings.

use alloc::vec::Vec;
use core::hash::{BuildHasher, Hasher};

use foldhash::fast::FixedState;
use hashbrown::HashTable;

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

/// The table takes its buckets from the low bits of a hash and its tags from the high ones.
fn widen(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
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
    /// Indexes into `slots`.
    table: HashTable<usize>,
    hash: NameHash,
    next_cookie: u64,
    subdirectories: u64,
}

impl Directory {
    pub fn new(hash: NameHash) -> Self {
        Self {
            slots: Vec::new(),
            names: Vec::new(),
            table: HashTable::new(),
            hash,
            next_cookie: FIRST_COOKIE,
            subdirectories: 0,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.table.is_empty()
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
        let is_it = |&index: &usize| self.slots[index].name(&self.names) == name;
        self.table
            .find(widen(self.hash.of(name)), is_it)
            .map(|&index| self.slots[index].child())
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
        let found = self.table.find_entry(widen(hash), |&index| {
            self.slots[index].name(&self.names) == name
        });
        let was_bound = found.is_ok();
        if let Ok(found) = found {
            let slot = &mut self.slots[*found.get()];
            self.subdirectories -= is_directory(slot.kind);
            if let Some(child) = child.filter(|child| child.cookie == slot.cookie) {
                (slot.ino, slot.kind) = (child.ino, child.kind);
                return true;
            }
            slot.ino = 0;
            found.remove();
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
            self.table
                .insert_unique(widen(hash), self.slots.len() - 1, |&index| {
                    widen(self.slots[index].hash)
                });
            self.next_cookie = self.next_cookie.max(cookie + 1);
        }
        if self.slots.len() > 2 * self.table.len() + 16 {
            self.compact();
        }
        was_bound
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
        self.table = HashTable::with_capacity(self.slots.len());
        for index in 0..self.slots.len() {
            let slot = &mut self.slots[index];
            let name = slot.name(&old_names);
            slot.name_start = self.names.len();
            self.names.extend_from_slice(name);
            self.table.insert_unique(widen(slot.hash), index, |&index| {
                widen(self.slots[index].hash)
            });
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
