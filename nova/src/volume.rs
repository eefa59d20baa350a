//! A mounted image: the state that all operations share, and the checks on the way to an inode.

use alloc::boxed::Box;
use alloc::collections::BTreeMap;

use crate::budget::Budget;
use crate::format::entry::{Body, Entry, Stamps};
use crate::format::{Epoch, SNAPSHOTS_INO};
use crate::inode::Inode;
use crate::inode::ancestry::Ancestry;
use crate::inode::cache::Shard;
use crate::inode::state::{Indexing, Life, State};
use crate::inode::table::Table;
use crate::loans::Loans;
use crate::log::Log;
use crate::snapshot::Snapshots;
use crate::space::Space;
use crate::store::Store;
use crate::store::journal::Journal;
use crate::sync::{
    AtomicBool, AtomicU32, AtomicU64, Lock, Ordering, Padded, ReadGuard, WriteGuard,
};
use crate::{Error, Mapper, MountOptions, Node, Platform, Result};

pub(crate) struct Volume {
    pub store: Store,
    pub space: Space,
    pub loans: Loans,
    pub budget: Budget,
    pub lanes: Box<[Lane]>,
    pub snapshots: Snapshots,
    /// The log of inode tables and bad blocks.
    pub layout: Lock<Log>,
    pub epoch: AtomicU32,
    /// Keeps the shape of the tree still during a rename that depends on it.
    pub renaming: Lock<Ancestry>,
    /// Write faults pass through as readers. Taking a snapshot shuts it.
    pub fault_gate: Padded<Lock<()>>,
    /// The files that may have exposed pages.
    pub exposed: Lock<BTreeMap<u64, Node>>,
    pub options: MountOptions,
    pub indexing: Indexing,
    pub recovered: AtomicBool,
    /// Cleared if DRAM can no longer be trusted to say what is free. The next mount recovers.
    pub may_checkpoint: AtomicBool,
    /// Tells this mount's handles from those of any other. 0 once it has ended.
    pub mount_id: AtomicU64,
}

/// What one lane has to itself.
pub(crate) struct Lane {
    /// Held for the whole of a transaction.
    pub journal: Padded<Lock<Journal>>,
    pub table: Padded<Lock<Table>>,
    pub cache: Padded<Lock<Shard>>,
}

impl Volume {
    #[inline]
    pub fn platform(&self) -> &dyn Platform {
        self.store.platform()
    }

    pub fn mapper(&self) -> Option<&dyn Mapper> {
        self.options.mapper.as_deref()
    }

    #[inline]
    pub fn mount(&self) -> u64 {
        self.mount_id.load(Ordering::Relaxed)
    }

    #[inline]
    pub fn epoch(&self) -> Epoch {
        self.epoch.load(Ordering::SeqCst)
    }

    /// An entry for a log that belongs to no file.
    pub fn system_entry<'a>(&self, body: Body<'a>) -> Entry<'a> {
        Entry {
            epoch: self.epoch(),
            time: self.platform().now(),
            stamps: Stamps::empty(),
            body,
        }
    }

    /// Locks a file for reading.
    #[inline]
    pub fn read<'a>(&'a self, node: &'a Node) -> Result<ReadGuard<'a, State>> {
        match &node.0.view {
            None => self.read_live(&node.0),
            Some(view) => self.read_view(view),
        }
    }

    /// [`read`](Self::read), of an inode that is not a view.
    #[inline]
    pub fn read_live<'a>(&'a self, inode: &'a Inode) -> Result<ReadGuard<'a, State>> {
        loop {
            let state = inode.state.read_among(self.platform(), self.lanes.len());
            self.check_live(inode, &state)?;
            if state.is_indexed {
                return Ok(state);
            }
            drop(state);
            self.load_index(inode, &mut inode.state.write(self.platform()))?;
        }
    }

    /// Locks a file that is to be changed.
    #[inline]
    pub fn write<'a>(&'a self, node: &'a Node) -> Result<WriteGuard<'a, State>> {
        self.check_writable(node)?;
        self.ready(&node.0, node.0.state.write(self.platform()))
    }

    /// The same, unless that would mean waiting for another writer.
    #[inline]
    pub fn try_write<'a>(&'a self, node: &'a Node) -> Result<Option<WriteGuard<'a, State>>> {
        self.check_writable(node)?;
        let state = node.0.state.try_write(self.platform());
        state.map(|state| self.ready(&node.0, state)).transpose()
    }

    #[inline]
    fn ready<'a>(
        &self,
        inode: &Inode,
        mut state: WriteGuard<'a, State>,
    ) -> Result<WriteGuard<'a, State>> {
        if !state.is_indexed {
            self.check_live(inode, &state)?;
            self.load_index(inode, &mut state)?;
        }
        self.check_live(inode, &state).map(|()| state)
    }

    #[inline]
    pub fn check_writable(&self, node: &Node) -> Result<()> {
        // The numbers of snapshot views are all above that of `.snapshots`.
        match self.options.read_only || node.ino() >= SNAPSHOTS_INO {
            true => Err(Error::ReadOnly),
            false => Ok(()),
        }
    }

    #[inline]
    fn check_live(&self, inode: &Inode, state: &State) -> Result<()> {
        let is_live = state.life == Life::Live && inode.mount == self.mount();
        if is_live { Ok(()) } else { Err(Error::Stale) }
    }

    /// Gives up on some space until the next mount, which will work out afresh what is free.
    pub fn leave_to_recovery(&self) {
        self.may_checkpoint.store(false, Ordering::Relaxed);
    }

    /// Runs `operation`, again if it lacked space that deleted snapshots were yet to return.
    #[inline]
    pub fn with_space<T>(&self, mut operation: impl FnMut() -> Result<T>) -> Result<T> {
        let progress = self.snapshots.reclaim_progress();
        match operation() {
            Err(Error::NoSpace) => {
                while self.reclaim()? {}
                if self.snapshots.reclaim_progress() == progress {
                    Err(Error::NoSpace)
                } else {
                    operation()
                }
            }
            result => result,
        }
    }
}
