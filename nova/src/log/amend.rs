//! Replacing entries with others that say the same. A committed entry never changes, so its page
//! is copied, and the copy is linked in its place.

use super::{Appender, Log};
use crate::Result;
use crate::format::entry::Entry;
use crate::space::{Priority, Space};
use crate::store::Store;
use crate::store::journal::Journal;

impl Log {
    /// Passes each entry, from the oldest on, to `amend`, which must keep its size. Each page has a
    /// commit of its own, so the log must be right with any number of its first entries amended.
    pub fn amend(
        &mut self,
        store: &Store,
        space: &Space,
        journal: &mut Journal,
        mut amend: impl FnMut(&mut Entry),
    ) -> Result<()> {
        for index in 0..self.pages.len() {
            let mut copy = Appender::detached(store, space, store.lane(), Priority::Critical);
            self.read_page(store, index, |old| {
                let mut new = old.to_vec();
                new.iter_mut().for_each(&mut amend);
                match new == old {
                    true => Ok(()),
                    false => new.iter().try_for_each(|entry| copy.push(entry)),
                }
            })?;
            if !copy.grew() {
                continue;
            }
            let (page, next) = (self.pages[index], self.pages.get(index + 1).copied());
            match next {
                Some(next) => copy.continue_at(next),
                None => journal.update_word(self.tail_place(), self.tail(), copy.tail()),
            }
            self.pages[index] = copy.new_pages.remove(0);
            journal.update_link(self.link_to(index), page, self.pages[index]);
            journal.commit(store);
            space.free_log_page(store, page);
        }
        store.check_media()
    }
}
