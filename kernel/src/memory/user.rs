//! The current program's memory, as system calls see it.
//!
//! A copy simply tries, and the trap handler makes it return early on a page fault. Only then does it
//! go page by page, resolving faults as the program's own access would. That may block.

use abi::capability::Rights;
use abi::error::EFAULT;
use abi::memory::USER_END;
use abi::{PAGE_SIZE, Plain, Result};
use core::ops::Range;

use super::frame::Frame;
use super::pieces;
use super::table::TOP_SPAN;
use crate::ensure;
use crate::task::{scheduler, thread};

/// Past a program's own memory come the windows of its schemes, which it may pass on as buffers.
pub const READABLE_END: usize = 255 * TOP_SPAN;

/// A range that a program named. It is not the kernel's, but it may not be mapped.
#[derive(Clone, Copy)]
pub struct UserSlice {
    address: usize,
    len: usize,
}

impl UserSlice {
    pub const EMPTY: Self = Self { address: 0, len: 0 };

    #[inline]
    pub fn new(address: usize, len: usize) -> Result<Self> {
        if len == 0 {
            return Ok(Self::EMPTY);
        }
        ensure(
            address < READABLE_END && len <= READABLE_END - address,
            EFAULT,
        )?;
        Ok(Self { address, len })
    }

    /// An array of `count` values of `T`.
    pub fn array<T>(address: usize, count: usize) -> Result<Self> {
        Self::new(address, count.saturating_mul(size_of::<T>()))
    }

    #[inline]
    pub fn len(self) -> usize {
        self.len
    }

    pub fn range(self) -> Range<usize> {
        self.address..self.address + self.len
    }

    /// As much of `len` bytes from `offset` as there is.
    #[inline]
    pub fn part(self, offset: usize, len: usize) -> Self {
        let offset = offset.min(self.len);
        Self {
            address: self.address + offset,
            len: len.min(self.len - offset),
        }
    }

    /// Element `index`, if this is an array of `T`.
    pub fn element<T: Plain>(self, index: usize) -> Result<T> {
        debug_assert!((index + 1) * size_of::<T>() <= self.len);
        read(self.address + index * size_of::<T>())
    }

    /// Copies all of it to the start of `buffer`.
    #[inline]
    pub fn read(self, buffer: &mut [u8]) -> Result<()> {
        // SAFETY: the slice has just been cut to the right length.
        unsafe { self.copy(buffer[..self.len].as_mut_ptr(), Rights::READ) }
    }

    /// Fills all of it from the start of `bytes`.
    #[inline]
    pub fn write(self, bytes: &[u8]) -> Result<()> {
        // SAFETY: the slice has just been cut to the right length, and is only read.
        unsafe { self.copy(bytes[..self.len].as_ptr().cast_mut(), Rights::WRITE) }
    }

    /// Copies all of it to `frame` at `offset` (with `READ`), or from there (with `WRITE`).
    #[inline]
    pub fn transfer(self, frame: &Frame, offset: usize, access: Rights) -> Result<()> {
        assert!(offset + self.len <= PAGE_SIZE);
        // SAFETY: the range is inside the frame.
        unsafe { self.copy(frame.as_ptr().add(offset), access) }
    }

    /// As [`read`](Self::read), for callers that hold a lock: it fails rather than resolve a fault.
    pub fn read_resident(self, buffer: &mut [u8]) -> bool {
        // SAFETY: the slice has just been cut to the right length.
        unsafe { self.try_copy(buffer[..self.len].as_mut_ptr(), Rights::READ) }
    }

    /// As [`read_resident`](Self::read_resident), into a frame.
    pub(super) fn read_resident_page(self, frame: &Frame) -> bool {
        assert!(self.len <= PAGE_SIZE);
        // SAFETY: the range is inside the frame.
        unsafe { self.try_copy(frame.as_ptr(), Rights::READ) }
    }

    /// # Safety
    ///
    /// `kernel` is valid for `self.len` bytes. `access` is what happens to the program's side.
    #[inline]
    unsafe fn try_copy(self, kernel: *mut u8, access: Rights) -> bool {
        let user = self.address as *mut u8;
        let (to, from) = if access == Rights::WRITE {
            (user, kernel)
        } else {
            (kernel, user)
        };
        // SAFETY: one side is the caller's, and a fault on the other makes the copy return null.
        self.len == 0 || unsafe { !bare::bare_copy(to, from, self.len).is_null() }
    }

    /// # Safety
    ///
    /// As for [`try_copy`](Self::try_copy).
    #[inline]
    unsafe fn copy(self, kernel: *mut u8, access: Rights) -> Result<()> {
        // SAFETY: the caller's contract is the same.
        unsafe {
            if self.try_copy(kernel, access) {
                Ok(())
            } else {
                self.copy_slowly(kernel, access)
            }
        }
    }

    /// # Safety
    ///
    /// As for [`try_copy`](Self::try_copy).
    #[cold]
    unsafe fn copy_slowly(self, kernel: *mut u8, access: Rights) -> Result<()> {
        for piece in pieces(self.range()) {
            let offset = piece.start - self.address;
            // SAFETY: the piece lies within what the caller vouches for.
            while !unsafe {
                self.part(offset, piece.len())
                    .try_copy(kernel.add(offset), access)
            } {
                scheduler::breathe();
                thread::current().process.space.fault(piece.start, access)?;
            }
        }
        Ok(())
    }
}

#[inline]
pub fn read<T: Plain>(address: usize) -> Result<T> {
    let mut value = T::zeroed();
    UserSlice::new(address, size_of::<T>())?.read(value.as_bytes_mut())?;
    Ok(value)
}

/// Stores `value`, and gives the result of a call that returns nothing else.
pub fn write<T: Plain>(address: usize, value: &T) -> Result<usize> {
    UserSlice::new(address, size_of::<T>())?
        .write(value.as_bytes())
        .map(|()| 0)
}

/// Checks an address that the CPU will load into a register of the program's.
pub fn address(address: usize) -> Result<usize> {
    ensure(address < USER_END, EFAULT).map(|()| address)
}
