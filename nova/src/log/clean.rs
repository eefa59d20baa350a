//! Log cleaning. The fast cleaner unlinks pages in which every entry is dead. The thorough one
//! copies the live entries to new pages, when at most half are live.
//!
//! Both work from the oldest page on, one commit at a time. So a cancelling entry never goes
//! before the entry that it cancels, and a few spare pages are enough for a log of any length.

use alloc::vec::Vec;

use super::liveness::{Liveness, PageUse, Scratch};
use super::{Appender, Log};
use crate::Result;
use crate::format::Epoch;
use crate::format::log_page::ENTRY_SPACE;
use crate::space::{Priority, Space};
use crate::store::Store;
use crate::store::journal::Journal;

/// The new pages in one commit of the thorough cleaner.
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

    /// Says that no snapshot cuts the log after epoch `before` any more. The live file needs at
    /// most `live` entries, and each cut that the cleaner met answers for a like part of the rest.
    pub fn note_cut_gone(&mut self, before: Epoch, live: u64) {
        if before < self.cleaned_in && self.cuts > 0 {
            let held = (self.entries.saturating_sub(live)).saturating_sub(self.outdated);
            self.outdated += held.div_ceil(self.cuts.into());
            self.cuts -= 1;
        }
    }
}

impl Cleaner<'_> {
    /// `snapshot_between` says whether a snapshot sees the first epoch but not the second.
    pub fn clean(
        &mut self,
        log: &mut Log,
        epoch: Epoch,
        snapshot_between: &dyn Fn(Epoch, Epoch) -> bool,
        scratch: Scratch,
    ) -> Result<()> {
        // If the scan fails, the next should wait as long as this one did.
        log.outdated = 0;
        let Liveness { mut pages, cuts } =
            Liveness::of(log, self.store, snapshot_between, scratch)?;
        (log.cuts, log.cleaned_in) = (cuts, epoch);
        self.unlink_dead_pages(log, &mut pages);

        let dead: u64 = pages.iter().map(PageUse::dead_entries).sum();
        let sound = pages.iter().take_while(|page| page.dead_entries() == 0);
        let sound = sound.count();
        let live_bytes = pages[sound..]
            .iter()
            .map(|page| usize::from(page.live_bytes));
        let would_shrink = live_bytes.sum::<usize>().div_ceil(ENTRY_SPACE) < pages.len() - sound;
        if would_shrink && (dead * 2 >= log.entries || self.space.is_short()) {
            return self.copy_live_entries(log, &mut pages, sound);
        }
        log.outdated = dead / 2;
        Ok(())
    }

    /// The fast cleaner.
    fn unlink_dead_pages(&mut self, log: &mut Log, pages: &mut Vec<PageUse>) {
        let (mut kept, mut dead_from, mut dead_entries_remain) = (0, 0, false);
        for index in 0..pages.len() {
            let page = pages[index];
            if page.stays == 0 && (page.cancels == 0 || !dead_entries_remain) {
                log.entries -= u64::from(page.entries);
                continue;
            }
            dead_entries_remain |= page.dead_entries() > 0;
            if let dead @ [first, ..] = &log.pages[dead_from..index] {
                self.journal
                    .update_link(log.link_to(kept), *first, log.pages[index]);
                self.journal.commit(self.store);
                dead.iter()
                    .for_each(|&page| self.space.free_log_page(self.store, page));
                self.journal.cleaned.fast += dead.len() as u64;
            }
            (log.pages[kept], pages[kept]) = (log.pages[index], page);
            (kept, dead_from) = (kept + 1, index + 1);
        }
        log.pages.truncate(kept);
        pages.truncate(kept);
    }

    /// The thorough cleaner, from page `first` on.
    fn copy_live_entries(
        &mut self,
        log: &mut Log,
        pages: &mut [PageUse],
        first: usize,
    ) -> Result<()> {
        let roomy = self
            .space
            .has_room(self.store, self.lane, 16 * BATCH as u64);
        let batch = if roomy { BATCH } else { SMALL_BATCH };
        // The list of pages is rewritten in place, and those in `gap` are no longer in the log.
        let mut gap = first..first;
        let mut copy_batches = || {
            while gap.end < pages.len() {
                let mut copy =
                    Appender::detached(self.store, self.space, self.lane, Priority::Critical);
                let mut old = gap.end..gap.end;
                while old.end < pages.len() && copy.new_pages.len() < batch {
                    self.copy_page(log, old.end, pages[old.end].stays, &mut copy)?;
                    old.end += 1;
                }
                let rest = log.pages.get(old.end).copied();
                match rest {
                    Some(rest) => copy.continue_at(rest),
                    None => {
                        self.journal
                            .update_word(log.tail_place(), log.tail(), copy.tail());
                        log.used = copy.used;
                    }
                }
                let (link, head) = (log.link_to(gap.start), log.pages[old.start]);
                self.journal.update_link(link, head, copy.new_pages[0]);
                self.journal.commit(self.store);

                for index in old.clone() {
                    self.space.free_log_page(self.store, log.pages[index]);
                    log.entries -= pages[index].dead_entries();
                }
                self.journal.cleaned.thorough += (old.len() - copy.new_pages.len()) as u64;
                gap.end = old.end;
                // The next batch fills up this one's last page, or cleaning could lengthen a log.
                if let Some(partly_filled) = rest.and_then(|_| copy.new_pages.pop()) {
                    gap.end -= 1;
                    (log.pages[gap.end], pages[gap.end].stays) = (partly_filled, !0);
                }
                for page in copy.new_pages.drain(..) {
                    log.pages[gap.start] = page;
                    gap.start += 1;
                }
            }
            Ok(())
        };
        let result = copy_batches();
        log.pages.drain(gap);
        log.pages.shrink_to_fit();
        result
    }

    fn copy_page(&self, log: &Log, index: usize, stays: u64, copy: &mut Appender) -> Result<()> {
        if stays == 0 {
            return Ok(());
        }
        log.read_page(self.store, index, |entries| {
            let mut live = (entries.iter().enumerate()).filter(|(slot, _)| stays >> slot & 1 != 0);
            live.try_for_each(|(_, entry)| copy.push(entry))
        })
    }
}
