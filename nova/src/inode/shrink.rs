//! Giving back the empty pages of inode tables. They leave gaps, so no inode's number changes.
//!
//! None of it is what the caller came for, so a failure is not reported: the pages stay in the
//! table, and the next page to become empty tries again.

use super::runs::Run;
use crate::format::entry::{Body, Entry};
use crate::log::Appender;
use crate::space::Priority;
use crate::volume::Volume;
use crate::{Features, Result};

impl Volume {
    /// Gives back what recovery has emptied, or an earlier mount has left empty.
    pub fn shrink_tables(&self) {
        for (lane, state) in self.lanes.iter().enumerate() {
            if state.table.write(self.platform()).find_surplus() {
                self.shrink_table(lane);
            }
        }
    }

    #[cold]
    pub(super) fn shrink_table(&self, lane: usize) {
        if self.drop_surplus(lane) == Ok(true) {
            let _ = self.restate_layout();
        }
    }

    /// Returns whether that has left the layout log mostly dead.
    fn drop_surplus(&self, lane: usize) -> Result<bool> {
        let Self { store, space, .. } = self;
        let mut layout = self.layout.write(self.platform());
        let mut table = self.lanes[lane].table.write(self.platform());
        let mut is_mostly_dead = false;
        while let Some(pages) = table.next_surplus() {
            store.enable(Features::SPARSE_TABLES);
            let entry = self.system_entry(Body::DropTable {
                lane: lane as u32,
                page: pages.start as u32,
                pages: (pages.end - pages.start) as u32,
            });
            // Commit point. It frees at least the one page that it may take from the reserve.
            layout.append_alone(store, space, Priority::Critical, [entry])?;
            let free = |run: Run| space.free_pages(store, run.start, run.length());
            layout.note_outdated(table.remove(&pages, free));
            space.refill_reserve(store);
            is_mostly_dead = layout.is_worth_cleaning(false);
        }
        Ok(is_mostly_dead)
    }

    /// Replaces the layout log with one entry for each run and each bad block. The cleaner could
    /// not: where a `table` entry puts its run depends on all the entries before it.
    fn restate_layout(&self) -> Result<()> {
        let Self { store, space, .. } = self;
        let mut transaction = self.begin(Priority::Normal);
        let mut layout = self.layout.write(self.platform());
        let copies = 1 + u64::from(store.geometry.replicated());
        let blocks = layout.pages().len().div_ceil(2) as u64 * copies;
        if !layout.is_worth_cleaning(false) || !space.has_room(store, transaction.lane, blocks) {
            return Ok(());
        }
        let mut fresh = Appender::detached(store, space, transaction.lane, Priority::Normal);
        let template = self.system_entry(Body::Stamp);
        let mut push = |body| fresh.push(&Entry { body, ..template });
        for (lane, state) in self.lanes.iter().enumerate() {
            let table = state.table.read(self.platform());
            table
                .runs
                .iter()
                .try_for_each(|run| push(run.entry(lane)))?;
        }
        for block in store.bad_blocks_in(&store.geometry.pool) {
            let lost = !store.lost_blocks_in(&(block..block + 1)).is_empty();
            push(Body::BadBlock { block, lost })?;
        }
        layout.replace(store, space, &mut transaction.journal, &mut fresh);
        Ok(())
    }
}
