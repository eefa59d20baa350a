//! Writing entries where no reader looks yet: past a log's tail, or in a new chain of pages.

use smallvec::SmallVec;

use super::Log;
use crate::format::entry::{Body, Entry, MAX_ENTRY_SIZE, Stamps};
use crate::format::log_page::{ENTRY_SPACE, encode_link, next_link, tail_value};
use crate::format::{FIRST_EPOCH, Pair};
use crate::media::LINE;
use crate::space::{Priority, Space};
use crate::store::Store;
use crate::{Result, Timestamp};

/// Dropping it frees the pages that it allocated, unless a log has taken them.
pub(crate) struct Appender<'a> {
    store: &'a Store,
    space: &'a Space,
    lane: usize,
    priority: Priority,
    /// The page being filled, and the bytes used in it.
    page: Option<Pair>,
    pub(super) used: usize,
    /// Where the first page must be linked from, if there is no page yet.
    head: Option<Pair>,
    pub(super) new_pages: SmallVec<[Pair; 1]>,
    pub(super) entries: u64,
}

impl<'a> Appender<'a> {
    /// Starts a chain that nothing links to.
    #[inline]
    pub fn detached(store: &'a Store, space: &'a Space, lane: usize, priority: Priority) -> Self {
        Self {
            store,
            space,
            lane,
            priority,
            page: None,
            used: 0,
            head: None,
            new_pages: SmallVec::new(),
            entries: 0,
        }
    }

    /// Continues `log`.
    #[inline]
    pub fn after(
        log: &Log,
        store: &'a Store,
        space: &'a Space,
        lane: usize,
        priority: Priority,
    ) -> Self {
        let mut appender = Self::detached(store, space, lane, priority);
        (appender.page, appender.used) = (log.pages.last().copied(), log.used);
        appender.head = Some(log.link_to(0));
        appender
    }

    /// The tail that commits what has been pushed.
    pub fn tail(&self) -> u64 {
        self.page.map_or(0, |page| tail_value(page, self.used))
    }

    /// Gives up the pages of a detached chain, so that they outlast it. Returns the first.
    pub fn keep_pages(&mut self) -> Option<Pair> {
        self.new_pages.drain(..).next()
    }

    pub fn grew(&self) -> bool {
        !self.new_pages.is_empty()
    }

    #[inline]
    pub fn push(&mut self, entry: &Entry) -> Result<()> {
        let size = entry.size();
        let page = match self.page {
            Some(page) if self.used + size <= ENTRY_SPACE => page,
            _ => self.start_page()?,
        };
        self.write(page.at(self.used as u64), entry, size);
        self.used += size;
        self.entries += 1;
        Ok(())
    }

    fn start_page(&mut self) -> Result<Pair> {
        let page = self
            .space
            .allocate_log_page(self.store, self.lane, self.priority)?;
        self.new_pages.push(page);
        self.continue_at(page);
        (self.page, self.used) = (Some(page), 0);
        Ok(page)
    }

    /// Ends the current page, and links it to `next`.
    pub(super) fn continue_at(&self, next: Pair) {
        if let Some(page) = self.page.filter(|_| self.used < ENTRY_SPACE) {
            let end = Entry {
                epoch: FIRST_EPOCH,
                time: Timestamp::default(),
                stamps: Stamps::empty(),
                body: Body::End,
            };
            self.write(page.at(self.used as u64), &end, end.size());
        }
        if let Some(link) = self.page.map(next_link).or(self.head) {
            self.store.write_copies(link, &encode_link(next, link));
        }
    }

    fn write(&self, place: Pair, entry: &Entry, size: usize) {
        // Nearly every entry is one line, and need not pay for zeroing the largest buffer.
        let (mut line, mut largest);
        let bytes: &mut [u8] = if size == LINE as usize {
            line = [0; LINE as usize];
            &mut line
        } else {
            largest = [0; MAX_ENTRY_SIZE];
            &mut largest[..size]
        };
        entry.encode(bytes, place.primary, self.store.geometry.replicated());
        self.store.write_copies(place, bytes);
    }
}

impl Drop for Appender<'_> {
    #[inline]
    fn drop(&mut self) {
        self.new_pages
            .iter()
            .for_each(|&page| self.space.free_log_page(self.store, page));
    }
}
