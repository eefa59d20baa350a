//! File data: who owns each block, whether it matches its checksums, and what the space comes to.

use alloc::vec::Vec;
use core::cmp::Reverse;

use zerocopy::IntoBytes;

use super::history::Data;
use super::problem::{Fault, Owner, Remedy};
use super::reader::Reader;
use super::scan::{Progress, Scan};
use crate::SnapshotInfo;
use crate::checksum::{
    CHECKSUMS_SIZE, Checksums, PageDigest, STRIP, STRIPS, fold_into_parity, page_checksums,
};
use crate::format::PAGE;
use crate::format::entry::Contents;
use crate::limits::PAGE_SIZE;

/// What an image's bytes are used for. The fields add up to its size.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct SpaceUse {
    /// The data of live files.
    pub data: u64,
    /// Data that only snapshots have.
    pub snapshot_data: u64,
    /// One copy of every log.
    pub logs: u64,
    /// One copy of the inode tables.
    pub inode_tables: u64,
    /// One copy of the superblock, the system inodes and the journals, and padding.
    pub fixed: u64,
    /// The second copy of all metadata.
    pub replicas: u64,
    /// Both copies of the checksums, set aside for every block.
    pub checksums: u64,
    /// Parity, set aside for every block.
    pub parity: u64,
    /// Bad blocks that nothing uses any more.
    pub bad: u64,
    /// Free blocks, with the reserve for removals.
    pub free: u64,
}

impl SpaceUse {
    /// All that protection takes.
    pub fn protection(&self) -> u64 {
        self.replicas + self.checksums + self.parity
    }
}

/// How a page of data stands with its checksums and parity.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Health {
    Sound,
    Mendable,
    Lost,
}

impl Reader<'_> {
    /// Fills `page` with the best that can be made of a block: zeros for each strip that is lost.
    pub fn salvage_page(&self, block: u64, page: &mut [u8; PAGE]) -> Health {
        let mut loaded = [true; STRIPS];
        if !self.load(block * PAGE_SIZE, page) {
            for (strip, bytes) in page.chunks_mut(STRIP).enumerate() {
                loaded[strip] = self.load(block * PAGE_SIZE + (strip * STRIP) as u64, bytes);
            }
        }
        let place = self.geometry.checksums(block);
        let copies = [place.primary, place.replica].map(|offset| {
            let mut copy = Checksums::default();
            self.load(offset, copy.as_mut_bytes()).then_some(copy)
        });
        let mut parity = [0; STRIP];
        let parity = self
            .load(self.geometry.parity(block), &mut parity)
            .then_some(parity);

        let digest = PageDigest::of(page);
        let parity_agrees = parity == Some(digest.parity) && loaded == [true; STRIPS];
        if parity_agrees && copies == [Some(digest.checksums); 2] {
            return Health::Sound;
        }
        let matches = |sums: &Checksums, strip: usize| {
            copies
                .iter()
                .flatten()
                .any(|copy| copy[strip] == sums[strip])
        };
        let bad: Vec<_> = (0..STRIPS)
            .filter(|&strip| !loaded[strip] || !matches(&digest.checksums, strip))
            .collect();
        // With both copies of its checksums gone, only parity can speak for the page.
        let is_refuted =
            |&strip: &usize| matches!(copies, [Some(a), Some(b)] if a[strip] == b[strip]);
        if !bad.is_empty() && parity_agrees && !bad.iter().any(is_refuted) {
            return Health::Lost;
        }
        bad.iter()
            .for_each(|strip| page[strip * STRIP..][..STRIP].fill(0));
        match (&bad[..], parity) {
            ([], _) => Health::Mendable,
            (&[strip], Some(mut rebuilt)) => {
                let mut mended = *page;
                fold_into_parity(&mut rebuilt, page);
                mended[strip * STRIP..][..STRIP].copy_from_slice(&rebuilt);
                if !matches(&page_checksums(&mended), strip) {
                    return Health::Lost;
                }
                *page = mended;
                Health::Mendable
            }
            _ => Health::Lost,
        }
    }

    fn note_data(&mut self, data: &Data, fault: Fault, remedy: Remedy) {
        self.note_about(
            Owner::File(data.ino),
            Some(data.views.end - 1),
            fault,
            remedy,
        );
    }
}

fn remap(data: &Data, to: Option<Contents>) -> Remedy {
    Remedy::Remap {
        pages: data.pages.clone(),
        block: data.blocks.first,
        to,
    }
}

impl Scan<'_> {
    /// Gives each block to one owner, and drops any other claim to it. Metadata has chosen already.
    /// Sound files go before damaged ones, and newer views before older.
    pub fn claim_data(&mut self) {
        let mut claims = core::mem::take(&mut self.contents.data);
        claims
            .sort_by_cached_key(|data| (self.files[&data.ino].is_damaged, Reverse(data.views.end)));
        for data in claims {
            if data.views.is_empty() {
                self.contents.data.push(data);
                continue;
            }
            // From the first shared block to the last, so that a claim makes at most one finding.
            let blocks = data.block_range();
            let shared = self
                .taken
                .within(&blocks)
                .reduce(|first, last| first.start..last.end);
            let shared = shared.map_or(0..0, |shared| data.part(shared).pages);
            let [before, lost, after] = data.split(&shared);
            if !lost.pages.is_empty() {
                self.reader.note_data(
                    &lost,
                    Fault::SharedBlocks { pages: shared },
                    remap(&lost, None),
                );
            }
            [before, after]
                .into_iter()
                .filter(|part| !part.pages.is_empty())
                .for_each(|part| self.keep(part));
        }
    }

    fn keep(&mut self, data: Data) {
        if data.blocks.contents == Contents::Exposed && data.views.start < self.live() {
            let fault = Fault::ExposedInSnapshot {
                pages: data.pages.clone(),
            };
            self.reader
                .note_data(&data, fault, remap(&data, Some(Contents::Written)));
        }
        self.taken.insert(data.block_range());
        self.contents.data.push(data);
    }

    pub fn verify_data(&mut self, progress: Progress) {
        let is_read =
            |data: &&Data| !data.views.is_empty() && data.blocks.contents != Contents::Unwritten;
        let all = || self.contents.data.iter().filter(is_read);
        let (mut done, total) = (0, all().map(pages_in).sum());
        let mut buffer = [0; PAGE];
        for data in all() {
            let is_protected =
                self.reader.geometry.protects_data() && data.blocks.contents == Contents::Written;
            for (page, block) in data.pages.clone().zip(data.block_range()) {
                let (lost, mend) = (Fault::LostPage { page }, Remedy::Mend { block });
                let found = if self.bad_blocks.get(&block) == Some(&true) {
                    Some((lost, remap(&data.part(block..block + 1), None)))
                } else if is_protected {
                    match self.reader.salvage_page(block, &mut buffer) {
                        Health::Sound => None,
                        Health::Mendable => Some((Fault::BadPage { page }, mend)),
                        Health::Lost => Some((lost, mend)),
                    }
                } else {
                    let loads = self.reader.load(block * PAGE_SIZE, &mut buffer);
                    (!loads).then(|| (lost, remap(&data.part(block..block + 1), None)))
                };
                found
                    .into_iter()
                    .for_each(|(fault, remedy)| self.reader.note_data(data, fault, remedy));
                done += 1;
                if done % 256 == 0 {
                    progress(done, total);
                }
            }
        }
    }

    pub fn space_use(&self) -> SpaceUse {
        let geometry = &self.reader.geometry;
        let (size, pool) = (geometry.info.size, geometry.pool.end - geometry.pool.start);
        let data_in = |wanted: &dyn Fn(&Data) -> bool| {
            let kept = self
                .contents
                .data
                .iter()
                .filter(|data| !data.views.is_empty() && wanted(data));
            kept.map(pages_in).sum::<u64>() * PAGE_SIZE
        };
        let logs = self
            .files
            .values()
            .map(|file| &file.log_pages)
            .chain(self.system_pages.values());
        let bad = self
            .bad_blocks
            .keys()
            .filter(|&&block| !self.taken.overlaps(&(block..block + 1)));
        let protected = if geometry.protects_data() { pool } else { 0 };
        let mut space = SpaceUse {
            data: data_in(&|data| data.views.end > self.live()),
            snapshot_data: data_in(&|data| data.views.end <= self.live()),
            logs: logs.map(|pages| pages.len() as u64).sum::<u64>() * PAGE_SIZE,
            inode_tables: self.table_pages() * PAGE_SIZE,
            checksums: protected * 2 * CHECKSUMS_SIZE as u64,
            parity: protected * STRIP as u64,
            bad: bad.count() as u64 * PAGE_SIZE,
            ..SpaceUse::default()
        };
        let taken = self.taken.count() * PAGE_SIZE;
        let last_journal = geometry.journal(geometry.lanes() - 1);
        let fixed_replicas = size
            - if last_journal.has_replica() {
                last_journal.replica
            } else {
                geometry.superblock().replica
            };
        space.replicas = fixed_replicas + taken
            - space.data
            - space.snapshot_data
            - space.logs
            - space.inode_tables;
        space.fixed = size - pool * PAGE_SIZE - fixed_replicas - space.checksums - space.parity;
        space.free = pool * PAGE_SIZE - taken - space.bad;
        space
    }

    pub fn snapshot_list(&self) -> Vec<SnapshotInfo> {
        let mut list: Vec<_> = (self.snapshots.iter())
            .map(|snapshot| SnapshotInfo {
                name: snapshot.name.clone(),
                id: snapshot.id,
                taken: snapshot.taken,
                exclusive_bytes: 0,
            })
            .collect();
        let data = self
            .contents
            .data
            .iter()
            .map(|data| (&data.views, pages_in(data)));
        let logs = self
            .files
            .values()
            .filter(|file| !file.is_linked())
            .map(|file| {
                (
                    &file.held_by,
                    file.log_pages.iter().flat_map(|page| page.copies()).count() as u64,
                )
            });
        for (views, blocks) in data.chain(logs).filter(|(views, _)| views.len() == 1) {
            list.get_mut(views.start)
                .into_iter()
                .for_each(|only| only.exclusive_bytes += blocks * PAGE_SIZE);
        }
        list
    }
}

fn pages_in(data: &Data) -> u64 {
    data.pages.end - data.pages.start
}
