//! The choices made when opening a file.

use nova_protocol::{O_NOATIME, O_PROGRAM, O_REOPEN, O_TMPFILE, Subject};
use runtime::flag::{
    O_APPEND, O_CREAT, O_DIRECTORY, O_EXCL, O_NOFOLLOW, O_RDONLY, O_STAT, O_TRUNC, O_WRONLY,
};

use crate::{AsPath, File, Result};

/// How to open a file, as `std::fs::OpenOptions`.
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct OpenOptions {
    flags: usize,
    mode: u32,
}

impl Default for OpenOptions {
    fn default() -> Self {
        Self::new()
    }
}

impl OpenOptions {
    /// Options that ask for nothing. Such a handle can only name its file, as with `O_PATH`.
    #[inline]
    pub const fn new() -> Self {
        Self {
            flags: 0,
            mode: 0o644,
        }
    }

    #[inline]
    const fn set(self, flags: usize, on: bool) -> Self {
        Self {
            flags: if on {
                self.flags | flags
            } else {
                self.flags & !flags
            },
            ..self
        }
    }

    /// Allows reading.
    #[inline]
    pub const fn read(self, on: bool) -> Self {
        self.set(O_RDONLY, on)
    }

    /// Allows writing.
    #[inline]
    pub const fn write(self, on: bool) -> Self {
        self.set(O_WRONLY, on)
    }

    /// Allows writing, and puts every write at the end, atomically.
    #[inline]
    pub const fn append(self, on: bool) -> Self {
        self.set(O_APPEND, on)
    }

    /// Empties the file.
    #[inline]
    pub const fn truncate(self, on: bool) -> Self {
        self.set(O_TRUNC, on)
    }

    /// Makes the file if there is none.
    #[inline]
    pub const fn create(self, on: bool) -> Self {
        self.set(O_CREAT, on)
    }

    /// Makes the file, and fails if the name exists.
    #[inline]
    pub const fn create_new(self, on: bool) -> Self {
        self.set(O_EXCL, on)
    }

    /// Fails unless the path names a directory.
    #[inline]
    pub const fn directory(self, on: bool) -> Self {
        self.set(O_DIRECTORY, on)
    }

    /// Makes a file with no name, as if in the directory that the path names (`O_TMPFILE`).
    /// [`hard_link`](crate::hard_link) can give it one, unless `create_new` is set too.
    #[inline]
    pub const fn temporary(self, on: bool) -> Self {
        self.set(O_TMPFILE, on)
    }

    /// Keeps others from opening the file to change it, while it is open or mapped (`ETXTBSY`).
    /// The caller must be allowed to execute it, and nobody may have it open for writing.
    pub const fn program(self, on: bool) -> Self {
        self.set(O_PROGRAM, on)
    }

    /// Keeps reads from changing the access time (`O_NOATIME`). Fails with `EPERM` unless the caller
    /// owns the file or is user 0.
    #[inline]
    pub const fn no_access_time(self, on: bool) -> Self {
        self.set(O_NOATIME, on)
    }

    /// The permissions of a new file, `0o644` unless set.
    #[inline]
    pub const fn mode(self, mode: u32) -> Self {
        Self {
            mode: mode & 0o7777,
            ..self
        }
    }

    /// Opens a file, in one round trip. Given an open file, it makes another handle on that.
    #[inline]
    pub fn open(self, path: impl AsPath) -> Result<File> {
        let path = path.as_path();
        let has = |flags| self.flags & flags != 0;
        let implied = [
            (O_WRONLY, has(O_APPEND)),
            (O_CREAT, has(O_EXCL) && !has(O_TMPFILE)),
            (O_STAT, !has(O_RDONLY | O_WRONLY | O_APPEND)),
            (O_REOPEN, path.subject == Subject::Handle),
            (O_NOFOLLOW, path.subject == Subject::Link),
        ];
        let implied: usize = implied
            .iter()
            .map(|&(flag, on)| flag * usize::from(on))
            .sum();
        let flags = self.flags | implied | self.mode as usize;
        Ok(File(path.start()?.open_at(path.bytes()?, flags)?))
    }
}
