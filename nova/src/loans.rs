//! Log pages that a full device lends, so that files can still be written in the blocks they have.
//!
//! Such a write needs no block, but it logs entries like any other. They only map the same blocks
//! again, so the log can be *folded* into no more entries than it had before. That is done to
//! every borrower once the loans reach the part of the reserve that removals need.

use alloc::collections::BTreeSet;
use core::ops::Range;

use crate::format::entry::{Blocks, Body, Contents, Entry, Stamps};
use crate::format::{Epoch, FIRST_EPOCH};
use crate::inode::extents::{Extent, Extents};
use crate::inode::state::State;
use crate::mapping::ALL_PAGES;
use crate::space::Priority;
use crate::store::data::ZERO_PAGE;
use crate::sync::{Lock, Ordering, WriteGuard};
use crate::transaction::Transaction;
use crate::volume::Volume;
use crate::{Node, Result, Timestamp};

#[derive(Default)]
pub(crate) struct Loans {
    /// Borrowers go one at a time, so that each finds what the reserve guarantees.
    turn: Lock<Turn>,
    /// The files whose logs have grown while the reserve was short.
    borrowers: Lock<BTreeSet<u64>>,
}

#[derive(Default)]
pub(crate) struct Turn {
    /// How many faults have borrowed.
    pub faults: u64,
}

impl Volume {
    pub fn take_turn_to_borrow(&self) -> WriteGuard<'_, Turn> {
        self.loans.turn.write(self.platform())
    }

    /// Runs `change` on a locked file, and remembers the file if its log grew from the reserve.
    pub fn borrowing<T>(
        &self,
        node: &Node,
        state: &mut State,
        change: impl FnOnce(&mut State) -> T,
    ) -> T {
        let pages = state.log.pages().len();
        let result = change(state);
        if state.log.pages().len() > pages.max(1) && self.space.is_short() {
            self.note_borrower(node.ino());
        }
        result
    }

    pub fn note_borrower(&self, ino: u64) {
        self.loans.borrowers.write(self.platform()).insert(ino);
    }

    /// For callers that hold no lock.
    pub fn call_in_loans_if_overdrawn(&self) {
        if self.space.is_overdrawn() {
            self.call_in_loans(&self.take_turn_to_borrow());
        }
    }

    pub fn call_in_loans(&self, _: &Turn) {
        let borrowers = || self.loans.borrowers.write(self.platform());
        let all = core::mem::take(&mut *borrowers());
        for ino in all {
            // The file may be gone by now. If it is damaged, that has been counted.
            if let Ok(node) = self.inode(ino)
                && let Ok(mut state) = self.write(&node)
            {
                let _ = self.fold(&node, &mut state);
                borrowers().remove(&ino);
            }
        }
    }

    /// Makes `written` all the file's pages that no snapshot holds, and then its log as short as
    /// that allows. Nothing that a read or `stat` gives changes.
    pub fn fold(&self, node: &Node, state: &mut State) -> Result<()> {
        self.seal_locked(node, state, &ALL_PAGES, Priority::Critical)?;
        let mut transaction = self.begin(Priority::Critical);
        let amended = transaction.amend_to_fold(node, state);
        transaction.clean_file_log(&mut state.log);
        drop(transaction);
        state.drop_index();
        self.load_index(&node.0, state).and(amended)
    }
}

impl Transaction<'_> {
    /// Leaves the file's index out of date.
    fn amend_to_fold(&mut self, node: &Node, State { log, file, .. }: &mut State) -> Result<()> {
        let (volume @ Volume { store, space, .. }, now) = (self.volume, self.epoch);
        // Asked once: were a snapshot to go meanwhile, pages that were not zeroed would be amended.
        let newest = volume.snapshots.newest_before(volume.platform(), now);
        let is_held = |born| born <= newest;
        let is_sound = |extent: &Extent| store.bad_blocks_in(&extent.block_range()).is_empty();
        let mut second_index = volume.budget.charge(self.lane);
        volume.afford(&mut second_index, file.extents.dram_bytes())?;

        for extent in file.extents.iter() {
            if extent.blocks.contents == Contents::Unwritten && !is_held(extent.born) {
                let bad = store.bad_blocks_in(&extent.block_range());
                let blocks = extent.block_range().filter(|block| !bad.contains(block));
                blocks.for_each(|block| store.write_data(block, &ZERO_PAGE));
                // Mappers have a page of zeros here, which would miss later writes.
                if node.0.granted.load(Ordering::Relaxed) {
                    volume.revoke(node.ino(), extent.pages());
                }
            }
        }
        let mut folder = Folder::new(&file.extents);
        log.amend(store, space, &mut self.journal, |entry| {
            if !is_held(entry.epoch) {
                folder.fold(entry, is_sound);
            }
        })
    }
}

/// Amends the entries that no snapshot sees, in order, so that as many as possible are dead.
struct Folder<'a> {
    /// What the whole log maps.
    current: &'a Extents,
    /// What the amended entries map.
    so_far: Extents,
    /// The pages and blocks of the last entry that changed `so_far`.
    last_change: (Range<u64>, Option<Blocks>),
    /// The times that an extent's entry was the last to set.
    last_stamps: (Stamps, Timestamp),
}

impl<'a> Folder<'a> {
    /// Extents merge only if they date from one epoch, and no snapshot tells these apart.
    const BORN: Epoch = FIRST_EPOCH;

    fn new(current: &'a Extents) -> Self {
        Self {
            current,
            so_far: Extents::default(),
            last_change: (0..0, None),
            last_stamps: (Stamps::empty(), Timestamp::default()),
        }
    }

    fn fold(&mut self, entry: &mut Entry, is_sound: impl Fn(&Extent) -> bool) {
        let Body::Extent { pages, blocks, .. } = &mut entry.body else {
            self.last_stamps.0 -= entry.stamps;
            return;
        };
        match *blocks {
            _ if pages.is_empty() => {}
            None => {
                self.so_far.remove(pages, drop);
                self.last_change = (pages.clone(), None);
            }
            Some(blocks) => {
                let mut extent = Extent {
                    page: pages.start,
                    count: pages.end - pages.start,
                    blocks,
                    born: Self::BORN,
                };
                if is_sound(&extent) {
                    extent.blocks.contents = Contents::Written;
                }
                self.map(extent);
            }
        }
        // An entry that changes nothing says again what the one before it said, which kills that.
        (*pages, *blocks) = self.last_change.clone();
        if entry.stamps.is_empty() && !self.last_stamps.0.is_empty() {
            (entry.stamps, entry.time) = self.last_stamps;
        }
        self.last_stamps = (entry.stamps, entry.time);
    }

    fn map(&mut self, new: Extent) {
        let mut now = self.current.within(new.pages());
        let is_outdated = now.all(|now| now.blocks.first != new.blocks_at(now.page).first);
        let mut before = self.so_far.runs(new.pages());
        let is_repeated =
            before.all(|(run, old)| old.is_some_and(|old| old.blocks == new.blocks_at(run.start)));
        drop(before);
        if !is_outdated && !is_repeated {
            self.so_far.insert(new, drop);
            // It takes in the neighbours that it has merged with, so their entries can go.
            let whole = self.so_far.get(new.page).unwrap_or(new);
            self.last_change = (whole.pages(), Some(whole.blocks));
        }
    }
}
