//! Opening a file, and what is done through the handle: reading, writing and seeking.

use core::sync::atomic::Ordering::Relaxed;

use nova::{FileKind, Follow, NewFile, Node, OpenFlags};
use nova_protocol::{MOUNT_POINT, O_PROGRAM, O_TMPFILE, SEEK_DATA, SEEK_HOLE};
use runtime::error::{EBADF, EEXIST, EINVAL, ENAMETOOLONG, ENOTDIR, ENXIO, EOPNOTSUPP, ETXTBSY};
use runtime::flag::{
    F_GETFL, F_SETFL, O_ACCMODE, O_APPEND, O_CREAT, O_DIRECTORY, O_EXCL, O_FCNTL_MASK, O_NOFOLLOW,
    O_RDONLY, O_STAT, O_SYMLINK, O_TRUNC, O_WRONLY, SEEK_CUR, SEEK_END, SEEK_SET,
};

use super::convert::copy_what_fits;
use super::{Answer, Call};
use crate::failure::{Failure, Result, require};
use crate::receipts::Effect;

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
        #[cfg(feature = "sabotage")]
        crate::sabotage::obey(path)?;
        // An `O_STAT` handle skips the permission checks, so it must not read or write.
        let flags = if flags & O_STAT != 0 {
            flags & !O_ACCMODE
        } else {
            flags
        };
        let kept = flags & (O_ACCMODE | O_FCNTL_MASK | O_STAT | O_PROGRAM);
        let open = || self.find_or_create(path, flags);
        let handles = &self.service.handles;
        let number = handles.insert(self.receipt, self.pid, kept, open)?;
        if flags & O_PROGRAM != 0 {
            self.service.programs.add(handles.get(number)?);
        }
        Ok(Answer::Handle(number))
    }

    pub(super) fn close(self) -> Result<()> {
        let handle = self.handle()?;
        if handle.record.has_locked.load(Relaxed) != 0 {
            self.service.locks.release(self.service, handle.number);
        }
        if handle.has(O_PROGRAM) {
            self.service.programs.remove(handle);
        }
        self.service.handles.remove(self.receipt, handle);
        Ok(())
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
        if has(O_WRONLY | O_TRUNC) && !has(O_EXCL) && self.service.programs.any() {
            let follow = if has(O_NOFOLLOW) {
                Follow::No
            } else {
                Follow::Yes
            };
            let is_running = |node: Node| self.service.programs.contains(node.ino());
            require(
                !fs.lookup(&at, path, follow, who).is_ok_and(is_running),
                ETXTBSY,
            )?;
        }
        let node = fs.open(&at, path, wanted, mode, who)?;
        // There is no pipe, socket or device here behind such a name.
        let is_stored = matches!(node.kind(), FileKind::File | FileKind::Directory);
        require(is_stored || has(O_STAT), ENXIO)?;
        Ok(node)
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
        let Some(offset) = offset else {
            let (_turn, from) = handle.take_turn();
            let count = read(from)?;
            self.receipt
                .carry_out(count, Effect::Offset, handle, from + count);
            return Ok(count);
        };
        read(offset)
    }

    /// Without an offset, writes at the handle's own and moves it.
    #[inline]
    pub(super) fn write(self, offset: Option<u64>, bytes: &[u8]) -> Result<u64> {
        let (
            Self {
                fs, who, receipt, ..
            },
            handle,
        ) = (self, self.handle()?);
        let (node, count) = (handle.node_with(O_WRONLY, EBADF)?, bytes.len() as u64);
        let appends = handle.has(O_APPEND) && count != 0;
        let write_to_end = |offset: u64| -> Result<u64> {
            if appends {
                return Ok(fs.append(&node, bytes, who)?);
            }
            fs.write(&node, offset, bytes, who)?;
            Ok(offset + count)
        };
        if let Some(offset) = offset {
            receipt.plan(count, Effect::None, handle.number, 0);
            write_to_end(offset)?;
        } else {
            let (_turn, from) = handle.take_turn();
            let effect = if appends {
                Effect::OffsetToEnd
            } else {
                Effect::Offset
            };
            receipt.plan(count, effect, handle.number, from + count);
            let end = write_to_end(from)?;
            receipt.carry_out(count, effect, handle, end);
        }
        Ok(count)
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
        let (_turn, current) = handle.take_turn();
        let to = match whence {
            SEEK_SET => from(0),
            SEEK_CUR => from(current),
            SEEK_END => from(self.fs.stat(&node)?.size),
            SEEK_DATA => Ok(self.fs.seek_data(&node, inside()?)?),
            SEEK_HOLE => Ok(self.fs.seek_hole(&node, inside()?)?),
            _ => Err(Failure::Refused(EINVAL)),
        }?;
        self.receipt.carry_out(to, Effect::Offset, handle, to);
        Ok(to)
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
            F_GETFL => Ok(flags.load(Relaxed)),
            F_SETFL => {
                let kept = flags.load(Relaxed) as usize & !O_FCNTL_MASK;
                flags.store((kept | argument & O_FCNTL_MASK) as u64, Relaxed);
                Ok(0)
            }
            _ => Err(Failure::Refused(EINVAL)),
        }
    }
}
