//! A log: a chain of pages of entries, committed by the tail word in its inode.
//!
//! To add entries, write them past the tail with an [`Appender`], commit its tail, and then
//! [`Log::advance`]. `replay` reads a log back, and `clean` shortens it.

mod amend;
mod append;
pub(crate) mod clean;
mod liveness;
mod replace;
mod replay;

use smallvec::SmallVec;

use crate::Result;
use crate::format::entry::Entry;
use crate::format::inode::{HEAD, TAIL};
use crate::format::log_page::{next_link, tail_value};
use crate::format::{Epoch, Pair};
use crate::space::{Priority, Space};
use crate::store::Store;
pub(crate) use append::Appender;
pub(crate) use liveness::Scratch;

pub(crate) struct Log {
    /// The inode that holds the head and the tail.
    pub inode: Pair,
    pages: SmallVec<[Pair; 1]>,
    /// The bytes committed in the last page.
    used: usize,
    entries: u64,
    /// An estimate of how many entries are dead, which says when cleaning is worth a look.
    outdated: u64,
    /// How often snapshots cut the log when it was last cleaned, and in which epoch that was.
    cuts: u32,
    cleaned_in: Epoch,
    /// The epoch of the entry at which replay stopped, if that was before the tail on the media.
    pub stopped_at: Option<Epoch>,
}

impl Log {
    pub fn empty(inode: Pair) -> Self {
        Self {
            inode,
            pages: SmallVec::new(),
            used: 0,
            entries: 0,
            outdated: 0,
            cuts: 0,
            cleaned_in: 0,
            stopped_at: None,
        }
    }

    pub fn pages(&self) -> &[Pair] {
        &self.pages
    }

    #[inline]
    pub fn dram_bytes(&self) -> usize {
        (self.pages.capacity() - 1) * size_of::<Pair>()
    }

    pub fn tail_place(&self) -> Pair {
        self.inode.at(TAIL)
    }

    pub fn tail(&self) -> u64 {
        self.pages
            .last()
            .map_or(0, |&page| tail_value(page, self.used))
    }

    /// Where the link to page number `index` is.
    fn link_to(&self, index: usize) -> Pair {
        index
            .checked_sub(1)
            .map_or(self.inode.at(HEAD), |before| next_link(self.pages[before]))
    }

    pub fn note_outdated(&mut self, entries: u64) {
        self.outdated = self.outdated.saturating_add(entries);
    }

    /// Takes in the entries of an appender whose tail has been committed.
    #[inline]
    pub fn advance(&mut self, appended: &mut Appender) {
        self.used = appended.used;
        self.entries += appended.entries;
        if appended.grew() {
            self.pages.extend(appended.new_pages.drain(..));
        }
    }

    /// Appends and commits entries that no other change goes with.
    pub fn append_alone<'e>(
        &mut self,
        store: &Store,
        space: &Space,
        priority: Priority,
        entries: impl IntoIterator<Item = Entry<'e>>,
    ) -> Result<()> {
        self.append_by(store, space, priority, entries, |_, commit| commit())
    }

    /// The same, through `around`: it gets the tail's place and new value, and the commit to call.
    pub fn append_by<'e>(
        &mut self,
        store: &Store,
        space: &Space,
        priority: Priority,
        entries: impl IntoIterator<Item = Entry<'e>>,
        around: impl FnOnce((Pair, u64), &dyn Fn()),
    ) -> Result<()> {
        let _window = store.open_window();
        let mut appender = Appender::after(self, store, space, store.lane(), priority);
        entries
            .into_iter()
            .try_for_each(|entry| appender.push(&entry))?;
        let (place, tail) = (self.tail_place(), appender.tail());
        around((place, tail), &|| {
            store.commit_word(store.fence(), place, tail)
        });
        self.advance(&mut appender);
        store.check_media()
    }

    /// Frees every page, once the inode is durably free.
    pub fn free_pages(&mut self, store: &Store, space: &Space) {
        self.pages
            .drain(..)
            .for_each(|page| space.free_log_page(store, page));
    }
}
