//! Recovery: replay every log, each lane on its own thread, to learn what is in use.
//!
//! On the way it makes the two copies of each word agree, frees files that have no name, rebuilds
//! the manifests and finishes a rollback. Each of its stores can safely be made again.

use alloc::collections::BTreeSet;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::ops::Range;

use super::used_blocks::UsedBlocks;
use crate::format::saved::Held;
use crate::format::{Epoch, Pair};
use crate::inode::load::{Index, Replay};
use crate::inode::runs::Run;
use crate::inode::state::{Life, Outdated};
use crate::inode::table::Table;
use crate::limits::PAGE_SIZE;
use crate::space::blocks_of;
use crate::sync::{AtomicUsize, Lock, Ordering};
use crate::volume::Volume;
use crate::{Error, Node, Platform, Result, Structure};

/// Each may hold a thirty-second of the budget of DRAM while one builds a large index.
const MAX_THREADS: usize = 16;

/// What a scan has found.
struct Findings<'a> {
    platform: &'a dyn Platform,
    used: &'a UsedBlocks,
    /// A block that has two owners.
    clash: Option<u64>,
    /// The newest that any file has.
    epoch: Epoch,
    /// The files that were mapped writable.
    exposed: Vec<u64>,
    /// The files that have no name, but are still open.
    orphans: Vec<u64>,
}

impl<'a> Findings<'a> {
    fn new(platform: &'a dyn Platform, used: &'a UsedBlocks) -> Self {
        Self {
            platform,
            used,
            clash: None,
            epoch: 0,
            exposed: Vec::new(),
            orphans: Vec::new(),
        }
    }

    fn use_blocks(&mut self, blocks: Range<u64>) {
        self.clash = self.clash.or(self.used.claim(self.platform, blocks));
    }

    fn use_pages(&mut self, start: Pair, pages: u64) {
        blocks_of(start, pages).for_each(|blocks| self.use_blocks(blocks));
    }

    fn use_log(&mut self, pages: &[Pair]) {
        pages.iter().for_each(|&page| self.use_pages(page, 1));
    }
}

impl Volume {
    /// `rolled_back` has the epochs that the last rollback discarded. Returns the files in `open`
    /// that have no name.
    pub(super) fn recover(
        self: &Arc<Self>,
        rolled_back: Range<Epoch>,
        open: &BTreeSet<u64>,
    ) -> Result<Vec<Node>> {
        let replay = Replay {
            skip: rolled_back,
            index: Index::Extents,
        };
        let pool = &self.store.geometry.pool;
        let used = UsedBlocks::new(pool.end);
        let (next_lane, scans) = (AtomicUsize::new(0), Lock::new(Vec::new()));
        let threads = self.lanes.len().min(MAX_THREADS);
        self.platform().run_in_parallel(threads, &|| {
            let lanes = core::iter::repeat_with(|| next_lane.fetch_add(1, Ordering::Relaxed));
            for lane in lanes.take_while(|&lane| lane < self.lanes.len()) {
                let scan =
                    self.scan_lane(lane, &replay, open, Findings::new(self.platform(), &used));
                scans.write(self.platform()).push(scan);
            }
        });
        let mut found = Findings::new(self.platform(), &used);
        found.use_log(self.layout.read(self.platform()).pages());
        found.use_log(self.snapshots.log.read(self.platform()).pages());
        for scan in scans.into_inner() {
            let mut scan = scan?;
            self.epoch.fetch_max(scan.epoch, Ordering::SeqCst);
            found.clash = found.clash.or(scan.clash);
            found.exposed.append(&mut scan.exposed);
            found.orphans.append(&mut scan.orphans);
        }
        if let Some(block) = found.clash.filter(|_| !self.options.read_only) {
            return Err(self
                .store
                .metadata_lost(Structure::Ownership, block * PAGE_SIZE));
        }
        let Findings {
            exposed, orphans, ..
        } = found;
        used.free_the_rest(pool, |blocks| self.space.free(&self.store, blocks));
        let orphans = orphans
            .into_iter()
            .map(|ino| self.revive(ino))
            .collect::<Result<_>>()?;
        if !self.options.read_only {
            for ino in exposed {
                self.note_exposed(&self.inode(ino)?);
                if self.space.stays_short(&self.store) {
                    self.note_borrower(ino);
                }
            }
            // With no room to log it, a range stays exposed, and the next snapshot tries again.
            let _ = self.seal_all();
        }
        Ok(orphans)
    }

    /// Makes a file that has no name live again, for as long as it has a handle.
    fn revive(self: &Arc<Self>, ino: u64) -> Result<Node> {
        let node = self.inode(ino)?;
        let mut state = node.0.state.write(self.platform());
        state.life = Life::Live;
        node.0
            .linkable
            .store(state.file.birth.links == 0, Ordering::Relaxed);
        self.orphan(&node.0);
        drop(state);
        Ok(node)
    }

    fn scan_lane<'a>(
        &self,
        lane: usize,
        replay: &Replay,
        open: &BTreeSet<u64>,
        mut found: Findings<'a>,
    ) -> Result<Findings<'a>> {
        let mut table = self.lanes[lane].table.write(self.platform());
        let Table { runs, free, .. } = &mut *table;
        for run in runs.iter() {
            found.use_pages(run.start, run.length());
        }
        for (index, place) in runs.iter().flat_map(Run::slots) {
            let ino = self.store.geometry.ino(lane, index);
            match self.scan_inode(ino, place, replay, open.contains(&ino), &mut found) {
                Ok(true) => {}
                Ok(false) => _ = free.insert(index),
                // Its blocks are unknown, which matters only if something may be written over them.
                Err(_) if self.options.read_only => {}
                Err(Error::NoMemory) => return Err(Error::NoMemory),
                Err(_) => return Err(Error::Unrecoverable(ino)),
            }
        }
        Ok(found)
    }

    /// Returns whether the inode is still in use afterwards.
    fn scan_inode(
        &self,
        ino: u64,
        place: Pair,
        replay: &Replay,
        is_open: bool,
        found: &mut Findings,
    ) -> Result<bool> {
        let retire = |found: &mut Findings, outdated: Outdated, died| {
            let (what, born) = outdated.into_held(ino);
            if let (None, Held::Blocks(blocks)) = (
                self.snapshots
                    .keep(self.platform(), what.clone(), born, died),
                what,
            ) {
                found.use_blocks(blocks);
            }
        };
        let Some(state) = self.replay(ino, place, replay, |old, died| retire(found, old, died))?
        else {
            return Ok(false);
        };
        let (file, log) = (&state.file, &state.log);
        let (born, last_epoch) = (file.birth.epoch, file.last_epoch());
        found.epoch = found.epoch.max(last_epoch);
        let is_dead = file.links == 0 && !is_open;
        let unwanted = is_dead
            && !self
                .snapshots
                .any_between(self.platform(), born, last_epoch);
        if unwanted || replay.skip.contains(&born) {
            self.commit_free(&state);
            return Ok(false);
        }
        if log.stopped_at.is_some() {
            let _window = self.store.open_window();
            self.store.set_word(log.tail_place(), log.tail());
        }
        if is_dead {
            file.extents
                .iter()
                .for_each(|extent| retire(found, Outdated::Data(extent), last_epoch));
            self.snapshots
                .keep(self.platform(), state.as_held(ino), born, last_epoch);
        } else {
            (file.extents.iter()).for_each(|extent| found.use_blocks(extent.block_range()));
            found
                .exposed
                .extend((!file.exposed.is_empty()).then_some(ino));
            found.orphans.extend((file.links == 0).then_some(ino));
        }
        found.use_log(log.pages());
        Ok(true)
    }
}
