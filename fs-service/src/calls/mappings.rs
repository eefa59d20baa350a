//! Mappings. The kernel keeps the page tables and the library decides which frames a file may
//! show. This carries faults from one to the other.

use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;

use nova::limits::{MAX_FILE_SIZE, PAGE_SIZE};
use nova::{FileKind, Node};
use runtime::capability::Rights;
use runtime::error::{EACCES, ENODEV, EOVERFLOW};
use runtime::flag::{MapFlags, O_RDONLY, O_RDWR, O_WRONLY};
use runtime::log;
use runtime::scheme::FaultFlags;

use super::{Answer, Call};
use crate::failure::{Result, require};
use crate::handles::Handle;
use crate::kill_point;
use crate::receipts::Effect;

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
        mapped
            .quota
            .lock()
            .take_as(self.who.uid, record.account())?;
        if handle.has(O_WRONLY) {
            mapped.unsynced.add();
        }
        let mut counts = mapped.shard(node.ino()).lock();
        counts.add(node.ino(), 1);
        let earlier = record.mappings.load(Relaxed);
        self.receipt
            .carry_out(node.ino(), Effect::Mappings, handle, earlier + 1);
        Ok(Answer::Object(node.ino(), ceiling))
    }

    pub(super) fn unmap(self, offset: u64, length: u64, writable: bool) -> Result<()> {
        let handle = self.handle()?;
        if self.end_mapping(handle)? && writable {
            self.msync(offset, length.saturating_add(self.growth))?;
        }
        if handle.has(O_WRONLY) {
            self.service.mapped.unsynced.remove();
        }
        Ok(())
    }

    /// Returns whether the file has others.
    fn end_mapping(self, handle: Handle) -> Result<bool> {
        let mapped = &self.service.mapped;
        let ino = handle.record.ino.load(Relaxed);
        mapped.quota.lock().give_back(handle.record.account());
        // Held throughout, so that no new mapping starts while the library ends the last.
        let mut counts = mapped.shard(ino).lock();
        let left = handle.record.mappings.load(Relaxed).saturating_sub(1);
        self.receipt.carry_out(0, Effect::Mappings, handle, left);
        let has_others = counts.remove(ino) != 0;
        if !has_others {
            self.fs.unmapped(&handle.node()?)?;
        }
        Ok(has_others)
    }

    pub(super) fn msync(self, offset: u64, length: u64) -> Result<()> {
        let pages = offset / PAGE_SIZE..offset.saturating_add(length).div_ceil(PAGE_SIZE);
        Ok(self.fs.sync_mapped(&self.node()?, pages)?)
    }

    /// A mapper needs `page`, and its mapping goes on for `pages`.
    pub(super) fn fault(self, page: u64, pages: u64, flags: FaultFlags) -> Result<()> {
        let (handle, write) = (self.handle()?, flags.contains(FaultFlags::WRITE));
        let node = handle.node_with(if write { O_RDWR } else { O_RDONLY }, EACCES)?;
        let mapping = page.saturating_sub(self.pages_before)..page.saturating_add(pages.max(1));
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
        let (mut granted, mut next) = (Ok(()), page + 1);
        self.fs.fault(node, page, mapping.clone(), write, |runs| {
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
