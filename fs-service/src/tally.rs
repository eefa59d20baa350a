//! Counts by key, in memory that follows the number of keys down as well as up.

use core::hash::Hash;

use hashbrown::HashMap;
use hashbrown::hash_map::Entry;

/// A table this small is kept, so that a few keys come and go without the heap.
const KEPT_CAPACITY: usize = 64;

#[derive(Default)]
pub struct Tally<K>(HashMap<K, u32>);

impl<K: Copy + Eq + Hash> Tally<K> {
    #[inline]
    pub fn get(&self, key: K) -> u32 {
        match self.0.is_empty() {
            true => 0,
            false => self.0.get(&key).copied().unwrap_or(0),
        }
    }

    /// Returns the new count.
    #[inline]
    pub fn add(&mut self, key: K, more: u32) -> u32 {
        let count = self.0.entry(key).or_default();
        *count += more;
        *count
    }

    /// Takes one away, and returns how many are left.
    #[inline]
    pub fn remove(&mut self, key: K) -> u32 {
        if let Entry::Occupied(mut count) = self.0.entry(key) {
            if *count.get() > 1 {
                *count.get_mut() -= 1;
                return *count.get();
            }
            count.remove();
        }
        if self.0.capacity() > KEPT_CAPACITY.max(4 * self.0.len()) {
            self.shrink();
        }
        0
    }

    #[cold]
    fn shrink(&mut self) {
        self.0.shrink_to(self.0.len() * 3 / 2);
    }

    pub fn into_keys(self) -> impl Iterator<Item = K> {
        self.0.into_keys()
    }
}
