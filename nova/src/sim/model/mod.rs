//! A plain in-memory file system that says what each operation should do. It follows POSIX and
//! Linux as the superuser sees them, and shares no logic with the library.

mod content;
mod file;
mod tree;

use alloc::{borrow::ToOwned, collections::BTreeMap, format, string::String, sync::Arc, vec::Vec};

pub(super) use content::Content;
use file::File;
use tree::{Id, ROOT, Tree};

use super::script::{FileOp, Kind, Op};
use super::view::View;
use crate::limits::PAGE_SIZE;
use crate::{Error, FileKind, Result, Timestamp};

/// What an operation takes from its surroundings.
pub(super) struct Call<'a> {
    pub now: Timestamp,
    /// The bytes to write, if it writes any.
    pub bytes: &'a [u8],
    /// Whether a store through a mapping faulted. Only then can a file system notice it.
    pub faulted: bool,
}

#[derive(Clone)]
pub(super) struct Model {
    live: Tree,
    /// Oldest first.
    snapshots: Vec<(String, Arc<Tree>)>,
    handles: BTreeMap<String, Id>,
    has_mappings: bool,
    is_damaged: bool,
}

impl Model {
    pub fn new(now: Timestamp) -> Self {
        let (snapshots, handles) = Default::default();
        Self {
            live: Tree::new(now),
            snapshots,
            handles,
            has_mappings: false,
            is_damaged: false,
        }
    }

    /// Applies an operation. Only the error's number matters.
    pub fn apply(&mut self, op: Op<'_>, call: &Call<'_>) -> Result<()> {
        let now = call.now;
        match op {
            Op::Create { path, kind } => self.live.create(path, kind, now)?,
            Op::Link { file, path } => self.live.link(self.find(file)?, path, now)?,
            Op::Unlink { path } => self.live.unlink(path, now)?,
            Op::RemoveDir { path } => self.live.remove_dir(path, now)?,
            Op::Rename { from, to, mode } => self.live.rename(from, to, mode, now)?,
            Op::Open { handle, file } => _ = self.handles.insert(handle.into(), self.find(file)?),
            Op::OpenEmpty { path } => self.open_empty(path, call)?,
            Op::Temporary { handle, dir } => {
                self.handles
                    .insert(handle.into(), self.live.create_unnamed(dir, now)?);
            }
            Op::Close { handle } => _ = self.handles.remove(handle).ok_or(Error::Stale)?,
            Op::On { file, op } => self.apply_to_file(self.find(file)?, op, call)?,
            Op::Unmap => self.unmap(),
            Op::Snapshot { name } => self.take_snapshot(name)?,
            Op::Forget { name } => _ = self.snapshots.remove(self.find_snapshot(name)?),
            Op::Rollback { name } => self.roll_back(name)?,
            Op::Scrub => self.is_damaged = false,
            Op::Reclaim | Op::Lane(_) => {}
            Op::Remount | Op::Crash => self.close_everything(),
        }
        Ok(())
    }

    fn find(&self, file: &str) -> Result<Id> {
        match file.starts_with('#') {
            true => self.handles.get(file).copied().ok_or(Error::Stale),
            false => self.live.find(file),
        }
    }

    fn apply_to_file(&mut self, id: Id, op: FileOp<'_>, call: &Call<'_>) -> Result<()> {
        self.live.file_mut(id).apply(op, call)?;
        match op {
            FileOp::Load { .. } | FileOp::Store { .. } => self.has_mappings = true,
            FileOp::Damage { .. } => self.is_damaged = true,
            FileOp::MachineCheck { .. } => self.is_damaged = false,
            _ => {}
        }
        Ok(())
    }

    fn open_empty(&mut self, path: &str, call: &Call<'_>) -> Result<()> {
        let Ok(id) = self.live.find(path) else {
            return self.live.create(path, Kind::File, call.now);
        };
        match self.live.file(id).attributes.kind {
            FileKind::File => self.apply_to_file(id, FileOp::Truncate { size: 0 }, call),
            FileKind::Directory => Err(Error::IsADirectory),
            FileKind::Symlink => Err(Error::SymlinkLoop),
            _ => Ok(()),
        }
    }

    fn unmap(&mut self) {
        self.live.files_mut().for_each(File::settle);
        self.has_mappings = false;
    }

    pub fn close_everything(&mut self) {
        self.unmap();
        self.handles.clear();
    }

    fn find_snapshot(&self, name: &str) -> Result<usize> {
        self.snapshots
            .iter()
            .position(|(other, _)| other == name)
            .ok_or(Error::NotFound)
    }

    fn take_snapshot(&mut self, name: &str) -> Result<()> {
        if self.find_snapshot(name).is_ok() {
            return Err(Error::Exists);
        }
        self.live.files_mut().for_each(File::settle);
        self.snapshots
            .push((name.to_owned(), Arc::new(self.live.clone())));
        Ok(())
    }

    fn roll_back(&mut self, name: &str) -> Result<()> {
        let index = self.find_snapshot(name)?;
        if self.has_open_files() {
            return Err(Error::Busy("files are open"));
        }
        self.snapshots.truncate(index + 1);
        self.live = Tree::clone(&self.snapshots[index].1);
        Ok(())
    }

    /// Whether a crash in `op` may leave some of its bytes old and some new.
    pub fn may_tear(&self, op: Op<'_>, relaxed: bool) -> bool {
        let Op::On { file, op } = op else {
            return false;
        };
        let is_mapped = || {
            self.find(file)
                .is_ok_and(|id| self.live.file(id).is_mapped_writable)
        };
        match op {
            FileOp::Store { .. } => true,
            FileOp::Write { .. } | FileOp::Append { .. } => relaxed || is_mapped(),
            _ => false,
        }
    }

    /// Whether `op` writes its `length` bytes only to allocated pages that no snapshot has.
    pub fn has_blocks_for(&self, op: Op<'_>, length: u64) -> bool {
        let Op::On { file, op } = op else {
            return false;
        };
        let Ok(id) = self.find(file) else {
            return false;
        };
        let offset = match op {
            FileOp::Write { offset, .. } | FileOp::Store { offset, .. } => offset,
            FileOp::Append { .. } => self.live.file(id).attributes.size,
            _ => return false,
        };
        (offset / PAGE_SIZE..(offset + length).div_ceil(PAGE_SIZE)).all(|page| {
            let mut snapshots = self.snapshots.iter();
            self.live.has_page(id, page) && !snapshots.any(|(_, tree)| tree.has_page(id, page))
        })
    }

    /// Whether the media may hold damage that no step has had to repair yet.
    pub fn is_damaged(&self) -> bool {
        self.is_damaged
    }

    pub fn has_open_files(&self) -> bool {
        self.has_mappings || !self.handles.is_empty()
    }

    pub fn has_mappings(&self) -> bool {
        self.has_mappings
    }

    pub fn snapshot_names(&self) -> impl Iterator<Item = &str> {
        self.snapshots.iter().map(|(name, _)| name.as_str())
    }

    /// A script that lets go of every mapping, handle and snapshot.
    pub fn release_script(&self) -> String {
        let closes = self.handles.keys().map(|handle| format!("close {handle};"));
        let forgets = self.snapshot_names().map(|name| format!("forget {name};"));
        format!(
            "unmap; {} reclaim;",
            closes.chain(forgets).collect::<String>()
        )
    }

    /// The live tree, then every snapshot.
    pub fn view(&self) -> View {
        let mut view = View::default();
        self.live
            .describe(ROOT, String::new(), &mut view, &mut BTreeMap::new());
        for (name, tree) in &self.snapshots {
            tree.describe(
                ROOT,
                format!("/.snapshots/{name}"),
                &mut view,
                &mut BTreeMap::new(),
            );
        }
        view
    }

    /// Every live path but the root's, parents first.
    pub fn paths(&self) -> Vec<(String, FileKind)> {
        let mut paths = Vec::new();
        self.live.list_below(ROOT, "", &mut paths);
        paths
    }

    pub fn size_of(&self, path: &str) -> Result<u64> {
        Ok(self.live.file(self.find(path)?).attributes.size)
    }

    /// The files that handles hold, with or without a name.
    pub fn held_view(&self) -> View {
        let entry = |(handle, &id): (&String, &Id)| self.live.file(id).entry(handle.clone(), None);
        View {
            entries: self.handles.iter().map(entry).collect(),
        }
    }

    /// Carries on from a crash, where `found` decided the bytes that could have gone either way.
    pub fn resume_from(&mut self, found: &View) {
        self.close_everything();
        for entry in found
            .entries
            .iter()
            .filter(|entry| entry.attributes.kind == FileKind::File)
        {
            if let Ok(id) = self.live.find(&entry.path) {
                self.live.file_mut(id).content.take_bytes_of(&entry.content);
            }
        }
    }
}
