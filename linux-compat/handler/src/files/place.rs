//! From a path to the [`Place`] that it names.
//!
//! A path that starts in a service's directory goes to that service whole, unread. Only one that
//! starts in the root is walked here, until it ends or reaches a mount. For a path that leaves
//! a mount again, see [`crossing`].

use alloc::borrow::Cow;
use alloc::boxed::Box;
use alloc::sync::Arc;
use alloc::vec::Vec;

use linux_raw_sys::general::{AT_EMPTY_PATH, AT_SYMLINK_NOFOLLOW};
use nova_client::{self as fs, AsPath};

use super::{Description, Mount, Object, crossing, directory, table};
use crate::cpu::user::{PathRoom, Text};
use crate::errno::*;
use crate::root::{self, Node};
use crate::task::current;

pub enum Place<'a> {
    /// A path for a service to follow, from one of its directories.
    Stored {
        start: Arc<Description>,
        path: Cow<'a, [u8]>,
        follow: bool,
    },
    /// A file that is open already.
    Open(Arc<Description>),
    Root(Box<Node>),
    /// A name that a directory of the root does not have.
    Missing,
}

impl<'a> Place<'a> {
    /// Takes the arguments of an `*at` call. Of `flags`, it heeds `AT_SYMLINK_NOFOLLOW` and
    /// `AT_EMPTY_PATH`.
    #[inline(always)]
    pub fn at(directory: i32, path: Text, flags: u32, room: &'a mut PathRoom) -> Result<Self> {
        Self::find(directory, path.read_path(room)?, flags)
    }

    /// As [`at`](Self::at), for a call that acts on the name and not on what it leads to.
    #[inline(always)]
    pub fn name_at(directory: i32, path: Text, room: &'a mut PathRoom) -> Result<Self> {
        Self::search(directory, path.read_path(room)?, false)
    }

    /// The file that `fd` has open.
    pub fn open(fd: i32) -> Result<Self> {
        table::get(fd).map(Self::of)
    }

    /// The file that `description` has open.
    #[inline]
    pub fn of(description: Arc<Description>) -> Self {
        match &description.object {
            Object::Stream(_, Some(file)) | Object::Device(_, Some(file)) => {
                Self::Open(file.clone())
            }
            _ => Self::Open(description),
        }
    }

    #[inline(always)]
    pub fn find(directory: i32, path: &'a [u8], flags: u32) -> Result<Self> {
        let follow = flags & AT_SYMLINK_NOFOLLOW == 0;
        match path {
            [] if flags & AT_EMPTY_PATH != 0 => table::start(directory).map(Self::of),
            _ => Self::search(directory, path, follow || path.ends_with(b"/")),
        }
    }

    #[inline(always)]
    fn search(directory: i32, path: &'a [u8], follow: bool) -> Result<Self> {
        if !matches!(path, [] | [b'/', ..]) && !current().own.resolves_paths.get() {
            let start = table::start(directory)?;
            if let Object::Stored(..) = start.object {
                let path = path.into();
                return Ok(Self::Stored {
                    start,
                    path,
                    follow,
                });
            }
        }
        Self::search_anywhere(directory, path, follow)
    }

    #[inline(never)]
    fn search_anywhere(directory: i32, path: &'a [u8], follow: bool) -> Result<Self> {
        let place = match path {
            [] => return Err(ENOENT),
            [b'/', ..] => Self::absolute(path, follow)?,
            _ => Self::relative(table::start(directory)?, path, follow)?,
        };
        match current().own.resolves_paths.get() {
            true => crossing::resolve(place),
            false => Ok(place),
        }
    }

    fn relative(start: Arc<Description>, path: &'a [u8], follow: bool) -> Result<Self> {
        match &start.object {
            Object::Stored(..) => Ok(Self::Stored {
                start,
                path: path.into(),
                follow,
            }),
            Object::Root(node, _) => root::walk(Node::clone(node), path, follow),
            _ => Err(ENOTDIR),
        }
    }

    fn absolute(path: &'a [u8], follow: bool) -> Result<Self> {
        for mount in Mount::ALL {
            if let Some([b'/', rest @ ..]) = path.strip_prefix(mount.path())
                && !matches!(rest, [] | [b'/', ..] | [b'.', b'.', ..])
            {
                return Ok(Self::Stored {
                    start: table::root(mount)?,
                    path: rest.into(),
                    follow,
                });
            }
        }
        root::walk(Node::root(), path, follow)
    }

    /// Its absolute path, which is free of symlinks if it was found carefully.
    pub fn path(&self) -> Result<Vec<u8>> {
        match self {
            Self::Stored { start, path, .. } => {
                let mut path = &**path;
                while let Some(rest) = path.strip_prefix(b"./") {
                    path = rest;
                }
                Ok([&directory::path_of(start)?[..], path].join(&b'/'))
            }
            Self::Open(description) => directory::path_of(description),
            Self::Root(node) => Ok(node.path().into()),
            Self::Missing => Err(ENOENT),
        }
    }

    /// The file system that has it, if a service does.
    #[inline(always)]
    pub fn mount(&self) -> Option<Mount> {
        match self {
            Self::Stored {
                start: description, ..
            }
            | Self::Open(description) => description.mount(),
            _ => None,
        }
    }

    /// Makes a request of the service that has it. If none has, the error is `otherwise`.
    #[inline(always)]
    pub fn ask<T, E>(
        &self,
        otherwise: Errno,
        request: impl FnOnce(fs::Path) -> core::result::Result<T, E>,
    ) -> Result<T>
    where
        Errno: From<E>,
    {
        let file;
        let path = match self {
            Self::Stored {
                start,
                path,
                follow,
            } => {
                let path = start.file(otherwise)?.at(&**path);
                if *follow { path } else { path.no_follow() }
            }
            Self::Open(description) => {
                file = description.file(otherwise)?;
                file.as_path()
            }
            Self::Root(_) => return Err(otherwise),
            Self::Missing => return Err(ENOENT),
        };
        Ok(request(path)?)
    }

    /// Makes a request that changes an existing file.
    #[inline(always)]
    pub fn change<T>(&self, request: impl FnOnce(fs::Path) -> fs::Result<T>) -> Result<T> {
        self.ask(EROFS, request)
    }

    /// Makes a request that gives a file this name.
    #[inline]
    pub fn create<T>(&self, request: impl FnOnce(fs::Path) -> fs::Result<T>) -> Result<T> {
        require(!matches!(self, Self::Missing), EROFS)?;
        self.ask(EEXIST, request)
    }
}
