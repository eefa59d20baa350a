//! Reading a log from the media, which is not trusted: a wild link or a loop is an error.

use core::ops::Range;

use smallvec::SmallVec;

use super::Log;
use crate::format::entry::{Body, Entry};
use crate::format::geometry::SystemLog;
use crate::format::inode::{HEAD, TAIL};
use crate::format::log_page::{ENTRY_SPACE, split_tail};
use crate::format::{Epoch, PAGE};
use crate::media::LINE;
use crate::store::Store;
use crate::store::copies::Copies;
use crate::{Result, Structure};

const SHORT_LOG: usize = 1024;

impl Log {
    /// Passes each entry to `apply`, which says how many entries that one outdates.
    ///
    /// The log is cut short at the first entry from an epoch in `skip`.
    pub fn replay(
        store: &Store,
        inode: &Copies,
        skip: &Range<Epoch>,
        mut apply: impl FnMut(&Entry) -> Result<u64>,
    ) -> Result<Self> {
        let mut log = Self::empty(inode.place());
        let tail = inode.word(TAIL, Structure::Inode)?;
        if tail == 0 {
            return Ok(log);
        }
        let (last_page, last_used) = split_tail(tail);
        let (mut page, mut epoch) = (inode.link(HEAD)?, 0);
        // Most logs are a few entries, for which zeroing two pages would be much of the work.
        let buffer: &mut [u8] = match page.primary == last_page && last_used <= SHORT_LOG {
            true => &mut [0; 2 * SHORT_LOG],
            false => &mut [0; 2 * PAGE],
        };
        // Brent's way to find a loop without remembering every page.
        let mut landmark = page.primary;
        for visited in 1u64.. {
            let is_last = page.primary == last_page;
            let length = if is_last { last_used } else { PAGE };
            let copies = store.load_copies(page, length, buffer, Structure::LogEntry)?;
            for found in entries_in(&copies, length) {
                let (entry, end) = found?;
                if skip.contains(&entry.epoch) {
                    log.stopped_at = Some(entry.epoch);
                    return Ok(log);
                }
                if entry.epoch < epoch {
                    return Err(store.metadata_lost(Structure::LogEntry, page.primary));
                }
                if log.pages.len() as u64 != visited {
                    log.pages.push(page);
                }
                log.note_outdated(apply(&entry)?);
                (epoch, log.used, log.entries) = (entry.epoch, end, log.entries + 1);
            }
            let is_whole = log.pages.len() as u64 == visited && (!is_last || log.used == last_used);
            if is_whole && is_last {
                return Ok(log);
            }
            if !is_whole {
                break;
            }
            page = copies.link(ENTRY_SPACE as u64)?;
            if page.primary == landmark {
                break;
            }
            if visited.is_power_of_two() {
                landmark = page.primary;
            }
        }
        Err(store.metadata_lost(Structure::LogChain, page.primary))
    }

    /// Passes the entries of page number `index` to `visit`.
    pub(super) fn read_page(
        &self,
        store: &Store,
        index: usize,
        visit: impl FnOnce(&[Entry]) -> Result<()>,
    ) -> Result<()> {
        let is_last = index + 1 == self.pages.len();
        let (page, length) = (
            self.pages[index],
            if is_last { self.used } else { ENTRY_SPACE },
        );
        let mut buffer = [0; 2 * PAGE];
        let copies = store.load_copies(page, length, &mut buffer, Structure::LogEntry)?;
        let mut entries = SmallVec::<[Entry; ENTRY_SPACE / LINE as usize]>::new();
        for found in entries_in(&copies, length) {
            entries.push(found?.0);
        }
        if entries.is_empty() {
            return Err(store.metadata_lost(Structure::LogChain, page.primary));
        }
        visit(&entries)
    }

    /// Passes each entry of a log that belongs to no file to `apply`.
    pub fn replay_system(
        store: &Store,
        which: SystemLog,
        apply: impl FnMut(&Entry) -> Result<u64>,
    ) -> Result<Self> {
        let mut buffer = [0; 2 * LINE as usize];
        let place = store.geometry.system_inode(which);
        let inode = store.load_copies(place, LINE as usize, &mut buffer, Structure::Inode)?;
        Self::replay(store, &inode, &(0..0), apply)
    }
}

/// The entries in the first `length` bytes of a page, each with the offset of its end.
fn entries_in<'a, 'p>(page: &'p Copies<'a>, length: usize) -> Entries<'a, 'p> {
    let rest = 0..length.min(ENTRY_SPACE);
    Entries { page, rest }
}

struct Entries<'a, 'p> {
    page: &'p Copies<'a>,
    rest: Range<usize>,
}

impl<'a> Iterator for Entries<'a, '_> {
    type Item = Result<(Entry<'a>, usize)>;

    /// All of it is inlined, because passing an entry through memory costs more than decoding it.
    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        let (room, geometry) = (self.rest.len(), self.page.geometry());
        if room == 0 {
            return None;
        }
        let found = self.page.pick(
            self.rest.start,
            Structure::LogEntry,
            #[inline(always)]
            |bytes, offset| {
                let entry = Entry::decode(&bytes[..room], offset, geometry)?;
                let size = entry.size();
                Some((entry, size))
            },
        );
        match found {
            Ok((entry, _)) if matches!(entry.body, Body::End) => None,
            Ok((entry, size)) => {
                self.rest.start += size;
                Some(Ok((entry, self.rest.start)))
            }
            Err(error) => {
                self.rest = 0..0;
                Some(Err(error))
            }
        }
    }
}
