//! Listing directories.

use alloc::{vec, vec::Vec};

use runtime::abi::dirent::{DirentHeader, DirentIter};
use runtime::error::{ENOENT, EPROTO};
use runtime::flag::{CallFlags, StdFsCallKind};

use crate::{AsPath, Error, File, FileType, Result};

/// How many bytes of entries one round trip brings.
const BATCH: usize = 16 << 10;

/// One name in a directory.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct DirEntry {
    /// The name: any bytes but `/` and NUL.
    pub name: Vec<u8>,
    /// The inode number.
    pub ino: u64,
    /// The file's type.
    pub file_type: FileType,
    /// For [`ReadDir::seek`], to continue after this name however the directory has changed.
    pub cookie: u64,
}

/// The names in a directory, without `.` and `..`. Each that stays there throughout comes once.
#[derive(Debug)]
pub struct ReadDir {
    directory: File,
    batch: Vec<u8>,
    unread: core::ops::Range<usize>,
    /// Where the next batch starts, or nothing after an error.
    cookie: Option<u64>,
}

/// Lists a directory.
pub fn read_dir(path: impl AsPath) -> Result<ReadDir> {
    let directory = File::options().read(true).directory(true).open(path)?;
    Ok(ReadDir {
        directory,
        batch: vec![0; BATCH],
        unread: 0..0,
        cookie: Some(0),
    })
}

impl ReadDir {
    /// The open directory, for paths that start at it.
    pub fn directory(&self) -> &File {
        &self.directory
    }

    /// Continues after the entry with this cookie. Zero starts again.
    pub fn seek(&mut self, cookie: u64) {
        self.unread = 0..0;
        self.cookie = Some(cookie);
    }

    fn next_with_dots(&mut self) -> Result<Option<DirEntry>> {
        let Some(cookie) = self.cookie.take() else {
            return Ok(None);
        };
        if self.unread.is_empty() {
            let words = [
                StdFsCallKind::Getdents as u64,
                cookie,
                size_of::<DirentHeader>() as u64,
            ];
            let flags = CallFlags::STD_FS | CallFlags::READ;
            self.unread = match self.directory.0.call(&mut self.batch, flags, &words) {
                // A removed directory is an empty one, as for `readdir`.
                Err(error) if error.errno == ENOENT => 0..0,
                filled => 0..filled?,
            };
        }
        let Some(record) = DirentIter::new(&self.batch[self.unread.clone()]).next() else {
            return Ok(None);
        };
        let (header, padded) = record.map_err(|_| Error::new(EPROTO))?;
        self.unread.start += usize::from(header.record_len);
        self.cookie = Some(header.next_opaque_id);
        Ok(Some(DirEntry {
            name: padded
                .iter()
                .copied()
                .take_while(|&byte| byte != 0)
                .collect(),
            ino: header.inode,
            file_type: FileType::from_number(header.kind.into()),
            cookie: header.next_opaque_id,
        }))
    }
}

impl Iterator for ReadDir {
    type Item = Result<DirEntry>;

    fn next(&mut self) -> Option<Self::Item> {
        core::iter::from_fn(|| self.next_with_dots().transpose()).find(|entry| {
            !entry
                .as_ref()
                .is_ok_and(|entry| matches!(&*entry.name, b"." | b".."))
        })
    }
}
