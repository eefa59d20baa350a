//! Log cleaning. The fast cleaner unlinks pages in which every entry is dead. The thorough one
//! copies the live entries to new pages, when at most half are live.
//!
//! Both work from the oldest page on, one commit at a time. So a cancelling entry never goes
//! before the entry that it cancels, and a few spare pages are enough for a log of any length.

use alloc::vec::Vec;
use core::ops::Range;

use super::liveness::Liveness;
use super::replay::entries_in;
use super::{Appender, Log};
use crate::format::entry::Entry;
use crate::format::log_page::ENTRY_SPACE;
use crate::format::{Epoch, PAGE};
use crate::space::{Priority, Space};
use crate::store::Store;
use crate::store::journal::Journal;
use crate::{Result, Structure};

/// The new pages in one commit of the thorough cleaner. Each commit leaves one partly filled.
const BATCH: usize = 64;
/// The same, when the pages may have to come from the reserve.
const SMALL_BATCH: usize = 6;

pub(crate) struct Cleaner<'a> {
    pub store: &'a Store,
    pub space: &'a Space,
    pub journal: &'a mut Journal,
    pub lane: usize,
}

impl Log {
    /// Whether half the entries may be dead. Cleaning only then costs a constant for each entry.
    /// Names cost more to clean, and take little room beside their files, so they wait for 3/4.
    #[inline]
    pub fn is_worth_cleaning(&self, is_directory: bool) -> bool {
        let most_live = self.entries / if is_directory { 4 } else { 2 };
        self.pages.len() > 1 && self.outdated >= self.entries - most_live
    }
}

impl Cleaner<'_> {
    /// `snapshot_between` says whether a snapshot sees the first epoch but not the second.
    pub fn clean(
        &mut self,
        log: &mut Log,
        snapshot_between: impl Fn(Epoch, Epoch) -> bool,
    ) -> Result<()> {
        // If the scan fails, the next should wait as long as this one did.
        log.outdated = 0;
        let mut buffers = alloc::vec![[0; 2 * PAGE]; log.pages.len()];
        let (mut entries, mut pages) = (Vec::with_capacity(log.entries as usize), Vec::new());
        for (index, (&page, buffer)) in log.pages.iter().zip(&mut buffers).enumerate() {
            let length = if index + 1 == log.pages.len() {
                log.used
            } else {
                ENTRY_SPACE
            };
            let copies = self
                .store
                .load_copies(page, length, buffer, Structure::LogEntry)?;
            let start = entries.len();
            for found in entries_in(&copies, length) {
                entries.push(found?.0);
            }
            pages.push(start..entries.len());
        }
        // Anything else means that the media changed under us, and no plan can be trusted.
        if entries.len() as u64 != log.entries || pages.iter().any(Range::is_empty) {
            return Err(self
                .store
                .metadata_lost(Structure::LogChain, log.inode.primary));
        }

        let liveness = Liveness::of(&entries, snapshot_between);
        let page_stays = liveness.select(pages.iter().cloned());
        let pages = self.unlink_dead_pages(log, pages, &page_stays);

        let stays = liveness.select((0..entries.len()).map(|index| index..index + 1));
        let live_in = |page: Range<usize>| {
            page.filter(|&index| stays[index])
                .map(|index| &entries[index])
        };
        let live = live_in(0..entries.len()).count() as u64;
        let pages_needed = live_in(0..entries.len())
            .map(Entry::size)
            .sum::<usize>()
            .div_ceil(ENTRY_SPACE);
        let mostly_dead = live * 2 <= log.entries || self.space.is_desperate();
        if mostly_dead && pages_needed < log.pages.len() {
            return self.copy_live_entries(log, &pages, live_in);
        }
        log.outdated = (log.entries - live) / 2;
        Ok(())
    }

    /// The fast cleaner. `pages` has the entries of each page; it returns those that are left.
    fn unlink_dead_pages(
        &mut self,
        log: &mut Log,
        pages: Vec<Range<usize>>,
        stays: &[bool],
    ) -> Vec<Range<usize>> {
        let old_pages = core::mem::take(&mut log.pages);
        let (mut left, mut dead_from) = (Vec::new(), 0);
        for (index, entries) in pages.into_iter().enumerate() {
            if !stays[index] {
                log.entries -= entries.len() as u64;
                continue;
            }
            let dead = &old_pages[dead_from..index];
            if let Some(&first) = dead.first() {
                self.journal
                    .update_link(log.link_to(log.pages.len()), first, old_pages[index]);
                self.journal.commit(self.store);
                dead.iter()
                    .for_each(|&page| self.space.free_log_page(self.store, page));
                self.journal.cleaned.fast += dead.len() as u64;
            }
            log.pages.push(old_pages[index]);
            left.push(entries);
            dead_from = index + 1;
        }
        left
    }

    /// The thorough cleaner.
    fn copy_live_entries<'e, Live: Iterator<Item = &'e Entry<'e>>>(
        &mut self,
        log: &mut Log,
        pages: &[Range<usize>],
        live_in: impl Fn(Range<usize>) -> Live,
    ) -> Result<()> {
        let roomy = self
            .space
            .has_room(self.store, self.lane, 16 * BATCH as u64);
        let batch = if roomy { BATCH } else { SMALL_BATCH };
        let (mut pages, mut start) = (pages.iter().peekable(), 0);
        while pages.peek().is_some() {
            let mut copy =
                Appender::detached(self.store, self.space, self.lane, Priority::Critical);
            let (mut end, mut old_entries) = (start, 0);
            while let Some(page) = pages.next_if(|_| copy.new_pages.len() < batch) {
                live_in(page.clone()).try_for_each(|entry| copy.push(entry))?;
                (end, old_entries) = (end + 1, old_entries + page.len() as u64);
            }
            match log.pages.get(end) {
                Some(&rest) => copy.continue_at(rest),
                None => {
                    self.journal
                        .update_word(log.tail_place(), log.tail(), copy.tail());
                    log.used = copy.used;
                }
            }
            self.journal
                .update_link(log.link_to(start), log.pages[start], copy.new_pages[0]);
            self.journal.commit(self.store);

            let new_pages = copy.new_pages.len();
            log.pages
                .drain(start..end)
                .for_each(|page| self.space.free_log_page(self.store, page));
            log.pages.insert_many(start, copy.new_pages.drain(..));
            log.entries -= old_entries - copy.entries;
            self.journal.cleaned.thorough += (end - start - new_pages) as u64;
            start += new_pages;
        }
        Ok(())
    }
}
