//! Recovery: replay every log, each lane on its own thread, to learn what is in use.
//!
//! On the way it makes the two copies of each word agree, frees files that have no name, rebuilds
//! the manifests and finishes a rollback. Each of its stores can safely be made again.

use alloc::collections::BTreeSet;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::ops::Range;

use crate::format::saved::Held;
use crate::format::{Epoch, Pair};
use crate::inode::state::{Life, Outdated, Replay, State};
use crate::limits::PAGE_SIZE;
use crate::space::blocks_of;
use crate::sync::{AtomicUsize, Lock, Ordering};
use crate::volume::Volume;
use crate::{Error, Node, Result, Structure};

/// What a scan has found.
#[derive(Default)]
struct Findings {
    used: Vec<Range<u64>>,
    /// The newest that any file has.
    epoch: Epoch,
    /// The files that were mapped writable.
    exposed: Vec<u64>,
    /// The files that have no name, but are still open.
    orphans: Vec<u64>,
}

impl Findings {
    /// Leaves little for the one thread that puts the lanes' findings together.
    fn join_neighbours(&mut self) {
        self.used.sort_unstable_by_key(|blocks| blocks.start);
        self.used.dedup_by(|next, joined| {
            let touches = joined.end == next.start;
            if touches {
                joined.end = next.end;
            }
            touches
        });
    }

    fn use_log(&mut self, pages: &[Pair]) {
        self.used
            .extend(pages.iter().flat_map(|&page| blocks_of(page, 1)));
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
            names: None,
        };
        let (next_lane, scans) = (AtomicUsize::new(0), Lock::new(Vec::new()));
        self.platform().run_in_parallel(self.lanes.len(), &|| {
            let lanes = core::iter::repeat_with(|| next_lane.fetch_add(1, Ordering::Relaxed));
            for lane in lanes.take_while(|&lane| lane < self.lanes.len()) {
                let scan = self.scan_lane(lane, &replay, open);
                scans.write(self.platform()).push(scan);
            }
        });
        let mut found = Findings::default();
        found.use_log(self.layout.read(self.platform()).pages());
        found.use_log(self.snapshots.log.read(self.platform()).pages());
        for scan in scans.into_inner() {
            let mut scan = scan?;
            self.epoch.fetch_max(scan.epoch, Ordering::SeqCst);
            found.used.append(&mut scan.used);
            found.exposed.append(&mut scan.exposed);
            found.orphans.append(&mut scan.orphans);
        }
        self.free_all_but(found.used)?;
        let orphans = found
            .orphans
            .into_iter()
            .map(|ino| self.revive(ino))
            .collect::<Result<_>>()?;
        if !self.options.read_only {
            for ino in found.exposed {
                self.note_exposed(&self.inode(ino)?);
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
        drop(state);
        self.orphan(&node.0);
        Ok(node)
    }

    fn scan_lane(&self, lane: usize, replay: &Replay, open: &BTreeSet<u64>) -> Result<Findings> {
        let mut table = self.lanes[lane].table.write(self.platform());
        let mut found = Findings::default();
        found.used.extend(
            table
                .runs()
                .flat_map(|(start, pages)| blocks_of(start, pages)),
        );
        let mut index = 0;
        while let Some(place) = table.place(index) {
            let ino = self.store.geometry.ino(lane, index);
            match self.scan_inode(ino, place, replay, open.contains(&ino), &mut found) {
                Ok(true) => {}
                Ok(false) => drop(table.free.insert(index..index + 1)),
                // Its blocks are unknown, which matters only if something may be written over them.
                Err(_) if self.options.read_only => {}
                Err(_) => return Err(Error::Unrecoverable(ino)),
            }
            index += 1;
        }
        found.join_neighbours();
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
        let mut retire = |outdated: Outdated, died| {
            let (what, born) = outdated.into_held(ino);
            if let (None, Held::Blocks(blocks)) = (
                self.snapshots
                    .keep(self.platform(), what.clone(), born, died),
                what,
            ) {
                found.used.push(blocks);
            }
        };
        let Some(state) = State::load(&self.store, place, replay, &mut retire)? else {
            return Ok(false);
        };
        let State { file, log, .. } = &state;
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
        if log.was_cut {
            let _window = self.store.open_window();
            self.store.set_word(log.tail_place(), log.tail());
        }
        if is_dead {
            file.extents
                .iter()
                .for_each(|extent| retire(Outdated::Data(extent), last_epoch));
            self.snapshots
                .keep(self.platform(), state.as_held(ino), born, last_epoch);
        } else {
            found
                .used
                .extend(file.extents.iter().map(|extent| extent.block_range()));
            found
                .exposed
                .extend((!file.exposed.is_empty()).then_some(ino));
            found.orphans.extend((file.links == 0).then_some(ino));
        }
        found.use_log(log.pages());
        Ok(true)
    }

    fn free_all_but(&self, mut used: Vec<Range<u64>>) -> Result<()> {
        used.sort_unstable_by_key(|blocks| blocks.start);
        let Range {
            start: mut next,
            end,
        } = self.store.geometry.pool;
        for blocks in used {
            if blocks.start < next && !self.options.read_only {
                return Err(self
                    .store
                    .metadata_lost(Structure::Ownership, blocks.start * PAGE_SIZE));
            }
            self.space.free(&self.store, next..blocks.start.max(next));
            next = next.max(blocks.end);
        }
        self.space.free(&self.store, next..end);
        Ok(())
    }
}
