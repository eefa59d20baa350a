//! Reading, writing, seeking and syncing.

use alloc::vec;
use alloc::vec::Vec;
use core::sync::atomic::Ordering::Relaxed;

use linux_raw_sys::general::*;

use super::place::Place;
use super::status::Status;
use super::{Description, LISTED, Object, table};
use crate::cpu::user::{Buffer, User};
use crate::errno::*;
use crate::signal;

/// The most that one vectored call moves. It goes through one copy, so that it stays atomic.
const MAX_GATHERED: usize = 64 << 20;
/// The most that one `sendfile` or `copy_file_range` moves.
const MAX_COPIED: usize = 1 << 20;
/// Wait before, write, and wait after.
const SYNC_RANGE_FLAGS: u32 = 0b111;

impl Description {
    /// Without an offset, reads at the description's own and moves it.
    #[inline]
    pub fn read(&self, into: Buffer, offset: Option<u64>) -> Result<usize> {
        match &self.object {
            Object::Stored(file, _) => into.read_from(file.fd(), offset),
            _ => self.read_unstored(into, offset),
        }
    }

    fn read_unstored(&self, into: Buffer, offset: Option<u64>) -> Result<usize> {
        self.check_offset(offset)?;
        require(self.can_read(), EBADF)?;
        match &self.object {
            Object::Device(device, _) => device.read(into),
            Object::Root(node, contents) => {
                require(!node.is_directory(), EISDIR)?;
                let from = offset.unwrap_or(self.position.load(Relaxed));
                let count = into.fill(contents.get(from as usize..).unwrap_or_default())?;
                if offset.is_none() {
                    self.position.store(from + count as u64, Relaxed);
                }
                Ok(count)
            }
            _ => signal::wait(|| into.read_from(self.stream(EBADF)?.fd(), None)),
        }
    }

    /// Without an offset, writes at the description's own and moves it.
    #[inline]
    pub fn write(&self, from: Buffer, offset: Option<u64>) -> Result<usize> {
        match &self.object {
            Object::Stored(file, _) => from.write_to(file.fd(), offset),
            _ => self.write_unstored(from, offset),
        }
    }

    fn write_unstored(&self, from: Buffer, offset: Option<u64>) -> Result<usize> {
        self.check_offset(offset)?;
        require(self.can_write(), EBADF)?;
        if let Object::Device(device, _) = self.object {
            return device.write(from.len);
        }
        let (stream, mut done) = (self.stream(EBADF)?, 0);
        // Only a signal that the program takes may cut a blocking write short.
        loop {
            match signal::raise_if_broken(signal::wait(|| {
                from.after(done).write_to(stream.fd(), None)
            })) {
                Ok(count) if count > 0 && done + count < from.len => done += count,
                Ok(count) => return Ok(done + count),
                Err(error) => return require(done > 0, error).map(|()| done),
            }
        }
    }

    fn check_offset(&self, offset: Option<u64>) -> Result {
        require(offset.is_none() || self.stream(ESPIPE).is_err(), ESPIPE)
    }

    pub fn seek(&self, offset: i64, whence: u32) -> Result<u64> {
        let size = match &self.object {
            Object::Stored(..) if whence == SEEK_CUR && self.flags() & LISTED != 0 => 0,
            Object::Stored(file, _) => {
                let position = file.fd().seek(offset, whence as usize)?;
                if whence == SEEK_SET {
                    // It may be a directory.
                    self.position.store(position, Relaxed);
                }
                return Ok(position);
            }
            Object::Stream(..) => return Err(ESPIPE),
            Object::Device(..) => return Ok(0),
            Object::Root(_, contents) => contents.len() as u64,
        };
        let position = match whence {
            SEEK_SET => 0u64.checked_add_signed(offset),
            SEEK_CUR => self.position.load(Relaxed).checked_add_signed(offset),
            SEEK_END => size.checked_add_signed(offset),
            SEEK_DATA | SEEK_HOLE if offset as u64 >= size => return Err(ENXIO),
            SEEK_DATA => Some(offset as u64),
            SEEK_HOLE => Some(size),
            _ => None,
        };
        position
            .filter(|&position| position <= i64::MAX as u64)
            .inspect(|&position| self.position.store(position, Relaxed))
            .ok_or(EINVAL)
    }
}

/// The offset of `pread` and its kin.
#[inline]
pub fn at(offset: i64) -> Result<Option<u64>> {
    offset.try_into().map(Some).or(Err(EINVAL))
}

/// The offset of `preadv2` and `pwritev2`. Every write is already as durable as their flags can ask.
pub fn at_or_current(offset: i64, flags: u32) -> Result<Option<u64>> {
    require(
        flags & !(RWF_HIPRI | RWF_DSYNC | RWF_SYNC | RWF_APPEND) == 0,
        EOPNOTSUPP,
    )?;
    if offset == -1 { Ok(None) } else { at(offset) }
}

#[inline]
pub fn read(fd: i32, start: User<u8>, len: usize, offset: Option<u64>) -> Result<usize> {
    table::get_any(fd)?.read(Buffer { start, len }, offset)
}

#[inline]
pub fn write(fd: i32, start: User<u8>, len: usize, offset: Option<u64>) -> Result<usize> {
    table::get_any(fd)?.write(Buffer { start, len }, offset)
}

pub fn readv(fd: i32, vector: User<Buffer>, count: usize, offset: Option<u64>) -> Result<usize> {
    let description = table::get(fd)?;
    Vector::read(vector, count)?.scatter(|bytes| {
        match Buffer::lend(bytes, |into| description.read(into, offset)) {
            Err(EISDIR) if bytes.is_empty() => Ok(0),
            count => count,
        }
    })
}

/// Of `flags`, it heeds `RWF_APPEND`.
pub fn writev(
    fd: i32,
    vector: User<Buffer>,
    count: usize,
    offset: Option<u64>,
    flags: u32,
) -> Result<usize> {
    let description = table::get(fd)?;
    Buffer::lend(
        &mut Vector::read(vector, count)?.gather()?,
        |from| match &description.object {
            Object::Stored(file, _) if flags & RWF_APPEND != 0 => from.append_to(file.fd(), offset),
            _ => description.write(from, offset),
        },
    )
}

/// The buffers of a vectored call.
pub struct Vector(pub Vec<Buffer>);

impl Vector {
    pub fn read(start: User<Buffer>, count: usize) -> Result<Self> {
        require(count <= UIO_MAXIOV as usize, EINVAL)?;
        let buffers = start.read_all(count)?;
        require(
            buffers
                .iter()
                .all(|buffer| buffer.len <= isize::MAX as usize),
            EINVAL,
        )
        .map(|()| Self(buffers))
    }

    fn room(&self) -> Vec<u8> {
        vec![
            0;
            self.0.iter().fold(0, |sum, buffer| MAX_GATHERED
                .min(buffer.len.saturating_add(sum)))
        ]
    }

    pub fn gather(&self) -> Result<Vec<u8>> {
        let mut bytes = self.room();
        let mut rest = &mut bytes[..];
        for buffer in &self.0 {
            let (part, after) = rest.split_at_mut(buffer.len.min(rest.len()));
            buffer.start.read_into(part)?;
            rest = after;
        }
        Ok(bytes)
    }

    /// Spreads what `read` gives over the buffers.
    pub fn scatter(&self, read: impl FnOnce(&mut [u8]) -> Result<usize>) -> Result<usize> {
        let mut bytes = self.room();
        let count = read(&mut bytes)?;
        self.0.iter().try_fold(0, |done, buffer| {
            Ok(done + buffer.fill(&bytes[done..count])?)
        })
    }
}

pub fn lseek(fd: i32, offset: i64, whence: u32) -> Result<u64> {
    table::get(fd)?.seek(offset, whence)
}

pub fn sendfile(target: i32, source: i32, offset: User<i64>, len: usize) -> Result<usize> {
    let (source, target) = (table::get(source)?, table::get(target)?);
    require(source.can_read() && target.can_write(), EBADF)?;
    require(
        target.mount().is_none() || target.status_flags()? & O_APPEND == 0,
        EINVAL,
    )?;
    match copy(&source, offset, &target, User::NULL, len) {
        Err(EISDIR) => require(len == 0, EINVAL).map(|()| 0),
        copied => copied,
    }
}

pub fn copy_file_range(
    source: i32,
    from: User<i64>,
    target: i32,
    to: User<i64>,
    len: usize,
    flags: u32,
) -> Result<usize> {
    let (source, target) = (table::get(source)?, table::get(target)?);
    require(flags == 0 && target.mount().is_some(), EINVAL)?;
    let [read, written] = [&source, &target].map(|file| Status::of(&Place::Open(file.clone())));
    let (read, written) = (read?, written?);
    let is_directory = |status: &Status| status.file.mode & S_IFMT == S_IFDIR;
    require(!is_directory(&read) && !is_directory(&written), EISDIR)?;
    require(source.can_read() && target.can_write(), EBADF)?;
    require(target.status_flags()? & O_APPEND == 0, EBADF)?;
    if read.is_same_file(&written) {
        let (from, to) = (start_of(&source, from)?, start_of(&target, to)?);
        let len = read.file.size.saturating_sub(from).min(len as u64);
        require(from.abs_diff(to) >= len, EINVAL)?;
    }
    copy(&source, from, &target, to, len)
}

fn given(offset: User<i64>) -> Result<Option<u64>> {
    offset.read_optional()?.map_or(Ok(None), at)
}

fn start_of(file: &Description, offset: User<i64>) -> Result<u64> {
    given(offset)?.map_or_else(|| file.seek(0, SEEK_CUR), Ok)
}

/// Each offset that is given is used and moved in place of the description's own.
fn copy(
    source: &Description,
    from: User<i64>,
    target: &Description,
    to: User<i64>,
    len: usize,
) -> Result<usize> {
    require(
        matches!(source.object, Object::Stored(..) | Object::Root(..)),
        EINVAL,
    )?;
    let start = start_of(source, from)?;
    let (mut bytes, destination) = (vec![0; len.min(MAX_COPIED)], given(to)?);
    let count = Buffer::lend(&mut bytes, |into| source.read(into, Some(start)))?;
    let count = Buffer::lend(&mut bytes[..count], |from| target.write(from, destination))?;
    let end = (start + count as u64) as i64;
    if from.is_null() {
        source.seek(end, SEEK_SET).map(drop)
    } else {
        from.write(&end)
    }?;
    to.write_optional(&((destination.unwrap_or(0) + count as u64) as i64))?;
    Ok(count)
}

/// A write is durable when it returns. This is for stores through mappings.
#[inline]
pub fn fsync(fd: i32) -> Result {
    match &table::get(fd)?.object {
        Object::Stored(file, _) => Ok(file.sync_all()?),
        Object::Root(..) => Ok(()),
        _ => Err(EINVAL),
    }
}

/// There is no page cache to steer, so this and the next two only check their arguments.
pub fn fadvise(fd: i32, _offset: i64, len: i64, advice: u32) -> Result {
    table::get(fd)?.check_offset(Some(0))?;
    require(len >= 0 && advice <= POSIX_FADV_NOREUSE, EINVAL)
}

pub fn sync_file_range(fd: i32, offset: i64, len: i64, flags: u32) -> Result {
    let description = table::get(fd)?;
    let is_range = offset >= 0 && len >= 0 && offset.checked_add(len).is_some();
    require(is_range && flags & !SYNC_RANGE_FLAGS == 0, EINVAL)?;
    description.check_offset(Some(0))
}

pub fn readahead(fd: i32) -> Result {
    let description = table::get(fd)?;
    require(description.can_read(), EBADF)?;
    let status = Status::of(&Place::Open(description))?;
    require(status.file.mode & S_IFMT == S_IFREG, EINVAL)
}
