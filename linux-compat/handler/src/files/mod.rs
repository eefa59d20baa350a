//! Descriptors, and the calls on files and directories.
//!
//! A descriptor leads through the [`table`] to a [`Description`], and a path leads to a
//! [`Place`](place::Place). Both say which of three keepers has the file: a NOVA service, the server
//! of streams, or this process's own read-only [`root`](crate::root).

pub mod attributes;
pub mod control;
pub mod crossing;
pub mod directory;
pub mod io;
pub mod locks;
pub mod names;
mod numbers;
pub mod open;
pub mod place;
pub mod status;
pub mod table;
pub mod xattr;

use alloc::borrow::Cow;
use alloc::boxed::Box;
use alloc::sync::Arc;
use core::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

use linux_raw_sys::general::*;
use nova_client::File;
use nova_linux_client::Stream;

use crate::errno::*;
use crate::root::{Device, Node};

/// The flags that matter only while a file is being opened.
const CREATION_FLAGS: u32 = O_CREAT | O_EXCL | O_NOCTTY | O_TRUNC | O_CLOEXEC;
/// Our own flag: it is a directory whose position has become a cookie.
const LISTED: u32 = 1 << 31;

/// A file system that a NOVA service keeps.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mount {
    Nova,
    Temporary,
}

impl Mount {
    pub const ALL: [Self; 2] = [Self::Nova, Self::Temporary];

    pub const fn path(self) -> &'static [u8] {
        match self {
            Self::Nova => nova_client::MOUNT_POINT,
            Self::Temporary => nova_protocol::SCRATCH_POINT,
        }
    }
}

/// The file by which a FIFO or a device was opened, if a service keeps one. It has the attributes.
pub type Special = Option<Arc<Description>>;

pub enum Object {
    Stored(File, Mount),
    Stream(Stream, Special),
    Device(Device, Special),
    /// A file or directory of the root, with its contents as they were when it was opened.
    Root(Box<Node>, Cow<'static, [u8]>),
}

/// What Linux calls an open file description: all that duplicates of a descriptor share.
pub struct Description {
    pub object: Object,
    /// The access mode and the status flags, as `F_GETFL` gives them.
    flags: AtomicU32,
    /// The offset in a file of the root, or the cookie in any directory. Services keep the others.
    position: AtomicU64,
}

impl Description {
    pub fn new(object: Object, flags: u32) -> Arc<Self> {
        Arc::new(Self::unshared(object, flags))
    }

    #[inline]
    fn unshared(object: Object, flags: u32) -> Self {
        Self {
            object,
            flags: (flags & !CREATION_FLAGS).into(),
            position: 0.into(),
        }
    }

    #[inline]
    pub fn flags(&self) -> u32 {
        self.flags.load(Relaxed)
    }

    /// Whether it only names its file.
    #[inline]
    pub fn is_path(&self) -> bool {
        self.flags() & O_PATH != 0
    }

    #[inline]
    pub fn can_read(&self) -> bool {
        self.flags() & O_ACCMODE != O_WRONLY && !self.is_path()
    }

    #[inline]
    pub fn can_write(&self) -> bool {
        self.flags() & O_ACCMODE != O_RDONLY
    }

    /// The service's file, or else the error `otherwise`.
    #[inline]
    pub fn file(&self, otherwise: Errno) -> Result<&File> {
        match &self.object {
            Object::Stored(file, _) => Ok(file),
            _ => Err(otherwise),
        }
    }

    #[inline]
    pub fn mount(&self) -> Option<Mount> {
        match self.object {
            Object::Stored(_, mount) => Some(mount),
            _ => None,
        }
    }

    /// The server's stream, or else the error `otherwise`.
    pub fn stream(&self, otherwise: Errno) -> Result<&Stream> {
        match &self.object {
            Object::Stream(stream, _) => Ok(stream),
            _ => Err(otherwise),
        }
    }
}
