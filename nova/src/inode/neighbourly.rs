//! A hash of inode numbers that keeps a lane's neighbours together. Files that were made together
//! tend to be used together, and then share a miss in the CPU's cache.

use core::hash::{BuildHasher, Hasher};

use crate::checksum::scramble;

const NEIGHBOURS: usize = 8;
/// `hashbrown` takes a key's place from the low bits of its hash, and its tag from these.
const TAG: u64 = !0 << 57;

#[derive(Clone, Copy)]
pub(super) struct Neighbourly {
    /// The low bits of a number that have no say in its place.
    ignored_bits: u32,
    ino: u64,
}

impl Neighbourly {
    pub fn new(lanes: usize) -> Self {
        let ignored_bits = (NEIGHBOURS * lanes).ilog2();
        Self {
            ignored_bits,
            ino: 0,
        }
    }
}

impl BuildHasher for Neighbourly {
    type Hasher = Self;

    #[inline]
    fn build_hasher(&self) -> Self {
        *self
    }
}

impl Hasher for Neighbourly {
    fn write(&mut self, _: &[u8]) {
        unreachable!("the keys are inode numbers")
    }

    #[inline]
    fn write_u64(&mut self, ino: u64) {
        self.ino = ino;
    }

    #[inline]
    fn finish(&self) -> u64 {
        scramble(self.ino >> self.ignored_bits) ^ (scramble(self.ino) & TAG)
    }
}
