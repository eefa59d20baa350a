//! Opening a file, and what is done through the handle: reading, writing and seeking.

use core::sync::atomic::Ordering::Relaxed;

use nova::{FileKind, Follow, NewFile, Node, OpenFlags};
use nova_protocol::{MOUNT_POINT, O_TMPFILE, SEEK_DATA, SEEK_HOLE};
use runtime::error::{EBADF, EEXIST, EINVAL, ENAMETOOLONG, ENOTDIR, ENXIO, EOPNOTSUPP};
use runtime::flag::{
    F_GETFL, F_SETFL, O_ACCMODE, O_APPEND, O_CREAT, O_DIRECTORY, O_EXCL, O_FCNTL_MASK, O_NOFOLLOW,
    O_RDONLY, O_STAT, O_SYMLINK, O_TRUNC, O_WRONLY, SEEK_CUR, SEEK_END, SEEK_SET,
};

use super::convert::copy_what_fits;
use super::{Answer, Call};
use crate::failure::{Failure, Result, require};

const OPEN_FLAGS: [(usize, OpenFlags); 8] = [
    (O_RDONLY, OpenFlags::READ),
    (O_WRONLY, OpenFlags::WRITE),
    (O_CREAT, OpenFlags::CREATE),
    (O_EXCL, OpenFlags::EXCLUSIVE),
    (O_TRUNC, OpenFlags::TRUNCATE),
    (O_DIRECTORY, OpenFlags::DIRECTORY),
    (O_NOFOLLOW, OpenFlags::NO_FOLLOW),
    (O_TMPFILE, OpenFlags::TEMPORARY),
];

impl Call<'_> {
    pub(super) fn open(self, path: &[u8], flags: usize) -> Result<Answer> {
        // An `O_STAT` handle skips the permission checks, so it must not read or write.
        let flags = if flags & O_STAT != 0 {
            flags & !O_ACCMODE
        } else {
            flags
        };
        let kept = flags & (O_ACCMODE | O_FCNTL_MASK | O_STAT);
        let open = || self.find_or_create(path, flags);
        self.service
            .handles
            .insert(self.pid, kept, open)
            .map(Answer::Handle)
    }

    fn find_or_create(self, path: &[u8], flags: usize) -> Result<Node> {
        let (Self { fs, who, .. }, (at, path)) = (self, self.resolve(path)?);
        let (has, mode) = (|flag| flags & flag != 0, flags as u32 & 0o7777);
        if has(O_SYMLINK) {
            // Redox writes a new link's target afterwards, which could not be atomic.
            require(!has(O_CREAT | O_WRONLY), EOPNOTSUPP)?;
            let link = fs.lookup(&at, path, Follow::No, who)?;
            require(link.kind() == FileKind::Symlink, EINVAL)?;
            return Ok(link);
        }
        if has(O_STAT) && !has(O_CREAT | O_TRUNC | O_TMPFILE) {
            let follow = if has(O_NOFOLLOW) {
                Follow::No
            } else {
                Follow::Yes
            };
            let node = fs.lookup(&at, path, follow, who)?;
            require(
                !has(O_DIRECTORY) || node.kind() == FileKind::Directory,
                ENOTDIR,
            )?;
            return Ok(node);
        }
        let mut wanted: OpenFlags = OPEN_FLAGS
            .iter()
            .filter(|pair| has(pair.0))
            .map(|pair| pair.1)
            .collect();
        // This is how Redox spells `mkdir`.
        if has(O_CREAT) && has(O_DIRECTORY) {
            require(!has(O_WRONLY | O_TRUNC | O_TMPFILE), EINVAL)?;
            match fs.create(&at, path, NewFile::Directory, mode, who) {
                Err(error) if error.errno() == EEXIST && !has(O_EXCL) => {
                    wanted -= OpenFlags::CREATE
                }
                made => return Ok(made?),
            }
        }
        Ok(fs.open(&at, path, wanted, mode, who)?)
    }

    /// Without an offset, reads at the handle's own and moves it.
    #[inline]
    pub(super) fn read(self, offset: Option<u64>, into: &mut [u8]) -> Result<u64> {
        let handle = self.handle()?;
        let node = handle.node_with(O_RDONLY, EBADF)?;
        let mut read = |offset: u64| -> Result<u64> {
            if node.kind() == FileKind::Symlink {
                let target = self.fs.read_link(&node)?;
                return Ok(
                    copy_what_fits(target.get(offset as usize..).unwrap_or_default(), into) as u64,
                );
            }
            Ok(self.fs.read(&node, offset, into)? as u64)
        };
        match offset {
            Some(offset) => read(offset),
            None => handle
                .advance(|offset| Ok(offset + read(offset)?))
                .map(|(from, to)| to - from),
        }
    }

    /// Without an offset, writes at the handle's own and moves it.
    #[inline]
    pub(super) fn write(self, offset: Option<u64>, bytes: &[u8]) -> Result<u64> {
        let handle = self.handle()?;
        let node = handle.node_with(O_WRONLY, EBADF)?;
        let write_to_end = |offset: u64| -> Result<u64> {
            if handle.has(O_APPEND) && !bytes.is_empty() {
                return Ok(self.fs.append(&node, bytes, self.who)?);
            }
            self.fs.write(&node, offset, bytes, self.who)?;
            Ok(offset + bytes.len() as u64)
        };
        match offset {
            Some(offset) => _ = write_to_end(offset)?,
            None => _ = handle.advance(write_to_end)?,
        }
        Ok(bytes.len() as u64)
    }

    pub(super) fn seek(self, offset: i64, whence: usize) -> Result<u64> {
        let handle = self.handle()?;
        let node = handle.node()?;
        let from = |base: u64| {
            let sum = (base as i64)
                .checked_add(offset)
                .and_then(|sum| sum.try_into().ok());
            sum.ok_or(Failure::Refused(EINVAL))
        };
        let inside = || u64::try_from(offset).map_err(|_| Failure::Refused(ENXIO));
        let moved = handle.advance(|current| match whence {
            SEEK_SET => from(0),
            SEEK_CUR => from(current),
            SEEK_END => from(self.fs.stat(&node)?.size),
            SEEK_DATA => Ok(self.fs.seek_data(&node, inside()?)?),
            SEEK_HOLE => Ok(self.fs.seek_hole(&node, inside()?)?),
            _ => Err(Failure::Refused(EINVAL)),
        });
        Ok(moved?.1)
    }

    /// Only a directory has one path.
    pub(super) fn path(self, into: &mut [u8]) -> Result<u64> {
        let inner = self.fs.directory_path(&self.node()?)?;
        let path = [MOUNT_POINT, inner.strip_suffix(b"/").unwrap_or(&inner)].concat();
        require(path.len() <= into.len(), ENAMETOOLONG)?;
        Ok(copy_what_fits(&path, into) as u64)
    }

    pub(super) fn fcntl(self, command: usize, argument: usize) -> Result<u64> {
        let flags = &self.handle()?.record.flags;
        match command {
            F_GETFL => Ok(flags.load(Relaxed).into()),
            F_SETFL => {
                let kept = flags.load(Relaxed) as usize & !O_FCNTL_MASK;
                flags.store((kept | argument & O_FCNTL_MASK) as u32, Relaxed);
                Ok(0)
            }
            #[cfg(feature = "sabotage")]
            crate::hardware::sabotage::STRAY_STORE => {
                crate::hardware::sabotage::stray_store(argument);
                Ok(0)
            }
            _ => Err(Failure::Refused(EINVAL)),
        }
    }
}
