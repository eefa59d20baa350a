//! Sealing exposed pages: clients' stores become durable, and protection returns.

use alloc::vec::Vec;
use core::ops::Range;
use core::sync::atomic::Ordering;

use super::ALL_PAGES;
use crate::format::entry::{Blocks, Contents, Stamps};
use crate::inode::extents::Extent;
use crate::inode::state::State;
use crate::limits::PAGE_SIZE;
use crate::ops::rewrite::{Plan, Rewrite};
use crate::space::Priority;
use crate::store::data::ZERO_PAGE;
use crate::volume::Volume;
use crate::{FileSystem, Node, Result};

/// Few enough that one commit needs at most one new log page, which the reserve can give.
const EXTENTS_PER_COMMIT: usize = 48;

impl FileSystem {
    /// Makes stores to these mapped pages durable and protected, as `msync` does. The next store
    /// to one faults again.
    pub fn sync_mapped(&self, node: &Node, pages: Range<u64>) -> Result<()> {
        if self.volume.options.read_only || !self.volume.read(node)?.file.exposed.overlaps(&pages) {
            return Ok(());
        }
        node.0.synced.store(true, Ordering::Relaxed);
        self.volume.seal_on_request(node, &pages)
    }

    /// Says that the file's last mapping is gone.
    pub fn unmapped(&self, node: &Node) -> Result<()> {
        if let Some(view) = &node.0.view {
            let revoke = || self.volume.revoke(node.ino(), ALL_PAGES);
            (view.snapshot).note_unmapped(self.volume.platform(), node.ino(), revoke);
            return Ok(());
        }
        if self.volume.check_writable(node).is_err() {
            return Ok(());
        }
        self.volume.seal_on_request(node, &ALL_PAGES)?;
        let _no_faults = self.volume.write(node)?;
        if node.0.granted.swap(false, Ordering::Relaxed) {
            self.volume.revoke(node.ino(), ALL_PAGES);
        }
        node.0.synced.store(false, Ordering::Relaxed);
        Ok(())
    }
}

impl Volume {
    pub fn note_exposed(&self, node: &Node) {
        self.exposed
            .write(self.platform())
            .entry(node.ino())
            .or_insert_with(|| node.clone());
    }

    pub fn seal_all(&self) -> Result<()> {
        let files: Vec<Node> = self
            .exposed
            .read(self.platform())
            .values()
            .cloned()
            .collect();
        files
            .iter()
            .try_for_each(|node| self.seal(node, &ALL_PAGES))
    }

    fn seal_on_request(&self, node: &Node, pages: &Range<u64>) -> Result<()> {
        let sealed = self.with_space(|| self.seal(node, pages));
        self.call_in_loans_if_overdrawn();
        sealed
    }

    fn seal(&self, node: &Node, pages: &Range<u64>) -> Result<()> {
        self.borrowing(node, &mut *self.write(node)?, |state| {
            // Sealing a part splits extents, and sealing all joins them.
            let pages = self.check_may_grow(state).map_or(&ALL_PAGES, |()| pages);
            self.seal_locked(node, state, pages, Priority::Removal)
        })
    }

    pub fn seal_locked(
        &self,
        node: &Node,
        state: &mut State,
        pages: &Range<u64>,
        priority: Priority,
    ) -> Result<()> {
        let exposed = state.file.exposed.within(pages);
        let mut rest = (exposed.reduce(|first, last| first.start..last.end)).unwrap_or_default();
        if let Some(mapper) = self.mapper().filter(|_| !rest.is_empty()) {
            mapper.write_protect(node.ino(), rest.clone());
        }
        loop {
            let file = &state.file;
            let extents = (file.exposed.within(&rest)).flat_map(|part| file.extents.within(part));
            let extents: Vec<Extent> = extents.take(EXTENTS_PER_COMMIT).collect();
            let Some(last) = extents.last() else { break };
            rest.start = last.pages().end;
            let plan = Plan {
                priority,
                stamps: Stamps::empty(),
                ..Plan::keeping_size(&state.file)
            };
            self.rewrite(node, state, plan, |rewrite| {
                rewrite.transaction.witnessed = false;
                extents.iter().for_each(|extent| rewrite.seal(extent));
                Ok(())
            })?;
        }
        if state.file.exposed.is_empty() {
            // The caller has a handle too, so this is not the last.
            self.exposed.write(self.platform()).remove(&node.ino());
        }
        Ok(())
    }
}

impl Rewrite<'_, '_> {
    fn seal(&mut self, extent: &Extent) {
        let (volume, size) = (self.transaction.volume, self.file.size);
        let (last_page, end) = (size / PAGE_SIZE, size % PAGE_SIZE);
        if end != 0 && extent.pages().contains(&last_page) {
            // A client can store past the end of the file, where there must be only zeros.
            let offset = extent.blocks_at(last_page).first * PAGE_SIZE + end;
            volume
                .store
                .write_undigested(offset, &ZERO_PAGE[end as usize..]);
        }
        for block in extent.block_range() {
            if volume.store.seal_data(block).is_err() {
                volume.record_bad_block(block, true);
            }
        }
        self.map(
            extent.pages(),
            Some(Blocks {
                contents: Contents::Written,
                ..extent.blocks
            }),
        );
    }
}
