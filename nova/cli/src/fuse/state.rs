//! What a FUSE session remembers: the files that the kernel knows, and those that are open.

use std::collections::HashMap;
use std::ops::ControlFlow;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use fuser::{FileHandle, INodeNo};
use nova::{Access, Credentials, DirEntry, Error, FileSystem, Follow, Node, Result, Stat};

use super::caller::{Checks, SET_ID_BITS};
use super::convert;
use super::write_back::WriteBack;

/// Every change passes through the kernel, so what it caches stays true.
const CACHE_TIME: Duration = Duration::from_secs(1);

/// A file system being served. A clone is the same session.
#[derive(Clone)]
pub struct Served {
    pub fs: Arc<FileSystem>,
    pub checks: Checks,
    pub write_back: WriteBack,
    /// The directory in which `mkdir` takes a snapshot.
    pub snapshots: INodeNo,
    files: Arc<Mutex<Files>>,
}

#[derive(Default)]
struct Files {
    /// The kernel keeps as many files as its memory allows, so knowing one must not pin it in ours.
    known: HashMap<u64, Known>,
    open: HashMap<u64, Open>,
    last_handle: u64,
    /// For each file that a shared mapping could store to, how many of its handles allow that.
    mappable: HashMap<u64, usize>,
}

#[derive(Default)]
struct Known {
    lookups: u64,
    /// Keeps a file without a name alive, and its number from being used again.
    nameless: Option<Node>,
}

#[derive(Clone)]
pub struct Open {
    /// Keeps the file's index in DRAM.
    node: Node,
    access: Access,
    is_noatime: bool,
    /// Where a listing stops, so that it ends even if each name that it meets leads to a new one.
    listing_end: Option<u64>,
}

impl Open {
    pub fn new(node: Node, flags: i32) -> Self {
        Self {
            node,
            access: convert::access(flags),
            is_noatime: convert::is_noatime(flags),
            listing_end: None,
        }
    }

    fn is_mappable(&self) -> bool {
        self.access.contains(Access::READ | Access::WRITE)
    }
}

impl Served {
    pub fn new(fs: Arc<FileSystem>, checks: Checks, write_back: WriteBack) -> Result<Self> {
        let snapshots = fs.lookup(fs.root(), b".snapshots", Follow::No, &Credentials::ROOT)?;
        Ok(Self {
            snapshots: INodeNo(snapshots.ino()),
            fs,
            checks,
            write_back,
            files: Arc::default(),
        })
    }

    fn files(&self) -> MutexGuard<'_, Files> {
        self.files.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn node(&self, ino: INodeNo) -> Result<Node> {
        self.fs.node(ino.0)
    }

    /// Counts a reply that tells the kernel about `node`, and returns what to tell.
    pub fn introduce(&self, node: &Node) -> Result<Stat> {
        let stat = self.fs.stat(node)?;
        self.files().known.entry(stat.ino).or_default().lookups += 1;
        if stat.links == 0 {
            self.keep_if_nameless(node);
        }
        Ok(stat)
    }

    /// Call it on a file that may have lost its last name, before `node` is dropped.
    pub fn keep_if_nameless(&self, node: &Node) {
        if self.fs.stat(node).is_ok_and(|stat| stat.links > 0) {
            return;
        }
        if let Some(known) = self.files().known.get_mut(&node.ino()) {
            known.nameless.get_or_insert_with(|| node.clone());
        }
    }

    pub fn forget_lookups(&self, ino: INodeNo, lookups: u64) {
        let mut files = self.files();
        let Some(file) = files.known.get_mut(&ino.0) else {
            return;
        };
        file.lookups = file.lookups.saturating_sub(lookups);
        if file.lookups == 0 {
            let file = files.known.remove(&ino.0);
            // Dropping the last node of an unlinked file frees it, which others need not wait for.
            drop(files);
            drop(file);
        }
    }

    pub fn add_handle(&self, open: Open) -> FileHandle {
        let files = &mut *self.files();
        if open.is_mappable() {
            *files.mappable.entry(open.node.ino()).or_default() += 1;
        }
        files.last_handle += 1;
        files.open.insert(files.last_handle, open);
        FileHandle(files.last_handle)
    }

    pub fn remove_handle(&self, handle: FileHandle) -> Result<Open> {
        let mut files = self.files();
        let open = files.open.remove(&handle.0).ok_or(Error::Stale)?;
        let ino = open.node.ino();
        if open.is_mappable()
            && let Some(count @ 2..) = files.mappable.remove(&ino)
        {
            files.mappable.insert(ino, count - 1);
        }
        Ok(open)
    }

    /// Lists an open directory from `cookie` on. Cookie 0 takes in the names that are new.
    pub fn list(
        &self,
        handle: FileHandle,
        cookie: u64,
        mut visit: impl FnMut(DirEntry) -> ControlFlow<()>,
    ) -> Result<()> {
        let open = self.files().open.get(&handle.0).cloned();
        let open = open.ok_or(Error::Stale)?;
        let end = match open.listing_end {
            Some(end) if cookie != 0 => end,
            _ => self.fs.listing_end(&open.node)?,
        };
        if let Some(open) = self.files().open.get_mut(&handle.0) {
            open.listing_end = Some(end);
        }
        let visit = |entry: DirEntry| match entry.cookie < end {
            true => visit(entry),
            false => ControlFlow::Break(()),
        };
        match open.is_noatime {
            true => self.fs.read_dir_noatime(&open.node, cookie, visit),
            false => self.fs.read_dir(&open.node, cookie, visit),
        }
    }

    pub fn is_open_for_writing(&self, ino: INodeNo) -> bool {
        let writes = |open: &Open| open.node.ino() == ino.0 && open.access.contains(Access::WRITE);
        self.files().open.values().any(writes)
    }

    pub fn is_mappable(&self, ino: INodeNo) -> bool {
        self.files().mappable.contains_key(&ino.0)
    }

    pub fn mappable_files(&self) -> Vec<INodeNo> {
        self.files().mappable.keys().copied().map(INodeNo).collect()
    }

    /// How long the kernel may keep a file's name and attributes.
    pub fn cache_time(&self, stat: &Stat) -> Duration {
        // A cached name would skip the library's check of its directory, and a write clears set-id
        // bits without the kernel's knowledge.
        let cacheable = self.checks != Checks::Library && stat.mode & SET_ID_BITS == 0;
        if cacheable {
            CACHE_TIME
        } else {
            Duration::ZERO
        }
    }
}
