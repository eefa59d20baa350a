//! What a FUSE session remembers: the files that the kernel knows, and how to tell who is asking.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use fuser::{INodeNo, Request};
use nova::{Credentials, Error, FileSystem, Node, Result, Stat};

/// Every change passes through the kernel, so what it caches stays true.
const CACHE_TIME: Duration = Duration::from_secs(1);
const SET_ID_BITS: u32 = 0o6000;

/// Who checks a caller's permissions.
#[derive(Clone, Copy, PartialEq)]
pub enum Checks {
    KernelAndLibrary,
    LibraryAlone,
    /// Every caller acts as the superuser.
    Nobody,
}

/// A file system being served.
pub struct Served {
    pub fs: Arc<FileSystem>,
    /// Holding a node until the kernel forgets it keeps an unlinked file alive while it is open,
    /// and its number from being used again.
    known: Mutex<HashMap<u64, Known>>,
    checks: Checks,
}

struct Known {
    node: Node,
    lookups: u64,
}

impl Served {
    pub fn new(fs: Arc<FileSystem>, checks: Checks) -> Self {
        let root = Known {
            node: fs.root().clone(),
            lookups: 1,
        };
        let known = Mutex::new(HashMap::from([(INodeNo::ROOT.0, root)]));
        Self { fs, known, checks }
    }

    fn known(&self) -> MutexGuard<'_, HashMap<u64, Known>> {
        self.known.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn node(&self, ino: INodeNo) -> Result<Node> {
        self.known()
            .get(&ino.0)
            .map(|known| known.node.clone())
            .ok_or(Error::Stale)
    }

    /// Counts a reply that tells the kernel about `node`, and returns what to tell.
    pub fn introduce(&self, node: Node) -> Result<Stat> {
        let stat = self.fs.stat(&node)?;
        let mut known = self.known();
        let lookups = known.get(&stat.ino).map_or(0, |known| known.lookups) + 1;
        known.insert(stat.ino, Known { node, lookups });
        Ok(stat)
    }

    pub fn release(&self, ino: INodeNo, lookups: u64) {
        let mut known = self.known();
        let Some(file) = known.get_mut(&ino.0) else {
            return;
        };
        file.lookups = file.lookups.saturating_sub(lookups);
        if file.lookups == 0 && ino != INodeNo::ROOT {
            let file = known.remove(&ino.0);
            // Dropping the last node of an unlinked file frees it, which others need not wait for.
            drop(known);
            drop(file);
        }
    }

    /// How long the kernel may keep a file's name and attributes.
    pub fn cache_time(&self, stat: &Stat) -> Duration {
        // A cached name would skip the library's check of its directory, and a write clears set-id
        // bits without the kernel's knowledge.
        let cacheable = self.checks != Checks::LibraryAlone && stat.mode & SET_ID_BITS == 0;
        if cacheable {
            CACHE_TIME
        } else {
            Duration::ZERO
        }
    }

    /// Runs a library call on a file, in the name of the process that made `request`.
    pub fn call<T>(
        &self,
        request: &Request,
        ino: INodeNo,
        call: impl FnOnce(&Node, &Credentials) -> Result<T>,
    ) -> Result<T> {
        let (uid, gid) = match self.checks {
            Checks::Nobody => (0, 0),
            _ => (request.uid().zip(request.gid())).ok_or(Error::AccessDenied)?,
        };
        let groups = if uid == 0 {
            Vec::new()
        } else {
            groups_of(request.pid())
        };
        call(&self.node(ino)?, &Credentials::new(uid, gid, &groups))
    }
}

/// A process's supplementary groups, which a FUSE request does not carry.
fn groups_of(pid: u32) -> Vec<u32> {
    let status = std::fs::read(format!("/proc/{pid}/status")).unwrap_or_default();
    let status = String::from_utf8_lossy(&status);
    let groups = status.lines().find_map(|line| line.strip_prefix("Groups:"));
    groups
        .unwrap_or_default()
        .split_whitespace()
        .flat_map(str::parse)
        .collect()
}
