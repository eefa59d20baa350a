//! Changing several places at once. List the changes, then [`Journal::commit`].
//!
//! A lone word needs no journal, and is committed directly. Otherwise the old bytes are recorded,
//! the new ones stored, and the record retired. Mount undoes a record that was never retired.

use alloc::vec;
use alloc::vec::Vec;

use smallvec::SmallVec;

use super::Store;
use crate::format::journal::{self, RECORD, RECORD_HEADER_SIZE, RETIRED};
use crate::format::{Pair, word};
use crate::limits::PAGE_SIZE;
use crate::media::LINE;
use crate::{Result, Structure};

/// One lane's journal, and the changes that the lane's current transaction has listed.
pub(crate) struct Journal {
    place: Pair,
    retired: u64,
    words: SmallVec<[WordChange; 8]>,
    /// Room for a header, then the old bytes as patches. Kept, like `redo`, to avoid allocation.
    undo: Vec<u8>,
    redo: Vec<u8>,
    /// The log pages that the fast and the thorough cleaner have freed through this lane.
    pub cleaned: Cleaned,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Cleaned {
    pub fast: u64,
    pub thorough: u64,
}

struct WordChange {
    place: Pair,
    old: u64,
    new: u64,
}

impl Journal {
    /// Writes an empty journal, over whatever an earlier file system left there.
    pub fn format(store: &Store, lane: usize) {
        let place = store.geometry.journal(lane);
        store.write_copies(place.at(RECORD), &[0; RECORD_HEADER_SIZE]);
        // An old record must be gone before the numbers restart, or its turn would come again.
        store.fence();
        store.write_word(place.at(RETIRED), 0);
    }

    /// Opens a lane's journal, and undoes the transaction that a crash interrupted, if any.
    pub fn recover(store: &Store, lane: usize, read_only: bool) -> Result<Self> {
        let place = store.geometry.journal(lane);
        let retired = store.read_word(place.at(RETIRED), Structure::Journal)?;
        let undo = vec![0; RECORD_HEADER_SIZE];
        let mut journal = Self {
            place,
            retired,
            words: SmallVec::new(),
            undo,
            redo: Vec::new(),
            cleaned: Cleaned::default(),
        };
        let pending = place
            .copies()
            .find_map(|copy| journal.pending_patches(store, copy));
        if let Some(patches) = pending {
            if !journal::patches(&patches).all(|(place, old)| may_patch(store, place, old)) {
                return Err(store.metadata_lost(Structure::Journal, place.primary));
            }
            journal.apply_and_retire(store, &patches);
        } else if !read_only {
            // Skip a number, so that no later store can complete a record that the crash tore.
            journal.retired = journal::next_sequence(retired);
            store.set_word(place.at(RETIRED), journal.retired);
        }
        Ok(journal)
    }

    fn pending_patches(&self, store: &Store, copy: u64) -> Option<Vec<u8>> {
        let mut header = [0; RECORD_HEADER_SIZE];
        store.media.load(copy + RECORD, &mut header).ok()?;
        let mut record =
            vec![0; journal::record_length(&header, journal::next_sequence(self.retired))?];
        store.media.load(copy + RECORD, &mut record).ok()?;
        journal::open_record(&record, self.place.primary + RECORD).map(<[u8]>::to_vec)
    }

    /// Reads the one word that must last, which repairs it.
    pub fn scrub(&self, store: &Store) -> Result<()> {
        store
            .read_word(self.place.at(RETIRED), Structure::Journal)
            .map(drop)
    }

    #[inline]
    pub fn update_word(&mut self, place: Pair, old: u64, new: u64) {
        if old != new {
            self.words.push(WordChange { place, old, new });
        }
    }

    /// Points the link at `place` to another log page.
    pub fn update_link(&mut self, place: Pair, old: Pair, new: Pair) {
        self.update_word(place, old.primary / PAGE_SIZE, new.primary / PAGE_SIZE);
        self.update_word(
            place.at(8),
            old.replica / PAGE_SIZE,
            new.replica / PAGE_SIZE,
        );
    }

    pub fn update(&mut self, place: Pair, old: &[u8], new: &[u8]) {
        journal::push_patch(&mut self.undo, place, old);
        journal::push_patch(&mut self.redo, place, new);
    }

    /// As [`update`](Self::update), with the old bytes loaded straight into the record.
    pub fn replace(
        &mut self,
        place: Pair,
        new: &[u8],
        load: impl FnOnce(&mut [u8]) -> Result<()>,
    ) -> Result<()> {
        let before = self.undo.len();
        journal::push_patch(&mut self.undo, place, new);
        let old = self.undo.len() - new.len()..;
        load(&mut self.undo[old]).inspect_err(|_| self.undo.truncate(before))?;
        journal::push_patch(&mut self.redo, place, new);
        Ok(())
    }

    /// Forgets the changes listed so far.
    #[inline]
    pub fn clear(&mut self) {
        self.words.clear();
        self.undo.truncate(RECORD_HEADER_SIZE);
        self.redo.clear();
    }

    /// The word that will commit the listed changes, and its value then.
    #[inline]
    pub fn commit_point(&self) -> (Pair, u64) {
        self.lone_word()
            .unwrap_or((self.place.at(RETIRED), journal::next_sequence(self.retired)))
    }

    /// Makes durable all that the caller has written, and then every listed change at once.
    #[inline]
    pub fn commit(&mut self, store: &Store) {
        match self.lone_word() {
            Some((place, value)) => store.commit_word(store.fence(), place, value),
            None => self.commit_by_record(store),
        }
        self.clear();
    }

    #[inline]
    fn lone_word(&self) -> Option<(Pair, u64)> {
        match &self.words[..] {
            [only] if self.redo.is_empty() => Some((only.place, only.new)),
            _ => None,
        }
    }

    fn commit_by_record(&mut self, store: &Store) {
        for &WordChange { place, old, new } in &self.words {
            journal::push_patch(&mut self.undo, place, &word::encode(old, place.primary));
            journal::push_patch(&mut self.redo, place, &word::encode(new, place.primary));
        }
        let (record, length) = (self.place.at(RECORD), self.undo.len());
        assert!(
            length <= journal::MAX_RECORD_SIZE,
            "a transaction patches at most three pages"
        );
        journal::seal_record(
            &mut self.undo,
            journal::next_sequence(self.retired),
            record.primary,
        );
        // Whole lines stream faster than parts of them.
        self.undo.resize(length.next_multiple_of(LINE as usize), 0);
        // The record needs no fence of its own: if it lands early, undoing it changes nothing.
        store.write_copies(record, &self.undo);
        store.fence();
        let redo = core::mem::take(&mut self.redo);
        self.apply_and_retire(store, &redo);
        self.redo = redo;
    }

    fn apply_and_retire(&mut self, store: &Store, patches: &[u8]) {
        for (place, bytes) in journal::patches(patches) {
            store.write_copies(place, bytes);
        }
        self.retired = journal::next_sequence(self.retired);
        // Commit point: from here on, no recovery will undo these stores.
        store.commit_word(store.fence(), self.place.at(RETIRED), self.retired);
    }
}

/// Whether a patch stays between the two superblocks.
fn may_patch(store: &Store, place: Pair, bytes: &[u8]) -> bool {
    let end = store.geometry.superblock().replica;
    place
        .copies()
        .all(|offset| (PAGE_SIZE..=end - bytes.len() as u64).contains(&offset))
}
