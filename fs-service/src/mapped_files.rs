//! Who maps what, so that the library hears when a file's last mapping ends.

use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;

use nova::limits::{MAX_FILE_SIZE, PAGE_SIZE};
use nova::{FileSystem, Mapper};
use runtime::flag::O_WRONLY;
use runtime::scheme::Socket;
use runtime::sync::Mutex;

use crate::failure::Result;
use crate::handles::{Handle, Handles};
use crate::platform::Grants;
use crate::quota::Quota;
use crate::tally::Tally;
use crate::unsynced::Unsynced;

const ALL_PAGES: Range<u64> = 0..MAX_FILE_SIZE / PAGE_SIZE;
const SHARDS: usize = 16;

/// The sums of the handles' mappings, by file and by account.
pub struct MappedFiles {
    by_ino: [Mutex<Tally<u64>>; SHARDS],
    pub quota: Mutex<Quota>,
    pub unsynced: Unsynced,
}

impl MappedFiles {
    pub fn of(handles: &Handles, socket: &'static Socket, quota: Quota) -> Self {
        let writers = handles.all().filter(|handle| handle.has(O_WRONLY));
        let writable = writers.map(|handle| handle.record.mappings.load(Relaxed));
        let mapped = Self {
            unsynced: Unsynced::new(socket, writable.sum()),
            by_ino: Default::default(),
            quota: Mutex::new(quota),
        };
        for Handle { record, .. } in handles.all() {
            let ino = record.ino.load(Relaxed);
            if let count @ 1.. = record.mappings.load(Relaxed) as u32 {
                mapped.quota.lock().add(record.account(), count);
                mapped.shard(ino).lock().add(ino, count);
            }
        }
        mapped
    }

    pub fn count(&self) -> u64 {
        self.quota.lock().total()
    }

    /// The counts of mappings by inode number, among them that of `ino`.
    pub fn shard(&self, ino: u64) -> &Mutex<Tally<u64>> {
        &self.by_ino[ino as usize % SHARDS]
    }

    /// Takes every frame back from every client, for an unmount.
    pub fn end_all(&self, fs: &FileSystem, grants: &Grants) -> Result<()> {
        let mapped = self
            .by_ino
            .iter()
            .flat_map(|shard| core::mem::take(&mut *shard.lock()).into_keys());
        let end = |ino| {
            grants.revoke(ino, ALL_PAGES);
            match fs.node(ino) {
                // It was in a snapshot that has been deleted.
                Err(nova::Error::Stale) => Ok(()),
                node => fs.unmapped(&node?),
            }
        };
        Ok(mapped.map(end).fold(Ok(()), Result::and)?)
    }
}
