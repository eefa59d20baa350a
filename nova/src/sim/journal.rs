//! One lane's undo journal with no file system above it, so that an experiment can time it.

use alloc::sync::Arc;
use core::ops::Range;

use crate::format::Pair;
use crate::limits::PAGE_SIZE;
use crate::store::Store;
use crate::store::journal::Journal;
use crate::{Error, HostPlatform, Media, Result};

/// It overwrites the blocks that files would have, so the image must be one to throw away.
pub struct LaneJournal {
    store: Store,
    journal: Journal,
}

impl LaneJournal {
    /// Opens the journal of a formatted image, and undoes what a crash interrupted.
    pub fn open(media: Arc<dyn Media>, lane: usize) -> Result<Self> {
        let geometry = crate::mount::read_geometry(&*media)?;
        if lane >= geometry.lanes() {
            return Err(Error::Invalid("the image has no such lane"));
        }
        let store = Store::new(media, Arc::new(HostPlatform), geometry, false);
        let journal = Journal::recover(&store, lane, false)?;
        Ok(Self { store, journal })
    }

    /// The bytes that may be updated.
    pub fn area(&self) -> Range<u64> {
        let pool = &self.store.geometry.pool;
        pool.start * PAGE_SIZE..pool.end * PAGE_SIZE
    }

    /// Stores each field at its offset, all or none. Panics if they exceed a record's 16 KiB.
    pub fn commit<const N: usize>(&mut self, fields: &[(u64, [u8; N])]) -> Result<()> {
        let Self { store, journal } = self;
        journal.clear();
        for (offset, new) in fields {
            let load = |old: &mut [u8]| {
                let lost = Error::DataLost { offset: *offset };
                store.media.load(*offset, old).map_err(|_| lost)
            };
            journal.replace(Pair::single(*offset), new, load)?;
        }
        journal.commit(store);
        Ok(())
    }
}
