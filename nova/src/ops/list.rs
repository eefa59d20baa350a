//! Listing directories, and finding a directory's own path.

use alloc::vec::Vec;
use core::ops::ControlFlow;
use core::sync::atomic::Ordering;

use crate::budget::Share;
use crate::format::entry::FIRST_COOKIE;
use crate::format::{Epoch, SNAPSHOTS_INO};
use crate::inode::state::File;
use crate::snapshot::{SNAPSHOTS_NAME, in_view_of};
use crate::{DirEntry, Error, FileKind, FileSystem, Node, Result};

impl FileSystem {
    /// Passes the names after `cookie` to `visit`, until it breaks. Cookie 0 starts with `.` and
    /// `..`. A name that is there throughout is met exactly once, however the others change.
    ///
    /// `visit` runs under the directory's lock, and must not call the file system.
    pub fn read_dir(
        &self,
        directory: &Node,
        cookie: u64,
        visit: impl FnMut(DirEntry) -> ControlFlow<()>,
    ) -> Result<()> {
        self.read_dir_noatime(directory, cookie, visit)?;
        self.note_access(directory, self.volume.read(directory)?);
        Ok(())
    }

    /// [`read_dir`](Self::read_dir), leaving the access time alone.
    pub fn read_dir_noatime(
        &self,
        directory: &Node,
        cookie: u64,
        mut visit: impl FnMut(DirEntry) -> ControlFlow<()>,
    ) -> Result<()> {
        let state = self.volume.read(directory)?;
        let names = state.file.directory()?;
        if state.file.links == 0 {
            return Err(Error::NotFound);
        }
        let dots = [
            (&b"."[..], directory.ino(), 1),
            (b"..", self.parent_ino(directory, &state.file), 2),
        ]
        .map(|(name, ino, cookie)| DirEntry {
            name,
            ino,
            kind: FileKind::Directory,
            cookie,
        });
        let stored = names.after(cookie).map(|(name, child)| DirEntry {
            name,
            ino: in_view_of(directory, child.ino),
            kind: child.kind,
            cookie: child.cookie,
        });
        let flow = dots
            .into_iter()
            .filter(|dot| dot.cookie > cookie)
            .chain(stored)
            .try_for_each(&mut visit);
        if flow.is_continue() && directory.ino() == SNAPSHOTS_INO {
            self.list_snapshots(cookie, visit);
        }
        Ok(())
    }

    /// A cookie above that of every name there now, and no higher than that of any new one. A
    /// listing that stops there ends even if it makes a name for each one that it meets.
    pub fn listing_end(&self, directory: &Node) -> Result<u64> {
        let end = self.volume.read(directory)?.file.directory()?.next_cookie();
        Ok(match directory.ino() {
            SNAPSHOTS_INO => FIRST_COOKIE + u64::from(self.volume.epoch()),
            _ => end,
        })
    }

    fn list_snapshots(&self, cookie: u64, mut visit: impl FnMut(DirEntry) -> ControlFlow<()>) {
        let mut id = Epoch::try_from(cookie.saturating_sub(FIRST_COOKIE)).unwrap_or(Epoch::MAX);
        while let Some(snapshot) = self.volume.snapshots.next_after(self.volume.platform(), id) {
            id = snapshot.id;
            let cookie = FIRST_COOKIE + u64::from(id);
            if visit(DirEntry {
                name: &snapshot.name,
                ino: snapshot.root_ino(),
                kind: FileKind::Directory,
                cookie,
            })
            .is_break()
            {
                return;
            }
        }
    }

    /// The absolute path of a directory.
    pub fn directory_path(&self, directory: &Node) -> Result<Vec<u8>> {
        self.volume.read(directory)?.file.directory()?;
        let _still_tree = self.volume.renaming.read(self.volume.platform());
        // It is put together backwards.
        let mut path = Vec::new();
        self.climb(directory, |child, parent| {
            let state = self.volume.read(parent)?;
            let name = name_in(parent, &state.file, child).ok_or(Error::NotFound)?;
            path.extend(name.iter().rev().chain(b"/"));
            match path.len() > self.volume.budget.bytes(Share::STEP) {
                true => Err(Error::NameTooLong),
                false => Ok(false),
            }
        })?;
        path.reverse();
        Ok(if path.is_empty() { b"/".into() } else { path })
    }
}

fn name_in<'a>(parent: &Node, file: &'a File, child: &'a Node) -> Option<&'a [u8]> {
    match (parent.ino(), child.ino()) {
        (_, SNAPSHOTS_INO) => Some(SNAPSHOTS_NAME),
        (SNAPSHOTS_INO, _) => Some(&child.0.view.as_ref()?.snapshot.name),
        (_, ino) => {
            let (names, hint) = (file.directory.as_ref()?, &child.0.cookie_hint);
            let hinted = names.after(hint.load(Ordering::Relaxed).saturating_sub(1));
            let (name, found) = (hinted.take(1).chain(names.after(0)))
                .find(|(_, found)| in_view_of(parent, found.ino) == ino)?;
            hint.store(found.cookie, Ordering::Relaxed);
            Some(name)
        }
    }
}
