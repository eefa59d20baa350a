//! File data, with the checksums and parity that a fully protected image keeps for it.
//!
//! Callers hold the lock of the file that owns the blocks, and never verify exposed ones: their
//! parity is out of date, so a "repair" would undo a client's stores.

use core::ops::Range;

use zerocopy::{FromZeros, IntoBytes};

use super::Store;
use super::journal::Journal;
use crate::checksum::{
    CHECKSUMS_SIZE, Checksums, PageDigest, STRIP, STRIPS, crc32c, fold_into_parity, page_checksums,
};
use crate::format::entry::{Blocks, Contents};
use crate::format::{PAGE, Pair};
use crate::limits::PAGE_SIZE;
use crate::{Error, Result};

pub(crate) static ZERO_PAGE: [u8; PAGE] = [0; PAGE];

impl Store {
    /// Writes whole pages to consecutive blocks that nothing reads yet.
    pub fn write_data(&self, first: u64, pages: &[u8]) {
        self.count_data(pages);
        if !self.geometry.protects_data() {
            return self.write(first * PAGE_SIZE, pages);
        }
        for (block, page) in (first..).zip(pages.as_chunks::<PAGE>().0) {
            self.write_digest(block, &self.media.stream_digested(block * PAGE_SIZE, page));
        }
    }

    /// Writes data that has no digest, or whose digest is left for the end of its mapping.
    pub fn write_undigested(&self, offset: u64, bytes: &[u8]) {
        self.count_data(bytes);
        self.write(offset, bytes);
    }

    /// Tells the counters that these bytes, about to be stored, are not metadata.
    #[inline]
    pub fn count_data(&self, bytes: &[u8]) {
        if let Some(meter) = &self.meter {
            meter.data_bytes.add(bytes.len() as u64);
        }
    }

    fn write_digest(&self, block: u64, digest: &PageDigest) {
        self.write(self.geometry.parity(block), &digest.parity);
        self.write_copies(self.geometry.checksums(block), digest.checksums.as_bytes());
    }

    pub(super) fn provision_redundancy(&self, first: u64, count: u64) -> Result<()> {
        self.media
            .provision(self.geometry.parity(first), count * STRIP as u64)?;
        let mut copies = self.geometry.checksums(first).copies();
        copies.try_for_each(|offset| self.media.provision(offset, count * CHECKSUMS_SIZE as u64))
    }

    /// Reads from byte `at` of one page: the right bytes or an error.
    #[inline]
    pub fn read_data(&self, blocks: Blocks, at: usize, into: &mut [u8]) -> Result<()> {
        let block = blocks.first;
        if blocks.contents == Contents::Unwritten {
            into.fill(0);
            return Ok(());
        }
        self.check_not_lost(&(block..block + 1))?;
        if blocks.contents == Contents::Exposed || !self.geometry.protects_data() {
            return self
                .media
                .load(block * PAGE_SIZE + at as u64, into)
                .map_err(|_| self.data_lost(block));
        }
        if let Ok(page) = into.try_into() {
            return self.read_strips(block, 0..STRIPS, page).map(drop);
        }
        let mut page = [0; PAGE];
        self.read_strips(block, strips_of(at, into.len()), &mut page)?;
        into.copy_from_slice(&page[at..][..into.len()]);
        Ok(())
    }

    /// Checks blocks that are about to be mapped, and repairs them if it can.
    pub fn verify_data(&self, blocks: Blocks, count: u64) -> Result<()> {
        let mut range = blocks.first..blocks.first + count;
        self.check_not_lost(&range)?;
        if blocks.contents != Contents::Written || !self.geometry.protects_data() {
            return Ok(());
        }
        let mut page = [0; PAGE];
        range.try_for_each(|block| self.read_strips(block, 0..STRIPS, &mut page).map(drop))
    }

    /// Checks all that is kept for one page, its parity included, and repairs it if it can.
    pub fn scrub_data(&self, blocks: Blocks) -> Result<()> {
        let mut page = [0; PAGE];
        if blocks.contents == Contents::Written && self.geometry.protects_data() {
            self.check_not_lost(&(blocks.first..blocks.first + 1))?;
            return self.repair_page(blocks.first, &mut page).map(drop);
        }
        self.read_data(blocks, 0, &mut page)
    }

    /// Makes durable what clients stored to an exposed block, with a digest to match.
    pub fn seal_data(&self, block: u64) -> Result<()> {
        self.media.flush(block * PAGE_SIZE, PAGE_SIZE);
        if self.geometry.protects_data() {
            let mut page = [0; PAGE];
            self.media
                .load(block * PAGE_SIZE, &mut page)
                .map_err(|_| self.data_lost(block))?;
            self.write_digest(block, &PageDigest::of(&page));
        }
        Ok(())
    }

    /// Has `journal` replace bytes within one page, and its checksums and parity with them.
    pub fn patch_data(
        &self,
        journal: &mut Journal,
        blocks: Blocks,
        at: usize,
        bytes: &[u8],
    ) -> Result<()> {
        let (block, changed) = (blocks.first, at..at + bytes.len());
        let place = Pair::single(block * PAGE_SIZE + at as u64);
        if blocks.contents == Contents::Exposed || !self.geometry.protects_data() {
            journal.replace(place, bytes, |old| self.read_data(blocks, at, old))?;
            self.count_data(bytes);
            return Ok(());
        }
        // The old bytes are verified first, or the new checksums would vouch for damage.
        let (strips, mut page) = (strips_of(at, bytes.len()), [0; PAGE]);
        let touched = strips.start * STRIP..strips.end * STRIP;
        let old_checksums = self.read_strips(block, strips.clone(), &mut page)?;
        let old_parity = match self.load_array(self.geometry.parity(block)) {
            Some(parity) => parity,
            None => self.repair_page(block, &mut page)?.parity,
        };
        let (mut checksums, mut parity) = (old_checksums, old_parity);
        fold_into_parity(&mut parity, &page[touched.clone()]);
        // Everything below comes from this one copy of the client's bytes.
        let mut new_page = page;
        new_page[changed.clone()].copy_from_slice(bytes);
        fold_into_parity(&mut parity, &new_page[touched]);
        for strip in strips {
            checksums[strip] = strip_checksum(&new_page, strip);
        }
        self.count_data(bytes);
        journal.update(place, &page[changed.clone()], &new_page[changed]);
        journal.update(
            self.geometry.checksums(block),
            old_checksums.as_bytes(),
            checksums.as_bytes(),
        );
        journal.update(
            Pair::single(self.geometry.parity(block)),
            &old_parity,
            &parity,
        );
        Ok(())
    }

    /// Loads at least `strips` into their places in `page`, and returns the page's checksums.
    fn read_strips(
        &self,
        block: u64,
        strips: Range<usize>,
        page: &mut [u8; PAGE],
    ) -> Result<Checksums> {
        let start = strips.start * STRIP;
        let loaded = self.media.load(
            block * PAGE_SIZE + start as u64,
            &mut page[start..strips.end * STRIP],
        );
        if let (Ok(()), [Some(checksums), Some(replica)]) = (loaded, self.load_checksums(block)) {
            let matches = match strips.len() {
                STRIPS => page_checksums(page) == checksums,
                _ => strips
                    .into_iter()
                    .all(|strip| strip_checksum(page, strip) == checksums[strip]),
            };
            if matches && checksums == replica {
                return Ok(checksums);
            }
        }
        // `page` may be a client's buffer, which must have no say in a repair.
        let mut repaired = [0; PAGE];
        let outcome = self.repair_page(block, &mut repaired);
        *page = if outcome.is_ok() { repaired } else { ZERO_PAGE };
        Ok(outcome?.checksums)
    }

    /// Works out the page's right bytes, and rewrites whatever on the media disagrees with them.
    #[cold]
    fn repair_page(&self, block: u64, page: &mut [u8; PAGE]) -> Result<PageDigest> {
        let _turn = self.repairing.write(self.platform());
        let strip_offset = |strip: usize| block * PAGE_SIZE + (strip * STRIP) as u64;
        let copies = self.load_checksums(block);
        let parity = self.load_array::<[u8; STRIP]>(self.geometry.parity(block));
        let is_right = |page: &[u8; PAGE], strip: usize| {
            let checksum = strip_checksum(page, strip);
            copies.iter().flatten().any(|copy| copy[strip] == checksum)
        };
        let mut bad_strip = None;
        for strip in 0..STRIPS {
            let loaded = self
                .media
                .load(strip_offset(strip), &mut page[strip * STRIP..][..STRIP]);
            if !(loaded.is_ok() && is_right(page, strip)) && bad_strip.replace(strip).is_some() {
                return Err(self.data_lost(block));
            }
        }
        if let Some(strip) = bad_strip {
            let mut rebuilt = parity.ok_or_else(|| self.data_lost(block))?;
            page[strip * STRIP..][..STRIP].fill(0);
            fold_into_parity(&mut rebuilt, page);
            page[strip * STRIP..][..STRIP].copy_from_slice(&rebuilt);
            if !is_right(page, strip) {
                return Err(self.data_lost(block));
            }
            self.repair(strip_offset(strip), &rebuilt);
        }
        let digest = PageDigest::of(page);
        let mut repaired = bad_strip.is_some();
        for (copy, offset) in copies
            .into_iter()
            .zip(self.geometry.checksums(block).copies())
        {
            if copy != Some(digest.checksums) {
                self.repair(offset, digest.checksums.as_bytes());
                repaired = true;
            }
        }
        if parity != Some(digest.parity) {
            self.repair(self.geometry.parity(block), &digest.parity);
            repaired = true;
        }
        self.tallies.data_repaired.add(repaired.into());
        Ok(digest)
    }

    fn load_checksums(&self, block: u64) -> [Option<Checksums>; 2] {
        let place = self.geometry.checksums(block);
        [
            self.load_array(place.primary),
            self.load_array(place.replica),
        ]
    }

    fn load_array<T: zerocopy::FromBytes + IntoBytes>(&self, offset: u64) -> Option<T> {
        let mut array: T = FromZeros::new_zeroed();
        self.media
            .load(offset, array.as_mut_bytes())
            .ok()
            .map(|()| array)
    }

    #[inline]
    fn check_not_lost(&self, blocks: &Range<u64>) -> Result<()> {
        self.lost_blocks_in(blocks)
            .first()
            .map_or(Ok(()), |&block| Err(self.data_lost(block)))
    }

    #[cold]
    fn data_lost(&self, block: u64) -> Error {
        self.tallies.data_lost.add(1);
        Error::DataLost {
            offset: block * PAGE_SIZE,
        }
    }
}

/// The strips that `length` bytes from byte `at` of a page touch.
fn strips_of(at: usize, length: usize) -> Range<usize> {
    at / STRIP..(at + length).div_ceil(STRIP)
}

fn strip_checksum(page: &[u8; PAGE], strip: usize) -> [u8; 4] {
    crc32c(&page[strip * STRIP..][..STRIP]).to_le_bytes()
}
