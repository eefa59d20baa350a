//! From a path to a file, or to the directory and name that an operation acts on.

use alloc::borrow::Cow;
use core::sync::atomic::Ordering;

use crate::format::entry::Child;
use crate::format::{Pair, ROOT_INO, SNAPSHOTS_INO};
use crate::inode::state::File;
use crate::limits::{MAX_NAME, MAX_PATH, MAX_SYMLINKS};
use crate::snapshot::{SNAPSHOTS_NAME, in_view_of, live_ino};
use crate::volume::Volume;
use crate::{Access, Credentials, Error, FileKind, FileSystem, Follow, Node, Result, Structure};

/// The end of a path.
pub(super) struct Last<'a> {
    pub directory: Cow<'a, Node>,
    /// Empty if the path is only slashes.
    pub name: &'a [u8],
    /// Whether a slash follows the name, which then has to be a directory's.
    pub slash: bool,
}

impl Last<'_> {
    /// Whether the name is one that every directory, or the root, has without storing it.
    pub fn is_built_in(&self) -> bool {
        matches!(self.name, b"" | b"." | b"..")
            || (self.directory.ino() == ROOT_INO && self.name == SNAPSHOTS_NAME)
    }

    pub fn is_snapshot(&self) -> bool {
        self.directory.ino() == SNAPSHOTS_INO
    }
}

/// One resolution of a path, with its allowance of symlinks.
pub(super) struct Walk<'a> {
    fs: &'a FileSystem,
    who: &'a Credentials<'a>,
    symlinks_left: u32,
}

impl FileSystem {
    /// The file at `path`. The caller needs only to be able to pass through the directories.
    pub fn lookup(
        &self,
        at: &Node,
        path: &[u8],
        follow: Follow,
        who: &Credentials,
    ) -> Result<Node> {
        self.walk(who).resolve(at, path, follow)
    }

    pub(super) fn walk<'a>(&'a self, who: &'a Credentials) -> Walk<'a> {
        Walk {
            fs: self,
            who,
            symlinks_left: MAX_SYMLINKS,
        }
    }

    /// The number of the directory that holds `directory`.
    pub(super) fn parent_ino(&self, directory: &Node, file: &File) -> u64 {
        match directory.ino() {
            ROOT_INO | SNAPSHOTS_INO => ROOT_INO,
            ino if live_ino(ino) == ROOT_INO => SNAPSHOTS_INO,
            _ => in_view_of(directory, file.parent),
        }
    }

    pub(super) fn parent(&self, directory: &Node) -> Result<Node> {
        let state = self.volume.read(directory)?;
        if state.file.links == 0 {
            // As on Linux it still leads up, but here only to a parent that is still there.
            let ino = state.file.parent;
            drop(state);
            let generation = directory.0.former_parent.get().ok_or(Error::NotFound)?;
            return match self.node(ino) {
                Ok(parent) if parent.generation() == *generation => Ok(parent),
                Ok(_) | Err(Error::Stale) => Err(Error::NotFound),
                Err(error) => Err(error),
            };
        }
        let (ino, place) = (self.parent_ino(directory, &state.file), state.log.inode);
        // While it holds this directory, the parent cannot be freed.
        let _keeps_parent = directory.0.view.is_none().then_some(state);
        let parent = match ino {
            SNAPSHOTS_INO => Ok(self.snapshots_directory.clone()),
            ino => self.volume.inode(ino),
        };
        match parent {
            Ok(parent) if parent.is_directory() => Ok(parent),
            Ok(_) | Err(Error::Stale) => Err(self.volume.misshapen(directory, place)),
            Err(error) => Err(error),
        }
    }

    /// Calls `visit` with each directory from `start` up and its parent, until it returns true.
    pub(super) fn climb(
        &self,
        start: &Node,
        mut visit: impl FnMut(&Node, &Node) -> Result<bool>,
    ) -> Result<()> {
        let (mut directory, mut landmark, mut steps) = (start.clone(), start.ino(), 0u64);
        while directory.ino() != ROOT_INO {
            let parent = self.parent(&directory)?;
            // On a damaged image the parents may form a loop.
            if parent.ino() == landmark {
                return Err(self
                    .volume
                    .misshapen(&parent, self.volume.read(&parent)?.log.inode));
            }
            if visit(&directory, &parent)? {
                break;
            }
            steps += 1;
            landmark = if steps.is_power_of_two() {
                parent.ino()
            } else {
                landmark
            };
            directory = parent;
        }
        Ok(())
    }
}

impl<'a> Walk<'a> {
    pub fn resolve(&mut self, at: &Node, path: &[u8], follow: Follow) -> Result<Node> {
        let last = self.split(at, path)?;
        let mut node = self.step(&last)?;
        if follow == Follow::Yes || last.slash {
            node = self.follow(&last.directory, node)?;
        }
        if last.slash && !node.is_directory() {
            Err(Error::NotADirectory)
        } else {
            Ok(node)
        }
    }

    /// Resolves all but the last component.
    pub fn split<'p>(&mut self, at: &'p Node, path: &'p [u8]) -> Result<Last<'p>>
    where
        'a: 'p,
    {
        check_path(path)?;
        let start = if path[0] == b'/' { &self.fs.root } else { at };
        let mut last = Last {
            directory: Cow::Borrowed(start),
            name: b"",
            slash: path.ends_with(b"/"),
        };
        for name in path
            .split(|&byte| byte == b'/')
            .filter(|name| !name.is_empty())
        {
            if !last.name.is_empty() {
                let node = self.step(&last)?;
                last.directory = Cow::Owned(self.follow(&last.directory, node)?);
            }
            last.name = name;
        }
        if last.directory.is_directory() {
            Ok(last)
        } else {
            Err(Error::NotADirectory)
        }
    }

    /// Looks up one name, without following a symlink.
    pub fn step(&self, last: &Last) -> Result<Node> {
        let (fs, volume, directory) = (self.fs, &*self.fs.volume, &*last.directory);
        let state = volume.read(directory)?;
        if last.name.is_empty() {
            return Ok(directory.clone());
        }
        if let Some(child) = find(&state.file, last.name, self.who)? {
            let place = state.log.inode;
            // A snapshot's tree stays as it is, and its order of locks may not be the live one's.
            let _keeps_child = directory.0.view.is_none().then_some(state);
            return volume.child(directory, place, child);
        }
        drop(state);
        match last.name {
            b"." => Ok(directory.clone()),
            b".." if directory.ino() == ROOT_INO && volume.options.nested => {
                Err(Error::CrossDevice)
            }
            b".." => fs.parent(directory),
            _ if last.is_built_in() => Ok(fs.snapshots_directory.clone()),
            name if last.is_snapshot() => {
                let snapshot = volume
                    .snapshots
                    .by_name(volume.platform(), name)
                    .ok_or(Error::NotFound)?;
                volume.inode(snapshot.root_ino())
            }
            _ => Err(Error::NotFound),
        }
    }

    /// Where `node`, found in `directory`, leads.
    fn follow(&mut self, directory: &Node, node: Node) -> Result<Node> {
        match node.kind() {
            FileKind::Symlink => {
                let target = self.enter(&node)?;
                self.resolve(directory, &target, Follow::Yes)
            }
            _ => Ok(node),
        }
    }

    /// The target of a symlink that is to be followed.
    pub fn enter(&mut self, link: &Node) -> Result<alloc::vec::Vec<u8>> {
        self.symlinks_left = self
            .symlinks_left
            .checked_sub(1)
            .ok_or(Error::SymlinkLoop)?;
        let target = self.fs.read_link(link)?;
        let options = &self.fs.volume.options;
        match target.strip_prefix(&*options.mount_point) {
            Some([]) => Ok(b"/".into()),
            Some(rest @ [b'/', ..]) => Ok(rest.into()),
            _ if options.nested && target.starts_with(b"/") => Err(Error::CrossDevice),
            _ => Ok(target),
        }
    }
}

pub(super) fn check_path(path: &[u8]) -> Result<()> {
    match path.len() {
        0 => Err(Error::NotFound),
        length if length > MAX_PATH => Err(Error::NameTooLong),
        _ if path.contains(&0) => Err(Error::Invalid("a path cannot contain a NUL byte")),
        _ => Ok(()),
    }
}

/// What `name` is bound to in a directory that the caller must be able to search.
#[inline]
pub(super) fn find(directory: &File, name: &[u8], who: &Credentials) -> Result<Option<Child>> {
    let names = directory.directory()?;
    who.check(directory, Access::EXECUTE)?;
    if name.len() > MAX_NAME {
        Err(Error::NameTooLong)
    } else {
        Ok(names.get(name))
    }
}

impl Volume {
    /// The file that a name in the locked `directory` leads to. A directory must name that one as
    /// its parent, so no damage can make a walk down the tree go round in a loop.
    #[inline]
    pub(super) fn child(&self, directory: &Node, place: Pair, child: Child) -> Result<Node> {
        let (ino, parent) = (in_view_of(directory, child.ino), live_ino(directory.ino()));
        let checked = |node: Node| {
            if node.kind() != child.kind || ino == directory.ino() {
                return Err(Error::Stale);
            }
            if node.is_directory() {
                if self.read(&node)?.file.parent != parent {
                    return Err(Error::Stale);
                }
                if node.0.cookie_hint.load(Ordering::Relaxed) != child.cookie {
                    node.0.cookie_hint.store(child.cookie, Ordering::Relaxed);
                }
            }
            Ok(node)
        };
        match self.inode(ino).and_then(checked) {
            Err(Error::Stale) => Err(self.misshapen(directory, place)),
            result => result,
        }
    }

    /// The error for a directory, whose inode is at `place`, that leads somewhere it should not.
    #[cold]
    pub(super) fn misshapen(&self, directory: &Node, place: Pair) -> Error {
        match &directory.0.view {
            Some(view) if view.snapshot.is_deleted() => Error::Stale,
            _ => self
                .store
                .metadata_lost(Structure::Directory, place.primary),
        }
    }
}
