//! Reading and changing a file's attributes.

use core::ops::Deref;

use nova_protocol::{Attributes, Changes, KEEP, Operation, Time};
use runtime::error::{ENOENT, ENOTDIR};
use zerocopy::IntoBytes;

use crate::request::{self, Request};
use crate::{AsPath, Result};

/// The type of a file. Its number is the top four bits of a POSIX mode, and a `d_type`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "the seven POSIX file types")]
pub enum FileType {
    Fifo = 1,
    CharDevice = 2,
    Directory = 4,
    BlockDevice = 6,
    File = 8,
    Symlink = 10,
    Socket = 12,
}

impl FileType {
    pub(crate) fn from_number(number: u32) -> Self {
        match number {
            1 => Self::Fifo,
            2 => Self::CharDevice,
            4 => Self::Directory,
            6 => Self::BlockDevice,
            10 => Self::Symlink,
            12 => Self::Socket,
            _ => Self::File,
        }
    }
}

/// A file's attributes: `size`, `ino`, `links`, `uid`, `modified` and the rest are fields.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Metadata(Attributes);

impl Deref for Metadata {
    type Target = Attributes;

    #[inline]
    fn deref(&self) -> &Attributes {
        &self.0
    }
}

impl Metadata {
    /// The file's type.
    pub fn file_type(&self) -> FileType {
        FileType::from_number(self.mode >> 12)
    }

    /// Whether it is a directory.
    pub fn is_dir(&self) -> bool {
        self.file_type() == FileType::Directory
    }

    /// Whether it is a regular file.
    pub fn is_file(&self) -> bool {
        self.file_type() == FileType::File
    }

    /// Whether it is a symlink.
    pub fn is_symlink(&self) -> bool {
        self.file_type() == FileType::Symlink
    }

    /// The permission, set-id and sticky bits.
    pub fn permissions(&self) -> u32 {
        self.mode & 0o7777
    }
}

bitflags::bitflags! {
    /// What a caller wants to do with a file.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Access: u64 {
        /// Read a file, or list a directory.
        const READ = 4;
        /// Write a file, or change a directory.
        const WRITE = 2;
        /// Run a file, or pass through a directory.
        const EXECUTE = 1;
    }
}

/// A file's attributes, in one round trip.
#[inline]
pub fn metadata(path: impl AsPath) -> Result<Metadata> {
    request::fetch_about(Operation::Stat, path.as_path()).map(Metadata)
}

/// A file's attributes, or a symlink's own.
pub fn symlink_metadata(path: impl AsPath) -> Result<Metadata> {
    metadata(path.as_path().no_follow())
}

/// Whether the path leads to a file. It is an error if that cannot be told.
pub fn exists(path: impl AsPath) -> Result<bool> {
    match metadata(path) {
        Ok(_) => Ok(true),
        Err(error) if matches!(error.errno(), ENOENT | ENOTDIR) => Ok(false),
        Err(error) => Err(error),
    }
}

/// Checks that this process may use a file so.
pub fn access(path: impl AsPath, wanted: Access) -> Result<()> {
    Request::new(Operation::Access, path.as_path())?
        .arguments(wanted.bits(), 0)
        .run()
}

/// Sets any of a file's mode, owner, group and times, in one commit.
pub fn change(path: impl AsPath, changes: &Changes) -> Result<()> {
    Request::new(Operation::Change, path.as_path())?
        .input(changes.as_bytes())
        .run()
}

/// Sets the permission, set-id and sticky bits.
pub fn set_permissions(path: impl AsPath, mode: u32) -> Result<()> {
    change(
        path,
        &Changes {
            mode: mode & 0o7777,
            ..Changes::NONE
        },
    )
}

/// Sets the owner, the group or both. Even with neither, the file loses its set-id bits.
pub fn chown(path: impl AsPath, uid: Option<u32>, gid: Option<u32>) -> Result<()> {
    let changes = Changes {
        uid: uid.unwrap_or(KEEP),
        gid: gid.unwrap_or(KEEP),
        ..Changes::NONE
    };
    let request = Request::new(Operation::Change, path.as_path())?;
    request.variant(1).input(changes.as_bytes()).run()
}

/// Sets the times. Either may be [`Time::NOW`] or [`Time::KEEP`].
pub fn set_times(path: impl AsPath, accessed: Time, modified: Time) -> Result<()> {
    change(
        path,
        &Changes {
            accessed,
            modified,
            ..Changes::NONE
        },
    )
}
