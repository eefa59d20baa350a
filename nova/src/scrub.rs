//! Looking for damage on purpose: a scrub of everything, or of what a media error has hit.
//!
//! Reading is what repairs, so both simply read all that is in use, while the file system runs.

use alloc::vec::Vec;
use core::ops::Range;

use crate::format::entry::{Body, Contents};
use crate::format::geometry::SystemLog;
use crate::inode::extents::Extent;
use crate::inode::load::{Index, Replay};
use crate::inode::runs::slots_of;
use crate::inode::state::{Life, Outdated};
use crate::limits::PAGE_SIZE;
use crate::log::Log;
use crate::mapping::ALL_PAGES;
use crate::media::LINE;
use crate::space::Priority;
use crate::space::range_set::RangeSet;
use crate::volume::Volume;
use crate::{Error, FileSystem, Result, Structure};

/// A report lists no more damage than this.
const MAX_LISTED: usize = 100_000;

/// What a scrub found.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ScrubReport {
    /// The inodes checked.
    pub inodes: u64,
    /// The pages of data checked, in the live tree and in snapshots.
    pub pages: u64,
    /// The repairs made while it ran.
    pub repaired: u64,
    /// What is beyond repair: the first 100,000.
    pub damaged: Vec<Damage>,
}

/// Something that could not be repaired.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Damage {
    /// The file's number in the live tree, or 0 for metadata that belongs to no file.
    pub ino: u64,
    /// The page of its data, or `None` for its inode or log.
    pub page: Option<u64>,
}

impl FileSystem {
    /// Checks every copy, checksum and parity strip, and repairs what it can. `progress` gets the
    /// inode slots done and their total.
    pub fn scrub(&self, mut progress: impl FnMut(u64, u64)) -> Result<ScrubReport> {
        let (volume, store) = (&*self.volume, &self.volume.store);
        let repairs = || store.tallies.metadata_repaired.get() + store.tallies.data_repaired.get();
        let (repairs_before, mut pages) = (repairs(), 0);
        let mut report = volume.read_everything(&mut progress, &mut |_, extent, lose_page| {
            pages += extent.count;
            let is_lost = |&page: &u64| store.scrub_data(extent.blocks_at(page)).is_err();
            extent.pages().filter(is_lost).for_each(lose_page);
        })?;
        (report.pages, report.repaired) = (pages, repairs() - repairs_before);
        store.check_media().map(|()| report)
    }

    /// Deals with a machine check for byte `offset` of the media. Its line is repaired if it can
    /// be, its block is taken from mappers and never allocated again, and if the block's data is
    /// lost then reading it fails from now on. Returns whether everything survived.
    pub fn media_error(&self, offset: u64) -> Result<bool> {
        self.media_errors(&[offset])
    }

    /// [`media_error`](Self::media_error) for several lines, at the cost of one.
    pub fn media_errors(&self, offsets: &[u64]) -> Result<bool> {
        self.volume.check_writable(&self.root)?;
        if offsets.iter().any(|&offset| offset >= self.info().size) {
            return Err(Error::Invalid("the address is outside the image"));
        }
        let lines = offsets.iter().map(|&offset| offset..offset + 1);
        let survived = self.volume.handle_media_errors(lines);
        self.volume.store.check_media().map(|()| survived)
    }
}

/// Gets a file's number and one of its extents, and a way to report a page of it as lost.
type VisitExtent<'a> = &'a mut dyn FnMut(u64, &Extent, &mut dyn FnMut(u64));

impl Volume {
    /// Returns whether nothing was found to be lost.
    pub fn handle_media_errors(&self, ranges: impl IntoIterator<Item = Range<u64>>) -> bool {
        let (store, geometry) = (&self.store, &self.store.geometry);
        let lines_of = |range: Range<u64>| {
            (range.start - range.start % LINE..range.end.min(geometry.info.size))
                .step_by(LINE as usize)
        };
        let lines: Vec<u64> = ranges.into_iter().flat_map(lines_of).collect();
        if lines.is_empty() {
            return true;
        }
        // The blocks that are hit themselves, and those whose checksums or parity are too.
        let (mut hit, mut affected) = (RangeSet::default(), RangeSet::default());
        for &line in &lines {
            for block in [line, line + LINE - 1]
                .into_iter()
                .filter_map(|at| geometry.block_served_at(at))
            {
                affected.insert(block..block + 1);
                if block == line / PAGE_SIZE {
                    hit.insert(block..block + 1);
                    self.record_bad_block(block, false);
                }
            }
        }
        let report = self.read_everything(&mut |_, _| {}, &mut |ino, extent, lose_page| {
            for block in affected.within(&extent.block_range()).flatten() {
                let page = extent.page + (block - extent.blocks.first);
                if !self.rescue_page(ino, extent, page, hit.overlaps(&(block..block + 1))) {
                    lose_page(page);
                }
            }
        });
        if report.is_err() && !geometry.protects_data() {
            // They may belong to a file that could not be read, and nothing else would tell.
            (hit.iter().flatten()).for_each(|block| self.record_bad_block(block, true));
        }
        // Whatever is still poisoned held nothing, or nothing that can be saved.
        let _window = store.open_window();
        lines
            .into_iter()
            .for_each(|line| store.media.clear_poison(line, LINE));
        report.is_ok_and(|report| report.damaged.is_empty())
    }

    /// Returns whether the page survived. If its own block `was_hit`, mappers must fault again.
    fn rescue_page(&self, ino: u64, extent: &Extent, page: u64, was_hit: bool) -> bool {
        let blocks = extent.blocks_at(page);
        let survived = match blocks.contents {
            Contents::Unwritten => true,
            Contents::Written if self.store.geometry.protects_data() => {
                self.store.scrub_data(blocks).is_ok()
            }
            Contents::Written | Contents::Exposed => !was_hit,
        };
        if was_hit {
            self.record_bad_block(blocks.first, !survived);
            for ino in self.mapped_views_of(ino).into_iter().chain([ino]) {
                self.revoke(ino, page..page + 1);
            }
        }
        survived
    }

    /// Remembers across mounts that a block is bad, and whether its data is `lost`.
    pub fn record_bad_block(&self, block: u64, lost: bool) {
        if self.store.note_bad_block(block, lost) {
            self.space.withdraw(&self.store, block);
            let mut layout = self.layout.write(self.platform());
            let entry = self.system_entry(Body::BadBlock { block, lost });
            // If even the reserve is used up, this mount still knows.
            let _ = layout.append_alone(&self.store, &self.space, Priority::Critical, [entry]);
        }
    }

    /// Reads all metadata, and passes on every extent that the live tree or a snapshot has.
    fn read_everything(
        &self,
        progress: &mut dyn FnMut(u64, u64),
        visit: VisitExtent,
    ) -> Result<ScrubReport> {
        let (mut report, mut outcome) = (ScrubReport::default(), Ok(()));
        let mut damaged = Vec::new();
        let mut note = |ino, page| {
            // Doubling all the way would at last need twice the room of a full list.
            if damaged.len() == MAX_LISTED / 32 {
                damaged.reserve_exact(MAX_LISTED - damaged.len());
            }
            damaged.extend((damaged.len() < MAX_LISTED).then_some(Damage { ino, page }))
        };
        if !self.read_system_metadata() {
            note(0, None);
        }
        let mut parts = Vec::new();
        for (lane, state) in self.lanes.iter().enumerate() {
            let table = state.table.read(self.platform());
            parts.extend(
                table
                    .runs
                    .pages()
                    .iter()
                    .map(|pages| (lane, slots_of(&pages))),
            );
        }
        let total = parts.iter().map(|(_, slots)| slots.end - slots.start).sum();
        let inos = parts
            .into_iter()
            .flat_map(|(lane, slots)| slots.map(move |index| (lane, index)));
        for (done, (lane, index)) in (1..).zip(inos) {
            let ino = self.store.geometry.ino(lane, index);
            match self.read_inode(ino, |extent| {
                visit(ino, extent, &mut |page| note(ino, Some(page)))
            }) {
                Ok(()) => report.inodes += 1,
                Err(Error::Stale) => {}
                Err(Error::NoMemory) => {
                    self.revoke(ino, ALL_PAGES);
                    outcome = Err(Error::NoMemory);
                }
                Err(_) => note(ino, None),
            }
            progress(done, total);
        }
        outcome.map(|()| ScrubReport { damaged, ..report })
    }

    /// Returns whether all of it is sound.
    fn read_system_metadata(&self) -> bool {
        let (store, platform) = (&self.store, self.platform());
        store.repair_superblock();
        let bad_journals = self
            .lanes
            .iter()
            .filter(|lane| lane.journal.read(platform).scrub(store).is_err())
            .count();
        let _locks = (
            self.snapshots.log.read(platform),
            self.layout.read(platform),
        );
        let bad_logs = SystemLog::ALL
            .into_iter()
            .filter(|&log| Log::replay_system(store, log, |_| Ok(0)).is_err());
        bad_journals + bad_logs.count() == 0
    }

    /// Replays an inode from the media even if it is cached, and visits its extents under its lock.
    fn read_inode(&self, ino: u64, mut visit: impl FnMut(&Extent)) -> Result<()> {
        let _paused = self.snapshots.pause_reclaiming(self.platform());
        let node = self.inode(ino)?;
        self.make_way_for_replay(&node.0);
        let cached = node.0.state.read(self.platform());
        if cached.life == Life::Free {
            return Err(Error::Stale);
        }
        let is_held = |extent: &Extent, died| {
            self.snapshots
                .any_between(self.platform(), extent.born, died)
        };
        let place = cached.log.inode;
        let state = self.replay(
            ino,
            place,
            &Replay::all(Index::Extents),
            |outdated, died| match outdated {
                Outdated::Data(extent) if is_held(&extent, died) => visit(&extent),
                _ => {}
            },
        )?;
        let file = &state
            .ok_or(Structure::Inode.damaged_at(place.primary))?
            .file;
        let is_live = file.links != 0 || (node.0.is_orphan() && cached.life == Life::Live);
        let in_use = file
            .extents
            .iter()
            .filter(|extent| is_live || is_held(extent, file.last_epoch()));
        in_use.for_each(|extent| visit(&extent));
        Ok(())
    }
}
