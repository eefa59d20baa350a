//! Mappings. The kernel keeps the page tables and the library decides which frames a file may
//! show. This carries faults from one to the other, and counts who maps what.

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
use runtime::scheme::FaultFlags;
use runtime::sync::Mutex;

use super::{Answer, Call};
use crate::failure::{Result, require};
use crate::platform::Grants;
use crate::quota::Quota;

const HUGE_PAGES: u64 = HUGE_PAGE_SIZE as u64 / PAGE_SIZE;
const ALL_PAGES: Range<u64> = 0..MAX_FILE_SIZE / PAGE_SIZE;
const SHARDS: usize = 16;

/// The sums of the handles' mappings, by file and by process.
pub struct MappedFiles {
    by_ino: [Mutex<HashMap<u64, u64>>; SHARDS],
    by_process: Quota,
}

impl Default for MappedFiles {
    fn default() -> Self {
        Self {
            by_ino: Default::default(),
            by_process: Quota::new(MAX_MAPPINGS, ENOMEM),
        }
    }
}

impl MappedFiles {
    fn shard(&self, ino: u64) -> &Mutex<HashMap<u64, u64>> {
        &self.by_ino[ino as usize % SHARDS]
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
        let shared = flags.contains(MapFlags::MAP_SHARED);
        let mut ceiling = Rights::READ | Rights::EXECUTE;
        ceiling.set(Rights::WRITE, shared && handle.has(O_WRONLY));
        require(!shared || ceiling.contains(flags.into()), EACCES)?;

        let (mapped, record) = (&self.service.mapped, handle.record);
        mapped.by_process.take(record.owner.load(Relaxed))?;
        let mut counts = mapped.shard(node.ino()).lock();
        *counts.entry(node.ino()).or_default() += 1;
        if record.mappings.fetch_add(1, Relaxed) == 0 {
            record.lowest_mapped.store(u64::MAX, Relaxed);
        }
        record.lowest_mapped.fetch_min(offset / PAGE_SIZE, Relaxed);
        Ok(Answer::Object(node.ino(), ceiling))
    }

    pub(super) fn unmap(self, offset: u64, length: u64, writable: bool) -> Result<()> {
        let (handle, mapped) = (self.handle()?, &self.service.mapped);
        let node = handle.node()?;
        mapped
            .by_process
            .give_back(handle.record.owner.load(Relaxed));
        // Held throughout, so that no new mapping starts while the library ends the last.
        let mut counts = mapped.shard(node.ino()).lock();
        handle.record.mappings.fetch_sub(1, Relaxed);
        match counts.remove(&node.ino()) {
            Some(count @ 2..) => _ = counts.insert(node.ino(), count - 1),
            _ => return Ok(self.fs.unmapped(&node)?),
        }
        drop(counts);
        if writable {
            self.msync(offset, length)
        } else {
            Ok(())
        }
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
