//! Open files, and whole-file helpers over them.

use alloc::{vec, vec::Vec};

use nova_protocol::{Allocation, Operation, SEEK_DATA, SEEK_HOLE};
use runtime::Fd;
use runtime::error::{EINVAL, EISDIR, ENODATA, ENXIO};
use runtime::flag::{CallFlags, SEEK_CUR, SEEK_END, SEEK_SET, StdFsCallKind};

use crate::request::Request;
use crate::{AsPath, Error, Metadata, OpenOptions, Result};

/// How much [`copy`] moves, and [`File::read_to_end`] asks for, in one call.
const CHUNK: usize = 256 << 10;

/// An open file or directory. The service keeps its offset, and dropping it closes it.
#[derive(Debug)]
pub struct File(pub(crate) Fd);

/// Where to move a file's offset.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SeekFrom {
    /// To this offset.
    Start(u64),
    /// By this much.
    Current(i64),
    /// To this far past the end.
    End(i64),
    /// To the first byte at or after this offset that is not in a hole; `ENXIO` if none is.
    Data(u64),
    /// To the first hole at or after this offset. The end of the file counts as one.
    Hole(u64),
}

impl File {
    /// Opens a file or a directory for reading.
    pub fn open(path: impl AsPath) -> Result<Self> {
        Self::options().read(true).open(path)
    }

    /// Opens a file for reading and writing, making it or emptying it.
    pub fn create(path: impl AsPath) -> Result<Self> {
        Self::options()
            .read(true)
            .write(true)
            .create(true)
            .truncate(true)
            .open(path)
    }

    /// Makes a file and opens it for reading and writing. Fails if the name exists.
    pub fn create_new(path: impl AsPath) -> Result<Self> {
        Self::options()
            .read(true)
            .write(true)
            .create_new(true)
            .open(path)
    }

    /// Options to fill in.
    #[inline]
    pub const fn options() -> OpenOptions {
        OpenOptions::new()
    }

    /// The descriptor, to hand to a child or to map.
    #[inline]
    pub fn fd(&self) -> &Fd {
        &self.0
    }

    /// Reads at the offset, and moves it on. Returns 0 at the end.
    pub fn read(&self, into: &mut [u8]) -> Result<usize> {
        Ok(self.0.read(into)?)
    }

    /// Reads at a given offset.
    pub fn read_at(&self, into: &mut [u8], offset: u64) -> Result<usize> {
        Ok(self.0.read_at(into, valid(offset)?)?)
    }

    /// Fills `into` from a given offset. Fails with `ENODATA` if the file ends first.
    pub fn read_exact_at(&self, into: &mut [u8], offset: u64) -> Result<()> {
        let mut filled = 0;
        while filled < into.len() {
            match self.read_at(&mut into[filled..], offset + filled as u64)? {
                0 => return Err(Error::new(ENODATA).because("the file ends too soon")),
                count => filled += count,
            }
        }
        Ok(())
    }

    /// Adds the rest of the file to `bytes`, and returns how much that was.
    pub fn read_to_end(&self, bytes: &mut Vec<u8>) -> Result<usize> {
        let start = bytes.len();
        loop {
            let filled = bytes.len();
            bytes.resize(filled + (filled - start).clamp(4096, CHUNK), 0);
            let count = self.read(&mut bytes[filled..]);
            bytes.truncate(filled + *count.as_ref().unwrap_or(&0));
            if count? == 0 {
                return Ok(filled - start);
            }
        }
    }

    /// Writes all of `bytes` at the offset, atomically, and moves the offset on. On a full device,
    /// an overwrite is atomic 1 MiB at a time.
    pub fn write_all(&self, bytes: &[u8]) -> Result<()> {
        Ok(self.0.write_all(bytes)?)
    }

    /// Writes all of `bytes` at a given offset, as [`write_all`](Self::write_all) does. As on
    /// Linux, a file opened to append ignores the offset.
    pub fn write_all_at(&self, bytes: &[u8], offset: u64) -> Result<()> {
        let mut written = 0;
        // A write is short only from a vast mapping, or on a full device.
        loop {
            written += self
                .0
                .write_at(&bytes[written..], valid(offset)? + written as u64)?;
            if written == bytes.len() {
                return Ok(());
            }
        }
    }

    /// Moves the offset, and returns where it is.
    pub fn seek(&self, to: SeekFrom) -> Result<u64> {
        let (whence, offset) = match to {
            SeekFrom::Start(offset) => (SEEK_SET, offset as i64),
            SeekFrom::Current(by) => (SEEK_CUR, by),
            SeekFrom::End(by) => (SEEK_END, by),
            SeekFrom::Data(offset) => (SEEK_DATA, offset as i64),
            SeekFrom::Hole(offset) => (SEEK_HOLE, offset as i64),
        };
        Ok(self.0.seek(offset, whence)?)
    }

    /// Cuts the file, or extends it with a hole.
    pub fn set_len(&self, size: u64) -> Result<()> {
        self.0.send(
            &[],
            CallFlags::STD_FS,
            &[StdFsCallKind::Ftruncate as u64, size],
        )?;
        Ok(())
    }

    /// Allocates, zeroes or frees a range, as `fallocate` does.
    pub fn allocate(&self, how: Allocation, offset: u64, length: u64) -> Result<()> {
        Request::new(Operation::Allocate, self.as_path())?
            .variant(how as u16)
            .arguments(offset, length)
            .run()
    }

    /// Makes stores to the file's mappings durable and protected. Writes already are.
    pub fn sync_all(&self) -> Result<()> {
        Ok(self.0.sync()?)
    }

    /// Does what [`sync_all`](Self::sync_all) does, for every file of its file system.
    pub fn sync_file_system(&self) -> Result<()> {
        Request::new(Operation::SyncAll, self.as_path())?.run()
    }

    /// The file's attributes.
    pub fn metadata(&self) -> Result<Metadata> {
        crate::metadata(self)
    }
}

impl From<Fd> for File {
    /// Takes a descriptor of the scheme's, such as one that a parent passed.
    fn from(fd: Fd) -> Self {
        Self(fd)
    }
}

impl From<File> for Fd {
    fn from(file: File) -> Self {
        file.0
    }
}

/// The greatest offset means "the handle's own" to the kernel, so none past `i64::MAX` may pass.
fn valid(offset: u64) -> Result<u64> {
    i64::try_from(offset)
        .map(|_| offset)
        .map_err(|_| Error::new(EINVAL))
}

/// The contents of a file.
pub fn read(path: impl AsPath) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?.read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// Makes or empties a file, then writes `contents` to it.
pub fn write(path: impl AsPath, contents: impl AsRef<[u8]>) -> Result<()> {
    File::options()
        .write(true)
        .create(true)
        .truncate(true)
        .open(path)?
        .write_all(contents.as_ref())
}

/// Copies a file's contents and holes over another file, and returns its size. A new file gets the
/// same permissions.
pub fn copy(from: impl AsPath, to: impl AsPath) -> Result<u64> {
    let source = File::open(from)?;
    let metadata = source.metadata()?;
    if metadata.is_dir() {
        return Err(Error::new(EISDIR));
    }
    let target = File::options()
        .write(true)
        .create(true)
        .mode(metadata.mode & 0o777)
        .open(to)?;
    if target.metadata()?.ino == metadata.ino {
        return Err(Error::new(EINVAL).because("the source and the target are the same file"));
    }
    target.set_len(0)?;
    let mut buffer = vec![0; CHUNK.min(metadata.size as usize)];
    let mut offset = 0;
    while offset < metadata.size {
        offset = match source.seek(SeekFrom::Data(offset)) {
            Err(error) if error.errno() == ENXIO => break,
            found => found?,
        };
        let length = buffer
            .len()
            .min((source.seek(SeekFrom::Hole(offset))? - offset) as usize);
        let count = source.read_at(&mut buffer[..length], offset)?;
        target.write_all_at(&buffer[..count], offset)?;
        offset += count as u64;
    }
    target.set_len(metadata.size)?;
    Ok(metadata.size)
}
