//! Who maps what, so that the library hears when a file's last mapping ends.

use alloc::vec::Vec;
use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;

use hashbrown::HashMap;
use nova::limits::{MAX_FILE_SIZE, PAGE_SIZE};
use nova::{FileSystem, Mapper};
use nova_protocol::MAX_MAPPINGS;
use runtime::error::ENOMEM;
use runtime::flag::O_WRONLY;
use runtime::scheme::Socket;
use runtime::sync::Mutex;

use crate::failure::Result;
use crate::handles::{Handle, Handles};
use crate::platform::Grants;
use crate::quota::Quota;
use crate::unsynced::Unsynced;

const ALL_PAGES: Range<u64> = 0..MAX_FILE_SIZE / PAGE_SIZE;
const SHARDS: usize = 16;

/// The sums of the handles' mappings, by file and by process.
pub struct MappedFiles {
    by_ino: [Mutex<HashMap<u64, u64>>; SHARDS],
    pub by_process: Quota,
    pub unsynced: Unsynced,
}

impl MappedFiles {
    pub fn of(handles: &Handles, socket: &'static Socket) -> Self {
        let writers = handles.all().filter(|handle| handle.has(O_WRONLY));
        let writable = writers.map(|handle| handle.record.mappings.load(Relaxed));
        let mapped = Self {
            unsynced: Unsynced::new(socket, writable.sum()),
            by_ino: Default::default(),
            by_process: Quota::new(MAX_MAPPINGS, ENOMEM),
        };
        for Handle { record, .. } in handles.all() {
            let ino = record.ino.load(Relaxed);
            for _ in 0..record.mappings.load(Relaxed) {
                mapped.by_process.add(record.owner.load(Relaxed));
                *mapped.shard(ino).lock().entry(ino).or_default() += 1;
            }
        }
        mapped
    }

    pub fn count(&self) -> u64 {
        self.by_process.total()
    }

    /// The counts of mappings by inode number, among them that of `ino`.
    pub fn shard(&self, ino: u64) -> &Mutex<HashMap<u64, u64>> {
        &self.by_ino[ino as usize % SHARDS]
    }

    pub fn sync_all(&self, fs: &FileSystem) -> Result<()> {
        let inos = |shard: &Mutex<HashMap<_, _>>| Vec::from_iter(shard.lock().keys().copied());
        let sync = |ino| match fs.node(ino).and_then(|node| fs.sync(&node)) {
            // It has gone since, and its last unmap has synced it.
            Err(nova::Error::Stale) => Ok(()),
            outcome => outcome,
        };
        let outcomes = self.by_ino.iter().flat_map(inos).map(sync);
        Ok(outcomes.fold(Ok(()), Result::and)?)
    }

    /// Takes every frame back from every client, for an unmount.
    pub fn end_all(&self, fs: &FileSystem, grants: &Grants) -> Result<()> {
        let mapped = self
            .by_ino
            .iter()
            .flat_map(|shard| core::mem::take(&mut *shard.lock()));
        let end = |(ino, _)| {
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
