//! Which descriptor numbers are taken, in a bitmap that finds the lowest free one without a search.

use nova_protocol::MAX_HANDLES;

const BITS: usize = u64::BITS as usize;
const WORDS: usize = MAX_HANDLES as usize / BITS;

/// Every number is below [`MAX_HANDLES`].
pub struct Numbers {
    taken: [u64; WORDS],
    /// A bit for each word of `taken` that has no free number.
    full: [u64; WORDS / BITS],
}

impl Numbers {
    pub const NONE: Self = Self {
        taken: [0; _],
        full: [0; _],
    };

    #[inline]
    pub fn is_taken(&self, number: usize) -> bool {
        self.taken[number / BITS] & 1 << (number % BITS) != 0
    }

    #[inline]
    pub fn take(&mut self, number: usize) {
        let word = number / BITS;
        self.taken[word] |= 1 << (number % BITS);
        if self.taken[word] == u64::MAX {
            self.full[word / BITS] |= 1 << (word % BITS);
        }
    }

    #[inline]
    pub fn free(&mut self, number: usize) {
        let word = number / BITS;
        self.taken[word] &= !(1 << (number % BITS));
        self.full[word / BITS] &= !(1 << (word % BITS));
    }

    #[inline]
    pub fn free_from(&self, lowest: usize) -> Option<usize> {
        let word = lowest / BITS;
        first_zero(&self.taken[..=word], lowest)
            .or_else(|| first_zero(&self.taken, first_zero(&self.full, word + 1)? * BITS))
    }
}

#[inline]
fn first_zero(bitmap: &[u64], mut from: usize) -> Option<usize> {
    loop {
        match !bitmap.get(from / BITS)? >> (from % BITS) {
            0 => from = (from + 1).next_multiple_of(BITS),
            zeros => return Some(from + zeros.trailing_zeros() as usize),
        }
    }
}
