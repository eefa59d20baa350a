//! CRC32C and RAID-4 parity. The CPU's instructions do the work where it has them; the `crc`
//! crate is the portable path, and the tests' oracle.

use crc::{CRC_32_ISCSI, Crc, Table};

use crate::format::PAGE;
use crate::media::x86::Accelerated;

/// A page is checked, and can be rebuilt, in strips of this many bytes.
pub(crate) const STRIP: usize = 512;
pub(crate) const STRIPS: usize = PAGE / STRIP;
/// The size of one copy of a page's checksums.
pub(crate) const CHECKSUMS_SIZE: usize = size_of::<Checksums>();

/// The CRC32C of each strip of a page, little-endian.
pub(crate) type Checksums = [[u8; 4]; STRIPS];

static PORTABLE: Crc<u32, Table<16>> = Crc::<u32, Table<16>>::new(&CRC_32_ISCSI);

pub(crate) fn crc32c(bytes: &[u8]) -> u32 {
    crc32c_of_parts([bytes])
}

/// The checksum of metadata. It covers the primary's offset first, so that a valid structure
/// which lands in the wrong place is not believed.
pub(crate) fn crc32c_at(offset: u64, bytes: &[u8]) -> u32 {
    crc32c_of_parts([&offset.to_le_bytes(), bytes])
}

fn crc32c_of_parts<const N: usize>(parts: [&[u8]; N]) -> u32 {
    if let Some(cpu) = Accelerated::detect() {
        return cpu.crc32c(parts);
    }
    let mut digest = PORTABLE.digest();
    parts.iter().for_each(|part| digest.update(part));
    digest.finalize()
}

pub(crate) fn page_checksums(page: &[u8; PAGE]) -> Checksums {
    match Accelerated::detect() {
        Some(cpu) => cpu.page_checksums(page),
        None => core::array::from_fn(|strip| crc32c(&page[strip * STRIP..][..STRIP]).to_le_bytes()),
    }
}

/// Adds each strip of `strips` to `parity`, or takes it out again: the two are the same.
pub(crate) fn fold_into_parity(parity: &mut [u8; STRIP], strips: &[u8]) {
    for strip in strips.as_chunks::<STRIP>().0 {
        parity
            .iter_mut()
            .zip(strip)
            .for_each(|(sum, byte)| *sum ^= byte);
    }
}

/// The checksums and the parity of one page of data.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PageDigest {
    pub(crate) checksums: Checksums,
    pub(crate) parity: [u8; STRIP],
}

impl PageDigest {
    pub(crate) fn of(page: &[u8; PAGE]) -> Self {
        let mut digest = Self {
            checksums: page_checksums(page),
            parity: [0; STRIP],
        };
        fold_into_parity(&mut digest.parity, page);
        digest
    }
}

/// Spreads a number over 64 bits. Sums of these guard the DRAM structures that unmount saves.
pub(crate) fn scramble(value: u64) -> u64 {
    let product = u128::from(value ^ 0x243f_6a88_85a3_08d3) * 0x9e37_79b9_7f4a_7c15;
    product as u64 ^ (product >> 64) as u64
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;

    pub(crate) fn noisy_page(seed: u64) -> [u8; PAGE] {
        core::array::from_fn(|index| scramble(seed << 32 | index as u64) as u8)
    }

    #[test]
    fn checksums_match_the_oracle_at_every_length() {
        assert_eq!(crc32c(b"123456789"), 0xe306_9283);
        let page = noisy_page(1);
        for length in 0..200 {
            let bytes = &page[length % 7..][..length];
            assert_eq!(crc32c(bytes), PORTABLE.checksum(bytes));
            let placed = [&77u64.to_le_bytes(), bytes].concat();
            assert_eq!(crc32c_at(77, bytes), PORTABLE.checksum(&placed));
        }
    }

    #[test]
    fn a_digest_matches_the_oracle() {
        let page = noisy_page(2);
        let digest = PageDigest::of(&page);
        for (strip, checksum) in page.chunks(STRIP).zip(digest.checksums) {
            assert_eq!(u32::from_le_bytes(checksum), PORTABLE.checksum(strip));
        }
        for (column, parity) in digest.parity.into_iter().enumerate() {
            assert_eq!(
                parity,
                page[column..]
                    .iter()
                    .step_by(STRIP)
                    .fold(0, |sum, byte| sum ^ byte)
            );
        }
    }
}
