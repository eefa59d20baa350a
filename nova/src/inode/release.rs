//! The end of things: blocks, log pages and inodes go back to the allocator, unless a snapshot
//! can still see them. Nothing comes here before the commit that outdated it is durable.

use alloc::sync::Arc;
use core::sync::atomic::Ordering;

use super::Inode;
use super::state::{Life, Outdated, State};
use crate::format::Epoch;
use crate::format::inode::{FREE, STATE};
use crate::format::saved::Held;
use crate::mapping::ALL_PAGES;
use crate::space::blocks_of;
use crate::volume::Volume;

impl Outdated {
    /// The manifest record for it, and the epoch that it dates from.
    pub fn into_held(self, ino: u64) -> (Held, Epoch) {
        match self {
            Self::Data(extent) => (Held::Blocks(extent.block_range()), extent.born),
            Self::Entries(born) => (Held::Entries { ino }, born),
        }
    }
}

impl State {
    /// The manifest record for this inode and its log.
    pub fn as_held(&self, ino: u64) -> Held {
        let log_blocks = self
            .log
            .pages()
            .iter()
            .flat_map(|&page| blocks_of(page, 1))
            .count();
        Held::Inode {
            ino,
            log_blocks: log_blocks as u32,
        }
    }
}

impl Volume {
    /// Frees what an entry of epoch `died` outdated, or hands it to the snapshot that needs it.
    #[inline]
    pub fn retire(&self, ino: u64, outdated: Outdated, died: Epoch) {
        let (what, born) = outdated.into_held(ino);
        if let Some(Held::Blocks(blocks)) = self.snapshots.keep(self.platform(), what, born, died) {
            self.space.free(&self.store, blocks);
        }
    }

    /// Has the inode's last handle release it.
    pub fn orphan(self: &Arc<Self>, inode: &Inode) {
        inode.orphan_of.call_once(|| Arc::downgrade(self));
    }

    /// Ends the life of a file that has no names, if `unused` still holds under its lock.
    pub fn release_if(&self, inode: &Inode, unused: impl FnOnce() -> bool) {
        let mut state = inode.state.write(self.platform());
        if state.life != Life::Live || !inode.is_orphan() || !unused() {
            return;
        }
        if self.load_index(inode, &mut state).is_err() {
            return self.leave_to_recovery();
        }
        if state.file.links != 0 {
            return;
        }
        let died = state.file.last_epoch();
        let held = state.as_held(inode.ino);
        match self
            .snapshots
            .keep(self.platform(), held, state.file.birth.epoch, died)
        {
            None => state.life = Life::Retired,
            Some(_) => self.commit_free(&state),
        }
        self.retire_data(inode, &mut state, died);
        if state.life == Life::Live {
            self.forget(inode.ino, &mut state);
        }
    }

    /// Marks the inode free on the media.
    pub fn commit_free(&self, state: &State) {
        let _window = self.store.open_window();
        // Commit point. Nothing names the inode, so nothing else changes with it.
        self.store.set_word(state.log.inode.at(STATE), FREE);
    }

    /// Retires all the data of a file that has left the live tree.
    pub fn retire_data(&self, inode: &Inode, state: &mut State, died: Epoch) {
        if inode.granted.swap(false, Ordering::Relaxed) {
            self.revoke(inode.ino, ALL_PAGES);
        }
        for extent in core::mem::take(&mut state.file.extents).iter() {
            self.retire(inode.ino, Outdated::Data(extent), died);
        }
        state.recharge();
    }

    /// Returns the log and the slot of an inode that is free on the media.
    pub fn forget(&self, ino: u64, state: &mut State) {
        state.life = Life::Free;
        state.log.free_pages(&self.store, &self.space);
        state.drop_index();
        self.return_slot(ino);
    }
}
