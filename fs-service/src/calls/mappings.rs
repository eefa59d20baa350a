//! Mappings. The kernel keeps the page tables and the library decides which frames a file may
//! show. This carries faults from one to the other, and counts who maps what.

use alloc::vec::Vec;
use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;

use hashbrown::HashMap;
use nova::limits::{MAX_FILE_SIZE, PAGE_SIZE};
use nova::{FileKind, FileSystem, Mapper, Node};
use nova_protocol::MAX_MAPPINGS;
use runtime::abi::HUGE_PAGE_SIZE;
use runtime::capability::Rights;
use runtime::error::{EACCES, ENODEV, ENOMEM, EOVERFLOW};
use runtime::flag::{MapFlags, O_RDONLY, O_RDWR, O_WRONLY};
use runtime::log;
use runtime::scheme::{FaultFlags, Socket};
use runtime::sync::Mutex;

use super::{Answer, Call};
use crate::failure::{Result, require};
use crate::handles::{Handle, Handles};
use crate::kill_point;
use crate::platform::Grants;
use crate::quota::Quota;
use crate::receipts::Effect;
use crate::unsynced::Unsynced;

const HUGE_PAGES: u64 = HUGE_PAGE_SIZE as u64 / PAGE_SIZE;
const ALL_PAGES: Range<u64> = 0..MAX_FILE_SIZE / PAGE_SIZE;
const SHARDS: usize = 16;

/// The sums of the handles' mappings, by file and by process.
pub struct MappedFiles {
    by_ino: [Mutex<HashMap<u64, u64>>; SHARDS],
    by_process: Quota,
    unsynced: Unsynced,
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

    fn shard(&self, ino: u64) -> &Mutex<HashMap<u64, u64>> {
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

/// The most rights that a mapping may ever have over the file's own frames.
pub(super) fn ceiling(handle: Handle, flags: MapFlags) -> Rights {
    let mut ceiling = Rights::READ | Rights::EXECUTE;
    ceiling.set(
        Rights::WRITE,
        flags.contains(MapFlags::MAP_SHARED) && handle.has(O_WRONLY),
    );
    ceiling
}

impl Call<'_> {
    pub(super) fn map(self, offset: u64, length: u64, flags: MapFlags) -> Result<Answer> {
        let handle = self.handle()?;
        let node = handle.node_with(O_RDONLY, EACCES)?;
        require(node.kind() == FileKind::File, ENODEV)?;
        require(
            offset
                .checked_add(length)
                .is_some_and(|end| end <= MAX_FILE_SIZE),
            EOVERFLOW,
        )?;
        let (shared, ceiling) = (flags.contains(MapFlags::MAP_SHARED), ceiling(handle, flags));
        require(!shared || ceiling.contains(flags.into()), EACCES)?;

        let (mapped, record) = (&self.service.mapped, handle.record);
        mapped.by_process.take(record.owner.load(Relaxed))?;
        if handle.has(O_WRONLY) {
            mapped.unsynced.add();
        }
        let mut counts = mapped.shard(node.ino()).lock();
        *counts.entry(node.ino()).or_default() += 1;
        let earlier = record.mappings.load(Relaxed);
        if earlier == 0 {
            record.lowest_mapped.store(u64::MAX, Relaxed);
        }
        record.lowest_mapped.fetch_min(offset / PAGE_SIZE, Relaxed);
        self.receipt
            .carry_out(node.ino(), Effect::Mappings, handle, earlier + 1);
        Ok(Answer::Object(node.ino(), ceiling))
    }

    pub(super) fn unmap(self, writable: bool) -> Result<()> {
        let handle = self.handle()?;
        self.end_mapping(handle, writable)?;
        if handle.has(O_WRONLY) {
            self.service.mapped.unsynced.remove();
        }
        Ok(())
    }

    fn end_mapping(self, handle: Handle, writable: bool) -> Result<()> {
        let mapped = &self.service.mapped;
        let ino = handle.record.ino.load(Relaxed);
        mapped
            .by_process
            .give_back(handle.record.owner.load(Relaxed));
        // Held throughout, so that no new mapping starts while the library ends the last.
        let mut counts = mapped.shard(ino).lock();
        let left = handle.record.mappings.load(Relaxed).saturating_sub(1);
        self.receipt.carry_out(0, Effect::Mappings, handle, left);
        match counts.remove(&ino) {
            Some(count @ 2..) => _ = counts.insert(ino, count - 1),
            _ => return Ok(self.fs.unmapped(&handle.node()?)?),
        }
        drop(counts);
        // The mapping may have grown since it was made, so any page may have been stored to.
        if writable {
            self.fs.sync(&handle.node()?)?;
        }
        Ok(())
    }

    pub(super) fn msync(self, offset: u64, length: u64) -> Result<()> {
        let pages = offset / PAGE_SIZE..offset.saturating_add(length).div_ceil(PAGE_SIZE);
        Ok(self.fs.sync_mapped(&self.node()?, pages)?)
    }

    /// A mapper needs `page`, and its mapping goes on for `pages`.
    pub(super) fn fault(self, page: u64, pages: u64, flags: FaultFlags) -> Result<()> {
        let (handle, write) = (self.handle()?, flags.contains(FaultFlags::WRITE));
        let node = handle.node_with(if write { O_RDWR } else { O_RDONLY }, EACCES)?;
        let mapping =
            handle.record.lowest_mapped.load(Relaxed).min(page)..page.saturating_add(pages.max(1));
        if write {
            kill_point!(WriteFault);
        }
        let supplied = self.supply(&node, page, &mapping, write);
        if !flags.contains(FaultFlags::PREFAULT) {
            let (pid, ino) = (self.pid, node.ino());
            let report =
                |why: &_| log!("process {pid} cannot have page {page} of inode {ino}: {why}");
            return supplied.inspect_err(report).map(drop);
        }
        let mut next = supplied?;
        while next < mapping.end {
            next = self.supply(&node, next, &mapping, write)?;
        }
        Ok(())
    }

    /// Grants `page`, and what comes cheaply of the huge page around it. Returns the first page
    /// after it that was not granted as wanted.
    fn supply(self, node: &Node, page: u64, mapping: &Range<u64>, write: bool) -> Result<u64> {
        let start = page - page % HUGE_PAGES;
        let window = start.max(mapping.start)..start.saturating_add(HUGE_PAGES).min(mapping.end);
        let (mut granted, mut next) = (Ok(()), page + 1);
        self.fs.fault(node, page, window, write, |runs| {
            granted = self.service.grants.grant(node.ino(), runs);
            for run in runs.iter().filter(|run| run.writable || !write) {
                if run.page <= next {
                    next = next.max(run.page + run.count);
                }
            }
        })?;
        granted?;
        Ok(next)
    }
}
