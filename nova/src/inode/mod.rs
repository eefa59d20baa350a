//! Inodes in DRAM, and the [`Node`] handles that keep them there.

pub(crate) mod ancestry;
pub(crate) mod cache;
pub(crate) mod directory;
pub(crate) mod extents;
mod free_slots;
pub(crate) mod load;
mod name_table;
mod neighbourly;
mod release;
pub(crate) mod runs;
mod shed;
mod shrink;
pub(crate) mod state;
pub(crate) mod table;
pub(crate) mod values;

use alloc::boxed::Box;
use alloc::sync::{Arc, Weak};
use core::fmt;

use crate::FileKind;
use crate::snapshot::{Versions, View};
use crate::sync::{AtomicBool, AtomicU64, AtomicUsize, Lock, Ordering, SpreadLock};
use crate::volume::Volume;
use state::State;

/// There is at most one for each inode number, so its lock also guards the inode on the media.
// Heaps give each thread its own lines. A test that plays many lanes on one thread needs this.
#[cfg_attr(test, repr(align(64)))]
pub(crate) struct Inode {
    pub ino: u64,
    pub kind: FileKind,
    generation: u32,
    pub state: SpreadLock<State>,
    /// Set if this is a read-only view of a file in a snapshot.
    pub view: Option<Box<View>>,
    pub versions: Lock<Versions>,
    /// Where a directory's own name was last found among its parent's.
    pub cookie_hint: AtomicU64,
    /// Once a directory is removed, the generation of the parent that it had.
    pub former_parent: spin::Once<u32>,
    /// Whether a mapper may have been granted some of its pages.
    pub granted: AtomicBool,
    /// Whether its mappers sync, so that exposing more than a faulting page would not pay.
    pub synced: AtomicBool,
    /// Whether it was made without a name, and may yet get one.
    pub linkable: AtomicBool,
    /// Whether writers have met at its lock, so that they had better copy their data first.
    pub contended: AtomicBool,
    /// The mount that it belongs to.
    pub mount: u64,
    handles: AtomicUsize,
    /// Whether it has been looked up since the cache was last swept.
    recent: AtomicBool,
    /// Set when it loses its last name, so that its last handle can free it.
    orphan_of: spin::Once<Weak<Volume>>,
}

impl Inode {
    pub fn new(ino: u64, mount: u64, mut state: State, view: Option<Box<View>>) -> Arc<Self> {
        state.recharge();
        Arc::new(Self {
            ino,
            kind: state.file.kind(),
            generation: state.file.birth.generation,
            state: SpreadLock::new(state),
            view,
            versions: Lock::default(),
            former_parent: spin::Once::new(),
            cookie_hint: AtomicU64::new(0),
            granted: AtomicBool::new(false),
            synced: AtomicBool::new(false),
            linkable: AtomicBool::new(false),
            contended: AtomicBool::new(false),
            mount,
            handles: AtomicUsize::new(0),
            recent: AtomicBool::new(false),
            orphan_of: spin::Once::new(),
        })
    }

    /// Whether it has been without a name while somebody held it.
    pub fn is_orphan(&self) -> bool {
        self.orphan_of.is_completed()
    }

    pub fn handles(&self) -> usize {
        self.handles.load(Ordering::Acquire)
    }
}

/// A handle on a file. A file whose last name is removed lives until its last handle is dropped.
pub struct Node(pub(crate) Arc<Inode>);

impl Node {
    pub(crate) fn new(inode: Arc<Inode>) -> Self {
        inode.handles.fetch_add(1, Ordering::Relaxed);
        Self(inode)
    }

    /// The inode number.
    pub fn ino(&self) -> u64 {
        self.0.ino
    }

    /// Tells apart files that had the same number at different times.
    pub fn generation(&self) -> u32 {
        self.0.generation
    }

    /// The file's type.
    pub fn kind(&self) -> FileKind {
        self.0.kind
    }

    pub(crate) fn is_directory(&self) -> bool {
        self.kind() == FileKind::Directory
    }
}

impl Clone for Node {
    fn clone(&self) -> Self {
        Self::new(self.0.clone())
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        if self.0.handles.fetch_sub(1, Ordering::AcqRel) == 1
            && let Some(volume) = self.0.orphan_of.get().and_then(Weak::upgrade)
        {
            volume.release_if(&self.0, || self.0.handles() == 0);
        }
    }
}

impl fmt::Debug for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Node")
            .field("ino", &self.ino())
            .field("kind", &self.kind())
            .finish()
    }
}
