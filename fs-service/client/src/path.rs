//! The ways to name a file: by path, by path from an open directory, or by handle.

use nova_protocol::{MAX_PATH, Subject};
use runtime::error::{ENAMETOOLONG, ENOENT};

use crate::current::Start;
use crate::{Error, File, Result};

/// A file's name, and where the search for it starts.
#[derive(Clone, Copy, Debug)]
pub struct Path<'a> {
    /// Without one, the search starts at the current directory.
    start: Option<&'a File>,
    bytes: &'a [u8],
    pub(crate) subject: Subject,
}

/// Anything that names a file: a string, bytes, a [`Path`] or an open [`File`].
pub trait AsPath {
    /// The name.
    fn as_path(&self) -> Path<'_>;
}

impl<T: AsRef<[u8]> + ?Sized> AsPath for T {
    #[inline]
    fn as_path(&self) -> Path<'_> {
        Path {
            start: None,
            bytes: self.as_ref(),
            subject: Subject::Path,
        }
    }
}

impl AsPath for Path<'_> {
    #[inline]
    fn as_path(&self) -> Path<'_> {
        *self
    }
}

impl AsPath for &File {
    #[inline]
    fn as_path(&self) -> Path<'_> {
        Path::of(self)
    }
}

impl File {
    /// A path that starts at this directory, as in the `*at` calls of POSIX.
    #[inline]
    pub fn at<'a>(&'a self, path: &'a (impl AsRef<[u8]> + ?Sized)) -> Path<'a> {
        Path {
            start: Some(self),
            ..path.as_path()
        }
    }
}

/// The same path, naming a symlink itself if it ends at one.
pub fn no_follow(path: &(impl AsPath + ?Sized)) -> Path<'_> {
    path.as_path().no_follow()
}

impl<'a> Path<'a> {
    #[inline]
    pub(crate) fn of(file: &'a File) -> Self {
        Self {
            start: Some(file),
            bytes: b".",
            subject: Subject::Handle,
        }
    }

    /// The same path, naming a symlink itself if it ends at one.
    #[inline]
    pub fn no_follow(self) -> Self {
        match self.subject {
            Subject::Path => Self {
                subject: Subject::Link,
                ..self
            },
            _ => self,
        }
    }

    /// The handle to send the request to.
    #[inline]
    pub(crate) fn start(&self) -> Result<Start<'a>> {
        self.start
            .map_or_else(Start::current, |file| Ok(Start::Given(file)))
    }

    /// The path itself, unless no file could have it.
    #[inline]
    pub(crate) fn bytes(&self) -> Result<&'a [u8]> {
        match self.bytes.len() {
            0 => Err(Error::new(ENOENT)),
            1..=MAX_PATH => Ok(self.bytes),
            _ => Err(Error::new(ENAMETOOLONG)),
        }
    }

    /// The path cut to its first `length` bytes.
    pub(crate) fn prefix(self, length: usize) -> Self {
        Self {
            bytes: &self.bytes[..length],
            ..self
        }
    }
}
