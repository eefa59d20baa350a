//! Reading a log from the media, which is not trusted: a wild link or a loop is an error.

use core::ops::Range;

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
        let mut buffers = [[0; PAGE]; 2];
        // Brent's way to find a loop without remembering every page.
        let mut landmark = page.primary;
        for visited in 1u64.. {
            let is_last = page.primary == last_page;
            let length = if is_last { last_used } else { PAGE };
            let copies = store.load_copies(page, length, &mut buffers, Structure::LogEntry)?;
            for found in entries_in(&copies, length) {
                let (entry, end) = found?;
                if skip.contains(&entry.epoch) {
                    log.was_cut = true;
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

    /// Passes each entry of a log that belongs to no file to `apply`.
    pub fn replay_system(
        store: &Store,
        which: SystemLog,
        apply: impl FnMut(&Entry) -> Result<u64>,
    ) -> Result<Self> {
        let mut buffers = [[0; LINE as usize]; 2];
        let place = store.geometry.system_inode(which);
        let inode = store.load_copies(place, LINE as usize, &mut buffers, Structure::Inode)?;
        Self::replay(store, &inode, &(0..0), apply)
    }
}

/// The entries in the first `length` bytes of a page, each with the offset of its end.
pub(super) fn entries_in<'a>(
    page: &Copies<'a>,
    length: usize,
) -> impl Iterator<Item = Result<(Entry<'a>, usize)>> {
    let (end, mut at) = (length.min(ENTRY_SPACE), 0);
    core::iter::from_fn(move || {
        let room = end.checked_sub(at).filter(|&room| room > 0)?;
        let decode = |bytes: &'a [u8], offset| {
            let entry = Entry::decode(&bytes[..room], offset, page.geometry())?;
            let size = entry.size();
            Some((entry, size))
        };
        match page.pick(at, Structure::LogEntry, decode) {
            Ok((
                Entry {
                    body: Body::End, ..
                },
                _,
            )) => None,
            Ok((entry, size)) => {
                at += size;
                Some(Ok((entry, at)))
            }
            Err(error) => {
                at = end;
                Some(Err(error))
            }
        }
    })
}
