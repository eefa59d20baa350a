//! Replacing a whole log at once.

use super::{Appender, Log};
use crate::space::Space;
use crate::store::Store;
use crate::store::journal::Journal;

impl Log {
    /// Commits the chain that a detached appender wrote in place of this log, whose pages it frees.
    /// Neither may be empty.
    pub fn replace(
        &mut self,
        store: &Store,
        space: &Space,
        journal: &mut Journal,
        fresh: &mut Appender,
    ) {
        journal.update_link(self.link_to(0), self.pages[0], fresh.new_pages[0]);
        journal.update_word(self.tail_place(), self.tail(), fresh.tail());
        // Commit point.
        journal.commit(store);
        core::mem::replace(self, Self::empty(self.inode)).free_pages(store, space);
        self.advance(fresh);
    }
}
