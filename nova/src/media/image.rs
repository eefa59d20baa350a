//! An image file on the host, locked and mapped.
//!
//! A store to a hole in a mapped file raises SIGBUS if the disk is full. So each 2 MiB chunk gets
//! its disk space by `fallocate` before it is first stored to, where failure is a plain error.

#![allow(unsafe_code)]

use core::ptr::NonNull;
use core::sync::atomic::{AtomicBool, Ordering};
use std::boxed::Box;
use std::fs::{File, OpenOptions, TryLockError};
use std::io::{self, Seek};
use std::os::unix::fs::{FileExt, FileTypeExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use rustix::fs::{FallocateFlags, OFlags};
use rustix::io::Errno;
use rustix::mm::{self, MapFlags, ProtFlags};

use super::{Media, Memory, Poisoned, handover};
use crate::checksum::PageDigest;
use crate::limits::{MAX_IMAGE_SIZE, MIN_IMAGE_SIZE};
use crate::{Error, Result};

const CHUNK: u64 = 2 << 20;

/// [`Media`] in a file. One process at a time may have it open for writing.
pub struct Image {
    file: File,
    base: NonNull<u8>,
    memory: Memory,
    backing: Backing,
    /// For each chunk, whether it is safe to touch through the mapping.
    provisioned: Box<[AtomicBool]>,
    /// Set when a store found no room. Later stores are dropped, as if the power had gone, so the
    /// image stays consistent.
    failure: OnceLock<Error>,
}

// SAFETY: `base` is only used to unmap, by the owner.
unsafe impl Send for Image {}
// SAFETY: as above.
unsafe impl Sync for Image {}

#[derive(Clone, Copy, PartialEq)]
enum Backing {
    /// Real persistent memory, mapped with `MAP_SYNC`: a fence is enough.
    Dax,
    /// The host's page cache, which `sync` writes out.
    PageCache,
    /// A private copy: stores never reach the file.
    Private,
}

/// Why an image file could not be made or opened.
#[derive(Debug, thiserror::Error)]
#[error("{path:?}: {cause}")]
#[non_exhaustive]
pub struct ImageError {
    /// The file.
    pub path: PathBuf,
    /// What went wrong. An image in use has the kind [`io::ErrorKind::ResourceBusy`].
    pub cause: io::Error,
}

impl From<ImageError> for io::Error {
    fn from(error: ImageError) -> Self {
        Self::new(error.cause.kind(), error)
    }
}

impl Image {
    /// Makes a file, not yet formatted, of `size` bytes rounded up to 2 MiB. It fails if `path`
    /// exists, and leaves nothing behind. A `sparse` file takes disk space only as it fills.
    pub fn create(path: impl AsRef<Path>, size: u64, sparse: bool) -> Result<Self, ImageError> {
        let path = path.as_ref();
        let create = || {
            if !(MIN_IMAGE_SIZE..=MAX_IMAGE_SIZE).contains(&size) {
                return Err(Error::ImageSize(size).into());
            }
            let file = File::create_new(path)?;
            Self::fill(file, size.next_multiple_of(CHUNK), sparse).inspect_err(|_| {
                // The first error is the one to report.
                let _ = std::fs::remove_file(path);
            })
        };
        create().map_err(|cause| ImageError {
            path: path.into(),
            cause,
        })
    }

    /// Opens a file for writing, whatever it holds.
    pub fn open(path: impl AsRef<Path>) -> Result<Self, ImageError> {
        Self::open_existing(path.as_ref(), true)
    }

    /// Opens a file that must not change. Recovery and repairs then happen in DRAM.
    pub fn open_read_only(path: impl AsRef<Path>) -> Result<Self, ImageError> {
        Self::open_existing(path.as_ref(), false)
    }

    /// The open file. The lock lasts as long as any descriptor that is copied from it.
    pub fn file(&self) -> &File {
        &self.file
    }

    fn fill(file: File, size: u64, sparse: bool) -> io::Result<Self> {
        file.set_len(size)?;
        let image = Self::lock_and_map(file, true)?;
        if !sparse {
            image.provision(0, size)?;
        }
        Ok(image)
    }

    fn open_existing(path: &Path, writable: bool) -> Result<Self, ImageError> {
        // Without NONBLOCK, opening a FIFO by mistake would hang.
        let no_wait = OFlags::NONBLOCK.bits() as i32;
        let file = OpenOptions::new()
            .read(true)
            .write(writable)
            .custom_flags(no_wait)
            .open(path);
        file.and_then(|file| Self::lock_and_map(file, writable))
            .map_err(|cause| ImageError {
                path: path.into(),
                cause,
            })
    }

    fn lock_and_map(mut file: File, writable: bool) -> io::Result<Self> {
        let kind = file.metadata()?.file_type();
        if !kind.is_file() && !kind.is_block_device() {
            return Err(io::Error::new(
                io::ErrorKind::InvalidInput,
                "not a regular file",
            ));
        }
        let lock = || match writable {
            true => file.try_lock(),
            false => file.try_lock_shared(),
        };
        let locked = lock().or_else(|_| {
            handover::wait_for_leavers(file.metadata().map_err(TryLockError::Error)?);
            lock()
        });
        locked.map_err(|error| match error {
            TryLockError::Error(error) => error,
            TryLockError::WouldBlock => io::Error::new(
                io::ErrorKind::ResourceBusy,
                "the image is in use by another process",
            ),
        })?;
        let size = file.seek(io::SeekFrom::End(0))?.min(MAX_IMAGE_SIZE);
        let map = |flags| {
            let access = ProtFlags::READ | ProtFlags::WRITE;
            // SAFETY: a new mapping, at an address that the kernel picks.
            unsafe {
                mm::mmap(
                    core::ptr::null_mut(),
                    mapped_length(size),
                    access,
                    flags,
                    &file,
                    0,
                )
            }
        };
        let (base, backing) =
            match writable.then(|| map(MapFlags::SHARED_VALIDATE | MapFlags::SYNC)) {
                Some(Ok(base)) => (base, Backing::Dax),
                Some(Err(_)) => (map(MapFlags::SHARED)?, Backing::PageCache),
                None => (
                    map(MapFlags::PRIVATE | MapFlags::NORESERVE)?,
                    Backing::Private,
                ),
            };
        let base = NonNull::new(base.cast()).ok_or(io::ErrorKind::OutOfMemory)?;
        // SAFETY: the mapping lasts until `drop`, and only `memory` touches it.
        let memory = unsafe { Memory::new(base, size) };
        let provisioned = (0..size.div_ceil(CHUNK))
            .map(|_| kind.is_block_device().into())
            .collect();
        Ok(Self {
            file,
            base,
            memory,
            backing,
            provisioned,
            failure: OnceLock::new(),
        })
    }

    #[inline]
    fn is_provisioned(&self, offset: u64, length: u64) -> bool {
        let chunks = (offset / CHUNK) as usize..(offset + length).div_ceil(CHUNK) as usize;
        self.provisioned[chunks]
            .iter()
            .all(|chunk| chunk.load(Ordering::Acquire))
    }

    #[cold]
    fn provision_chunks(&self, offset: u64, length: u64) -> Result<()> {
        let chunks = offset / CHUNK..(offset + length).div_ceil(CHUNK);
        let (start, end) = (chunks.start * CHUNK, self.size().min(chunks.end * CHUNK));
        if self.backing != Backing::Private {
            let allocate =
                || rustix::fs::fallocate(&self.file, FallocateFlags::empty(), start, end - start);
            match rustix::io::retry_on_intr(allocate) {
                // Where space cannot be set aside there is nothing more to try.
                Ok(()) | Err(Errno::OPNOTSUPP) => {}
                Err(errno) => return Err(backing_error(errno)),
            }
        }
        chunks.for_each(|chunk| self.provisioned[chunk as usize].store(true, Ordering::Release));
        Ok(())
    }

    /// Whether a store may go ahead.
    #[inline]
    fn admits(&self, offset: u64, length: usize) -> bool {
        let room = self.provision(offset, length as u64);
        room.map_err(|error| self.failure.get_or_init(|| error))
            .is_ok()
    }
}

/// An empty file cannot be mapped at its own length.
fn mapped_length(size: u64) -> usize {
    size.max(1) as usize
}

fn backing_error(errno: Errno) -> Error {
    match errno {
        Errno::NOSPC | Errno::DQUOT => Error::BackingFull,
        _ => Error::BackingFailed(errno.raw_os_error()),
    }
}

impl Media for Image {
    fn size(&self) -> u64 {
        self.memory.size()
    }

    fn load(&self, offset: u64, into: &mut [u8]) -> Result<(), Poisoned> {
        if self.is_provisioned(offset, into.len() as u64) {
            return self.memory.load(offset, into);
        }
        // On tmpfs even a load from a hole takes space, so these bytes come by `pread`.
        let mut done = 0;
        while done < into.len() {
            let at = offset + done as u64;
            let length = (into.len() - done).min((CHUNK - at % CHUNK) as usize);
            let part = &mut into[done..done + length];
            match self.is_provisioned(at, 1) {
                true => self.memory.load(at, part)?,
                false => self.file.read_exact_at(part, at).map_err(|_| Poisoned)?,
            }
            done += length;
        }
        Ok(())
    }

    fn store(&self, offset: u64, bytes: &[u8]) {
        if self.admits(offset, bytes.len()) {
            self.memory.store(offset, bytes);
        }
    }

    fn stream(&self, offset: u64, bytes: &[u8]) {
        if self.admits(offset, bytes.len()) {
            self.memory.stream(offset, bytes);
        }
    }

    fn flush(&self, offset: u64, length: u64) {
        if self.admits(offset, length as usize) {
            self.memory.flush(offset, length);
        }
    }

    fn fence(&self) {
        self.memory.fence();
    }

    fn stream_digested(&self, offset: u64, page: &[u8; 4096]) -> PageDigest {
        match self.admits(offset, page.len()) {
            true => self.memory.stream_digested(offset, page),
            false => PageDigest::of(page),
        }
    }

    #[inline]
    fn provision(&self, offset: u64, length: u64) -> Result<()> {
        match self.failure.get() {
            Some(&error) => Err(error),
            None if self.is_provisioned(offset, length) => Ok(()),
            None => self.provision_chunks(offset, length),
        }
    }

    fn sync(&self) -> Result<()> {
        if self.backing == Backing::PageCache {
            rustix::fs::fdatasync(&self.file).map_err(backing_error)?;
        }
        self.failure.get().map_or(Ok(()), |&error| Err(error))
    }
}

impl Drop for Image {
    fn drop(&mut self) {
        // SAFETY: this is the mapping that `lock_and_map` made, and nothing uses it any more.
        let _ = unsafe { mm::munmap(self.base.as_ptr().cast(), mapped_length(self.size())) };
    }
}
