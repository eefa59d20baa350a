//! An owned descriptor, and the Redox calls on one.

use abi::error::EIO;
use abi::flag::{CallFlags, O_FCNTL_MASK};
use abi::number::*;
use abi::{Error, MAX_PATH, NO_FD, Result};
use alloc::vec::Vec;

use crate::raw::{command, syscall};

/// In place of `RwFlags`: as the file was opened.
const AS_OPENED: usize = usize::MAX;

/// A file, capability, process or scheme socket. Dropping it closes it.
#[derive(Debug, PartialEq, Eq)]
pub struct Fd(usize);

impl Fd {
    /// Takes ownership of descriptor `number`.
    pub const fn from_raw(number: usize) -> Self {
        Self(number)
    }

    /// The descriptor's number.
    #[inline]
    pub const fn raw(&self) -> usize {
        self.0
    }

    /// Gives up ownership, leaving the descriptor open.
    pub fn into_raw(self) -> usize {
        core::mem::ManuallyDrop::new(self).0
    }

    /// Another descriptor for whatever descriptor `number` refers to.
    pub fn duplicate_raw(number: usize) -> Result<Self> {
        command(SYS_DUP_INTO, [number, 0, 0, NO_FD]).map(Self)
    }

    /// Another descriptor for the same open file.
    pub fn try_clone(&self) -> Result<Self> {
        Self::duplicate_raw(self.0)
    }

    /// Asks the scheme for a new handle, described by `request`, which is not empty.
    pub fn dup(&self, request: &[u8]) -> Result<Self> {
        command(
            SYS_DUP_INTO,
            [self.0, request.as_ptr() as usize, request.len(), NO_FD],
        )
        .map(Self)
    }

    /// Opens `path` relative to this handle. The mode rides in the low 12 bits of `flags`.
    #[inline]
    pub fn open_at(&self, path: &[u8], flags: usize) -> Result<Self> {
        // The length shares its word with flags; any length past the limit is refused alike.
        let len = path.len().min(MAX_PATH + 1) | flags & O_FCNTL_MASK;
        command(
            SYS_OPENAT_INTO2,
            [self.0, path.as_ptr() as usize, len, flags, NO_FD],
        )
        .map(Self)
    }

    /// Reads at the current offset.
    #[inline]
    pub fn read(&self, buffer: &mut [u8]) -> Result<usize> {
        // SAFETY: the call writes only to `buffer`.
        unsafe {
            syscall(
                SYS_READ,
                [self.0, buffer.as_mut_ptr() as usize, buffer.len()],
            )
        }
    }

    /// Reads at `offset`.
    #[inline]
    pub fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result<usize> {
        let address = buffer.as_mut_ptr() as usize;
        // SAFETY: the call writes only to `buffer`.
        unsafe {
            syscall(
                SYS_READ2,
                [self.0, address, buffer.len(), offset as usize, AS_OPENED],
            )
        }
    }

    /// Writes at the current offset.
    #[inline]
    pub fn write(&self, bytes: &[u8]) -> Result<usize> {
        command(SYS_WRITE, [self.0, bytes.as_ptr() as usize, bytes.len()])
    }

    /// Writes at `offset`.
    #[inline]
    pub fn write_at(&self, bytes: &[u8], offset: u64) -> Result<usize> {
        let address = bytes.as_ptr() as usize;
        command(
            SYS_WRITE2,
            [self.0, address, bytes.len(), offset as usize, AS_OPENED],
        )
    }

    /// Writes until all of `bytes` are taken.
    pub fn write_all(&self, mut bytes: &[u8]) -> Result<()> {
        while !bytes.is_empty() {
            match self.write(bytes)? {
                0 => return Err(Error::new(EIO)),
                written => bytes = &bytes[written..],
            }
        }
        Ok(())
    }

    /// Moves the offset, and returns the new one.
    pub fn seek(&self, offset: i64, whence: usize) -> Result<u64> {
        command(SYS_LSEEK, [self.0, offset as usize, whence]).map(|offset| offset as u64)
    }

    /// Makes the file durable.
    #[inline]
    pub fn sync(&self) -> Result<()> {
        command(SYS_FSYNC, [self.0]).map(drop)
    }

    /// Changes the file's owner.
    pub fn chown(&self, uid: u32, gid: u32) -> Result<()> {
        command(SYS_FCHOWN, [self.0, uid as usize, gid as usize]).map(drop)
    }

    /// Sends an `F_` command.
    pub fn fcntl(&self, operation: usize, argument: usize) -> Result<usize> {
        command(SYS_FCNTL, [self.0, operation, argument])
    }

    /// Fills `buffer` with the file's path, and returns its length.
    pub fn path(&self, buffer: &mut [u8]) -> Result<usize> {
        // SAFETY: the call writes only to `buffer`.
        unsafe {
            syscall(
                SYS_FPATH,
                [self.0, buffer.as_mut_ptr() as usize, buffer.len()],
            )
        }
    }

    /// Sends a general request with up to three words. `flags` has `WRITE` if the scheme is to see
    /// the payload, `READ` if it is to fill it, and `STD_FS` for a standard file system call.
    #[inline]
    pub fn call(&self, payload: &mut [u8], flags: CallFlags, words: &[u64]) -> Result<usize> {
        // SAFETY: the payload may be written.
        unsafe { call(self.0, payload, flags, words) }
    }

    /// As [`call`](Self::call), with a payload that only travels to the scheme.
    #[inline]
    pub fn send(&self, payload: &[u8], flags: CallFlags, words: &[u64]) -> Result<usize> {
        // SAFETY: without `READ`, the payload is not written.
        unsafe {
            call(
                self.0,
                payload,
                (flags - CallFlags::READ) | CallFlags::WRITE,
                words,
            )
        }
    }

    /// As [`send`](Self::send), naming a second handle of the same scheme in place of the last word.
    #[inline]
    pub fn send_with(
        &self,
        other: &Fd,
        payload: &[u8],
        flags: CallFlags,
        words: &[u64],
    ) -> Result<usize> {
        let fds = [self.0, other.0];
        let flags = (flags - CallFlags::READ) | CallFlags::WRITE | CallFlags::MULTIPLE_FDS2;
        // SAFETY: without `READ`, the payload is not written.
        unsafe { call(fds.as_ptr() as usize | fds.len(), payload, flags, words) }
    }

    /// As [`call`](Self::call), naming a second handle of the same scheme in place of the last word.
    #[inline]
    pub fn call_with(
        &self,
        other: &Fd,
        payload: &mut [u8],
        flags: CallFlags,
        words: &[u64],
    ) -> Result<usize> {
        let (fds, flags) = ([self.0, other.0], flags | CallFlags::MULTIPLE_FDS2);
        // SAFETY: the payload may be written.
        unsafe { call(fds.as_ptr() as usize | fds.len(), payload, flags, words) }
    }

    /// Sends copies of `fds` to the scheme, with one word.
    pub fn send_fds(&self, fds: &[&Fd], word: u64) -> Result<usize> {
        let numbers: Vec<u8> = fds.iter().flat_map(|fd| fd.0.to_ne_bytes()).collect();
        self.send(&numbers, CallFlags::FD | CallFlags::FD_CLONE, &[word])
    }

    /// Asks the scheme for up to `count` descriptors, with up to two words.
    pub fn receive_fds(&self, count: usize, words: &[u64]) -> Result<Vec<Fd>> {
        let mut slots = NO_FD.to_ne_bytes().repeat(count);
        let received = self.call(&mut slots, CallFlags::FD | CallFlags::READ, words)?;
        let numbers = slots.as_chunks().0.iter().take(received);
        Ok(numbers
            .map(|&number| Self(usize::from_ne_bytes(number)))
            .collect())
    }
}

/// # Safety
///
/// With `CallFlags::READ`, the payload may be written.
#[inline]
unsafe fn call(
    target: usize,
    payload: *const [u8],
    flags: CallFlags,
    words: &[u64],
) -> Result<usize> {
    let flags = flags.bits() | words.len().min(0xff);
    let address = payload.cast::<u8>() as usize;
    // SAFETY: the call writes at most to the payload.
    unsafe {
        syscall(
            SYS_CALL,
            [
                target,
                address,
                payload.len(),
                flags,
                words.as_ptr() as usize,
            ],
        )
    }
}

impl Drop for Fd {
    #[inline]
    fn drop(&mut self) {
        let _ = command(SYS_CLOSE, [self.0]);
    }
}
