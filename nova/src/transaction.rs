//! One atomic change. Every operation that changes files has the same three steps:
//!
//! 1. Lock the inodes, and [`begin`](Volume::begin).
//! 2. Prepare: allocate, and write new data where nothing reads it. This can fail freely.
//! 3. [`commit`](Transaction::commit) the entries that describe the change.

use core::ops::Range;

use smallvec::SmallVec;

use crate::budget::Share;
use crate::format::entry::{Blocks, Body, Contents, Entry, Stamps};
use crate::format::{Epoch, HUGE_BLOCKS, PAGE};
use crate::inode::Inode;
use crate::inode::extents::Extent;
use crate::inode::state::State;
use crate::log::clean::Cleaner;
use crate::log::{Appender, Log, Scratch};
use crate::space::Priority;
use crate::store::Window;
use crate::store::journal::Journal;
use crate::sync::WriteGuard;
use crate::volume::Volume;
use crate::{Error, Node, Result, Timestamp};

/// Dropping it without a commit returns all that it allocated.
pub(crate) struct Transaction<'a> {
    pub volume: &'a Volume,
    /// Read once, under the inodes' locks, so the change is wholly inside or outside a snapshot.
    pub epoch: Epoch,
    pub now: Timestamp,
    /// Other words and bytes that must change with the logs' tails are listed here.
    pub journal: WriteGuard<'a, Journal>,
    /// Cleared for a change that is safe to repeat, and is not what the caller came for.
    pub witnessed: bool,
    /// The lane that it allocates from.
    pub lane: usize,
    priority: Priority,
    allocated: SmallVec<[Range<u64>; 2]>,
    /// Data to overwrite without atomicity, once nothing can fail any more.
    overwrites: SmallVec<[(u64, &'a [u8]); 1]>,
    _window: Window<'a>,
}

/// The entries for one locked file's log.
pub(crate) struct Change<'a> {
    inode: &'a Inode,
    state: &'a mut State,
    entries: &'a [Entry<'a>],
}

impl<'a> Change<'a> {
    pub fn new(node: &'a Node, state: &'a mut State, entries: &'a [Entry<'a>]) -> Self {
        Self {
            inode: &node.0,
            state,
            entries,
        }
    }
}

/// New bytes for whole pages, which go to spare blocks before they replace those at home.
pub(crate) struct Detour<'a> {
    pub page: u64,
    pub spare: u64,
    pub home: u64,
    pub bytes: &'a [u8],
}

#[inline]
fn size_after(entries: &[Entry], state: &State) -> u64 {
    match entries.first() {
        Some(Entry {
            body: Body::Extent { size, .. },
            ..
        }) => *size,
        _ => state.file.size,
    }
}

impl Volume {
    /// Takes this thread's lane, or another if that one is busy.
    #[inline]
    pub fn begin(&self, priority: Priority) -> Transaction<'_> {
        let own = self.store.lane();
        let try_lane =
            |lane: usize| Some((lane, self.lanes[lane].journal.try_write(self.platform())?));
        let (lane, journal) = try_lane(own)
            .or_else(|| self.store.lanes.others(own).find_map(try_lane))
            .unwrap_or_else(|| (own, self.lanes[own].journal.write(self.platform())));
        Transaction {
            volume: self,
            epoch: self.epoch(),
            now: self.platform().now(),
            journal,
            witnessed: true,
            lane,
            priority,
            allocated: SmallVec::new(),
            overwrites: SmallVec::new(),
            _window: self.store.open_window(),
        }
    }

    /// A log that is eating the reserve is cleaned whatever that costs.
    #[inline]
    pub fn should_clean(&self, log: &Log, is_directory: bool, grew: bool) -> bool {
        log.is_worth_cleaning(is_directory) || (grew && self.space.is_desperate())
    }

    /// Brings DRAM up to date with the entries that `appender` has had committed.
    #[inline]
    fn apply_committed(
        &self,
        inode: &Inode,
        state: &mut State,
        entries: &[Entry],
        appender: &mut Appender,
    ) {
        state.log.advance(appender);
        for entry in entries {
            self.update_mappers(inode, &state.file, entry);
            let outdated = state.file.apply(entry, |outdated| {
                self.retire(inode.ino, outdated, entry.epoch)
            });
            state.log.note_outdated(outdated);
        }
    }

    /// Returns once every transaction that had begun has ended. None is held up.
    pub fn wait_for_transactions(&self) {
        self.lanes
            .iter()
            .for_each(|lane| drop(lane.journal.write(self.platform())));
    }
}

impl<'a> Transaction<'a> {
    #[inline]
    pub fn entry<'e>(&self, stamps: Stamps, body: Body<'e>) -> Entry<'e> {
        Entry {
            epoch: self.epoch,
            time: self.now,
            stamps,
            body,
        }
    }

    /// Whether a snapshot can see something that dates from epoch `born`.
    #[inline]
    pub fn snapshot_holds(&self, born: Epoch) -> bool {
        self.volume
            .snapshots
            .any_between(self.volume.platform(), born, self.epoch)
    }

    /// Whether the extent's blocks may be stored to: no snapshot holds them, and none is bad.
    pub fn may_overwrite(&self, extent: &Extent) -> bool {
        let (store, blocks) = (&self.volume.store, extent.block_range());
        match extent.blocks.contents {
            // Clients are storing there anyway, and a copy would leave their stores behind.
            Contents::Exposed => store.lost_blocks_in(&blocks).is_empty(),
            _ => !self.snapshot_holds(extent.born) && store.bad_blocks_in(&blocks).is_empty(),
        }
    }

    /// Allocates blocks for the first of `pages` and as many more as lie in a row.
    #[inline]
    pub fn allocate(&mut self, pages: &Range<u64>) -> Result<Range<u64>> {
        let Volume { store, space, .. } = self.volume;
        let mut count = pages.end - pages.start;
        if count >= HUGE_BLOCKS {
            if !space.has_room(store, self.lane, count) {
                return Err(Error::NoSpace);
            }
            // A huge page needs the file's offset aligned as well as the block.
            if !pages.start.is_multiple_of(HUGE_BLOCKS) {
                count = HUGE_BLOCKS - pages.start % HUGE_BLOCKS;
            }
        }
        let blocks = space.allocate(store, self.lane, count)?;
        self.adopt(blocks.clone());
        Ok(blocks)
    }

    /// Takes over allocated blocks, to free them unless it commits.
    #[inline]
    pub fn adopt(&mut self, blocks: Range<u64>) {
        self.allocated.push(blocks);
    }

    pub fn overwrite(&mut self, offset: u64, bytes: &'a [u8]) {
        self.overwrites.push((offset, bytes));
    }

    /// Appends each file's entries, and commits them all at once.
    pub fn commit<const FILES: usize>(
        &mut self,
        mut changes: [Option<Change>; FILES],
    ) -> Result<()> {
        let volume = self.volume;
        if self.priority == Priority::Normal {
            for change in changes.iter_mut().flatten() {
                volume.check_room_for(change.state, change.entries)?;
            }
        }
        let mut appenders = [const { None }; FILES];
        for (change, appender) in changes.iter().zip(&mut appenders) {
            let Some(Change {
                state,
                entries: entries @ [_, ..],
                ..
            }) = change
            else {
                continue;
            };
            let appender = appender.insert(Appender::after(
                &state.log,
                &volume.store,
                &volume.space,
                self.lane,
                self.priority,
            ));
            entries.iter().try_for_each(|entry| appender.push(entry))?;
            self.journal
                .update_word(state.log.tail_place(), state.log.tail(), appender.tail());
        }
        while let Some((offset, bytes)) = self.overwrites.pop() {
            volume.store.write_undigested(offset, bytes);
        }

        // Commit point: one tail, or the journal's record of several.
        match changes[0].as_ref().filter(|_| self.witnessed) {
            Some(subject) => {
                let point = self.journal.commit_point();
                volume.store.witness(
                    point,
                    subject.inode.ino,
                    size_after(subject.entries, subject.state),
                    || self.journal.commit(&volume.store),
                );
            }
            None => self.journal.commit(&volume.store),
        }
        volume.store.check_media()?;
        self.allocated.clear();

        for pair in changes.iter_mut().zip(&mut appenders) {
            let (
                Some(Change {
                    inode,
                    state,
                    entries,
                }),
                Some(appender),
            ) = pair
            else {
                continue;
            };
            let grew = appender.grew();
            volume.apply_committed(inode, state, entries, appender);
            if volume.should_clean(&state.log, state.file.directory.is_some(), grew) {
                self.clean_file_log(&mut state.log);
            }
            if state.recharge() {
                volume.make_room(state.charge.bytes());
            }
        }
        Ok(())
    }

    /// Commits entries to one file.
    #[inline]
    pub fn commit_to(&mut self, node: &Node, state: &mut State, entries: &[Entry]) -> Result<()> {
        self.commit([Some(Change::new(node, state, entries))])
    }

    /// Commits entries to one file together with `detours`, and then brings those home. Nobody
    /// but recovery ever sees them away, so the index is left alone.
    pub fn commit_by_detours(
        &mut self,
        node: &Node,
        state: &mut State,
        entries: &[Entry],
        detours: &[Detour],
    ) -> Result<()> {
        let (volume @ Volume { store, space, .. }, log) = (self.volume, &state.log);
        let size = size_after(entries, state);
        let map = |detour: &Detour, first| {
            let pages = detour.page..detour.page + (detour.bytes.len() / PAGE) as u64;
            let contents = Contents::Written;
            let blocks = Some(Blocks { first, contents });
            self.entry(
                Stamps::CONTENTS,
                Body::Extent {
                    pages,
                    blocks,
                    size,
                },
            )
        };
        // Both ways are logged first, so that nothing can fail between the two commits.
        let mut appender = Appender::after(log, store, space, self.lane, self.priority);
        entries.iter().try_for_each(|entry| appender.push(entry))?;
        (detours.iter()).try_for_each(|detour| appender.push(&map(detour, detour.spare)))?;
        let away = appender.tail();
        (detours.iter()).try_for_each(|detour| appender.push(&map(detour, detour.home)))?;

        (detours.iter()).for_each(|detour| store.write_data(detour.spare, detour.bytes));
        while let Some((offset, bytes)) = self.overwrites.pop() {
            store.write_undigested(offset, bytes);
        }
        self.journal.update_word(log.tail_place(), log.tail(), away);
        // Commit point.
        store.witness(self.journal.commit_point(), node.ino(), size, || {
            self.journal.commit(store)
        });
        if !detours.is_empty() {
            (detours.iter()).for_each(|detour| store.write_data(detour.home, detour.bytes));
            (self.journal).update_word(log.tail_place(), away, appender.tail());
            self.journal.commit(store);
        }
        store.check_media()?;
        self.allocated.clear();

        volume.apply_committed(&node.0, state, entries, &mut appender);
        state.log.note_outdated(2 * detours.len() as u64);
        // A log that has borrowed is folded first, or cleaning could drop what folding builds on.
        if !space.is_short() && state.log.is_worth_cleaning(false) {
            self.clean_file_log(&mut state.log);
        }
        if state.recharge() {
            volume.make_room(state.charge.bytes());
        }
        Ok(())
    }

    pub fn clean_file_log(&mut self, log: &mut Log) {
        let Volume {
            snapshots, store, ..
        } = self.volume;
        self.clean(log, |earlier, later| {
            snapshots.any_between(store.platform(), earlier, later)
        });
    }

    pub fn clean(&mut self, log: &mut Log, snapshot_between: impl Fn(Epoch, Epoch) -> bool) {
        let volume @ Volume {
            store,
            space,
            budget,
            ..
        } = self.volume;
        let mut charge = budget.charge(self.lane);
        let scratch = Scratch {
            allowance: match volume.options.starved {
                true => PAGE,
                false => budget.bytes(Share::CLEANING).max(PAGE),
            },
            afford: &mut |bytes| volume.afford(&mut charge, bytes),
        };
        let mut cleaner = Cleaner {
            store,
            space,
            journal: &mut self.journal,
            lane: self.lane,
        };
        // A log that cannot be cleaned is still whole, and the caller's own change has happened.
        // Damage that the scan found has been counted.
        let _ = cleaner.clean(log, self.epoch, &snapshot_between, scratch);
    }
}

impl Drop for Transaction<'_> {
    #[inline]
    fn drop(&mut self) {
        self.journal.clear();
        while let Some(blocks) = self.allocated.pop() {
            self.volume.space.free(&self.volume.store, blocks);
        }
    }
}
