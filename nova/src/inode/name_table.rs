//! From the hash of a name to its index in a directory's list.
//!
//! `hashbrown` keeps tags and values apart, which in a large directory is two cache misses for each
//! search. Here they share a word. Nothing is ever removed: the directory makes a new table.

use alloc::boxed::Box;

/// A cell has an index plus one in this many bits, under part of the hash. An empty one is 0.
const INDEX_BITS: u32 = 40;

#[derive(Default)]
pub(super) struct NameTable {
    cells: Box<[u64]>,
    used: usize,
}

impl NameTable {
    /// An empty table that `names` will fill by half.
    pub fn with_room_for(names: usize) -> Self {
        Self {
            cells: alloc::vec![0; 2 * names + 6].into(),
            used: 0,
        }
    }

    #[inline]
    pub fn dram_bytes(&self) -> usize {
        size_of_val(&*self.cells)
    }

    /// A full table takes no more names. It still has empty cells, at which searches end.
    pub fn is_full(&self) -> bool {
        4 * self.used >= 3 * self.cells.len()
    }

    /// The index under `hash` that `is_it` accepts.
    #[inline]
    pub fn get(&self, hash: u32, is_it: impl Fn(usize) -> bool) -> Option<usize> {
        index_in(*self.cells.get(self.search(hash, is_it))?)
    }

    /// Puts `index` under `hash`, in place of the one that `is_it` accepts.
    #[inline]
    pub fn set(&mut self, hash: u32, index: usize, is_it: impl Fn(usize) -> bool) {
        let cell = &mut self.cells[self.search(hash, is_it)];
        self.used += usize::from(*cell == 0);
        *cell = tag(hash) | (index as u64 + 1);
    }

    /// The place of the cell that matches, or of the empty one that ends the search.
    #[inline]
    fn search(&self, hash: u32, is_it: impl Fn(usize) -> bool) -> usize {
        let mut place = ((u128::from(hash) * self.cells.len() as u128) >> 32) as usize;
        while let Some(index) = self.cells.get(place).copied().and_then(index_in) {
            if (self.cells[place] ^ tag(hash)) >> INDEX_BITS == 0 && is_it(index) {
                break;
            }
            place = if place + 1 < self.cells.len() {
                place + 1
            } else {
                0
            };
        }
        place
    }
}

fn tag(hash: u32) -> u64 {
    u64::from(hash) << INDEX_BITS
}

fn index_in(cell: u64) -> Option<usize> {
    ((cell % (1 << INDEX_BITS)) as usize).checked_sub(1)
}
