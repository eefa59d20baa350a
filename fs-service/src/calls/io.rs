//! What is done through a handle: reading, writing and seeking.

use core::sync::atomic::Ordering::Relaxed;

use nova::FileKind;
use nova_protocol::{MOUNT_POINT, O_NOATIME, SEEK_DATA, SEEK_HOLE};
use runtime::error::{EBADF, EINVAL, ENAMETOOLONG, ENXIO};
use runtime::flag::{
    F_GETFL, F_SETFL, O_APPEND, O_FCNTL_MASK, O_RDONLY, O_STAT, O_WRONLY, SEEK_CUR, SEEK_END,
    SEEK_SET,
};

use super::Call;
use super::convert::copy_what_fits;
use crate::failure::{Failure, Result, require};
use crate::receipts::Effect;

/// Those that `F_SETFL` changes.
const SETTABLE_FLAGS: usize = O_FCNTL_MASK | O_NOATIME;

impl Call<'_> {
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
            Ok(match handle.has(O_NOATIME) {
                false => self.fs.read(&node, offset, into),
                true => self.fs.read_noatime(&node, offset, into),
            }? as u64)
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
    pub(super) fn write(self, offset: Option<u64>, flags: usize, bytes: &[u8]) -> Result<u64> {
        let (
            Self {
                fs, who, receipt, ..
            },
            handle,
        ) = (self, self.handle()?);
        let node = handle.node_with(O_WRONLY, EBADF)?;
        let appends = (flags & O_APPEND != 0 || handle.has(O_APPEND)) && !bytes.is_empty();
        let write = |from: u64, effect| {
            let plan = |count| receipt.plan(count, effect, handle.number, from.wrapping_add(count));
            let written = fs.write_some(&node, (!appends).then_some(from), bytes, who, plan);
            written.map(|written| (written.end - written.start, written.end))
        };
        let Some(offset) = offset else {
            let (_turn, from) = handle.take_turn();
            let effect = if appends {
                Effect::OffsetToEnd
            } else {
                Effect::Offset
            };
            let (count, end) = write(from, effect)?;
            receipt.carry_out(count, effect, handle, end);
            return Ok(count);
        };
        Ok(write(offset, Effect::None)?.0)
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
        let inside = || {
            // Holes tell of the contents, and such a handle takes no permission to open.
            require(!handle.has(O_STAT), EBADF)?;
            u64::try_from(offset).map_err(|_| Failure::Refused(ENXIO))
        };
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
        let handle = self.handle()?;
        let flags = &handle.record.flags;
        match command {
            F_GETFL => Ok(flags.load(Relaxed)),
            F_SETFL => {
                if argument & O_NOATIME != 0 && !handle.has(O_NOATIME) {
                    self.fs.check_owner(&handle.node()?, self.who)?;
                }
                let kept = flags.load(Relaxed) as usize & !SETTABLE_FLAGS;
                flags.store((kept | argument & SETTABLE_FLAGS) as u64, Relaxed);
                Ok(0)
            }
            _ => Err(Failure::Refused(EINVAL)),
        }
    }
}
