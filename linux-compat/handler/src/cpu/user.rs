//! The program's memory. Its pointers arrive as [`User`] and [`Buffer`], and the only ways through
//! them are copies that fail with `EFAULT`.

use alloc::vec;
use alloc::vec::Vec;
use core::marker::PhantomData;
use core::mem::MaybeUninit;
use core::ops::Range;

use linux_raw_sys::general::*;
use runtime::Fd;
use runtime::abi::number::{SYS_READ, SYS_READ2, SYS_WRITE, SYS_WRITE2};
use runtime::flag::RwFlags;
use runtime::raw::syscall;

use crate::errno::*;

/// The room for a path, with its NUL.
const PATH_ROOM: usize = PATH_MAX as usize;
/// How far `copy_string` may write past its limit.
const OVERRUN: usize = 16;
/// In place of Redox's flags for one read or write: as the file was opened.
const AS_OPENED: usize = usize::MAX;

unsafe extern "C" {
    fn copy_string(to: *mut u8, from: usize, limit: usize) -> usize;
    fn store_word(to: usize, value: u32) -> bool;
    fn write_back_pages(start: usize, end: usize) -> bool;
}

/// A type that can be copied to and from the program.
///
/// # Safety
///
/// Every bit pattern is a value of it.
pub unsafe trait Data: Copy {
    #[inline]
    fn zeroed() -> Self {
        // SAFETY: every bit pattern is a value.
        unsafe { core::mem::zeroed() }
    }
}

/// Implements [`Data`] for types that are made of integers and raw pointers alone.
macro_rules! data {
    ($($type:ty),*) => {$(
        #[allow(unsafe_code, reason = "each use of the macro vouches for its types")]
        // SAFETY: it holds only integers and raw pointers.
        unsafe impl $crate::cpu::user::Data for $type {}
    )*};
}
pub(crate) use data;

data!(u8, u16, i32, u32, i64, u64, usize, Buffer, super::Vectors);
data!(stat, statx, statfs, flock, pollfd, rusage);
// SAFETY: an array holds only its elements.
unsafe impl<T: Data, const N: usize> Data for [T; N] {}
// SAFETY: it holds only an integer.
unsafe impl<T> Data for User<T> {}

/// # Safety
///
/// Whichever end is the handler's is valid for `len` bytes.
#[inline]
unsafe fn copy(to: *mut u8, from: *const u8, len: usize) -> Result {
    // SAFETY: a fault at the program's end makes the copy return null.
    require(
        len == 0 || !unsafe { bare::bare_copy(to, from, len) }.is_null(),
        EFAULT,
    )
}

/// Writes one or more whole pages back from the CPUs' caches, and waits until that is done.
pub fn write_back(pages: &Range<usize>) -> Result {
    // SAFETY: it changes no memory, and a fault makes it return false.
    require(unsafe { write_back_pages(pages.start, pages.end) }, EFAULT)
}

/// The address of a `T` in the program.
#[repr(transparent)]
pub struct User<T>(usize, PhantomData<fn() -> T>);

/// The address of a string that ends in NUL.
pub type Text = User<u8>;

impl<T> Clone for User<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for User<T> {}

impl<T> User<T> {
    pub const NULL: Self = Self::at(0);

    pub const fn at(address: usize) -> Self {
        Self(address, PhantomData)
    }

    pub fn address(self) -> usize {
        self.0
    }

    pub fn is_null(self) -> bool {
        self.0 == 0
    }

    /// Element `index` of an array that starts here.
    pub fn element(self, index: usize) -> Self {
        Self::at(self.0.wrapping_add(index.wrapping_mul(size_of::<T>())))
    }
}

impl<T: Data> User<T> {
    #[inline]
    pub fn read(self) -> Result<T> {
        let mut value = MaybeUninit::<T>::uninit();
        // SAFETY: a copy that succeeds fills the value, and any bytes make one.
        unsafe {
            copy(value.as_mut_ptr().cast(), self.0 as _, size_of::<T>())?;
            Ok(value.assume_init())
        }
    }

    #[inline]
    pub fn write(self, value: &T) -> Result {
        self.write_all(core::slice::from_ref(value))
    }

    /// Reads, unless the pointer is null.
    pub fn read_optional(self) -> Result<Option<T>> {
        (!self.is_null()).then(|| self.read()).transpose()
    }

    /// Writes, unless the pointer is null.
    pub fn write_optional(self, value: &T) -> Result {
        if self.is_null() {
            Ok(())
        } else {
            self.write(value)
        }
    }

    pub fn read_into(self, values: &mut [T]) -> Result {
        // SAFETY: `values` has that size, and any bytes are valid in it.
        unsafe { copy(values.as_mut_ptr().cast(), self.0 as _, size_of_val(values)) }
    }

    /// The caller bounds `count`.
    pub fn read_all(self, count: usize) -> Result<Vec<T>> {
        let mut values = vec![T::zeroed(); count];
        self.read_into(&mut values).map(|()| values)
    }

    #[inline]
    pub fn write_all(self, values: &[T]) -> Result {
        // SAFETY: `values` has that size.
        unsafe { copy(self.0 as _, values.as_ptr().cast(), size_of_val(values)) }
    }
}

impl User<u32> {
    /// Writes exactly once, for a word that other threads watch.
    pub fn store(self, value: u32) -> Result {
        // SAFETY: a fault makes it return false.
        require(unsafe { store_word(self.0, value) }, EFAULT)
    }
}

/// Room on the handler's stack for one path.
pub struct PathRoom(MaybeUninit<[u8; PATH_ROOM + OVERRUN]>);

impl PathRoom {
    #[inline]
    pub const fn new() -> Self {
        Self(MaybeUninit::uninit())
    }
}

impl Text {
    /// The string, or its first [`PATH_ROOM`] bytes or so.
    #[inline(always)]
    fn read_piece(self, room: &mut PathRoom) -> Result<&[u8]> {
        let start = room.0.as_mut_ptr().cast();
        // SAFETY: the room allows for the overrun, and the result counts only bytes that were copied.
        unsafe {
            let len = copy_string(start, self.0, PATH_ROOM)
                .checked_sub(1)
                .ok_or(EFAULT)?;
            Ok(core::slice::from_raw_parts(start, len))
        }
    }

    #[inline(always)]
    pub fn read_path(self, room: &mut PathRoom) -> Result<&[u8]> {
        let path = self.read_piece(room)?;
        require(path.len() < PATH_ROOM, ENAMETOOLONG).map(|()| path)
    }

    /// Fails with `too_long` if the string has more than `limit` bytes.
    pub fn read_string(self, limit: usize, too_long: Errno) -> Result<Vec<u8>> {
        let (mut string, mut room) = (Vec::new(), PathRoom::new());
        loop {
            let piece = self.element(string.len()).read_piece(&mut room)?;
            string.extend_from_slice(piece);
            require(string.len() <= limit, too_long)?;
            if piece.len() < PATH_ROOM {
                return Ok(string);
            }
        }
    }
}

/// Bytes to read into or to write from. The layout is that of an `iovec`.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Buffer {
    pub start: User<u8>,
    pub len: usize,
}

impl Buffer {
    /// Runs `body` with a buffer that stands for the handler's own `bytes`.
    pub fn lend<T>(bytes: &mut [u8], body: impl FnOnce(Self) -> T) -> T {
        body(Self {
            start: User::at(bytes.as_mut_ptr().expose_provenance()),
            len: bytes.len(),
        })
    }

    /// Copies in as much of `bytes` as fits, and returns how much that is.
    pub fn fill(self, bytes: &[u8]) -> Result<usize> {
        let len = self.len.min(bytes.len());
        self.start.write_all(&bytes[..len]).map(|()| len)
    }

    /// What follows the first `count` bytes.
    pub fn after(self, count: usize) -> Self {
        Self {
            start: self.start.element(count),
            len: self.len - count,
        }
    }

    /// Has the kernel read into it, with no copy in the handler.
    #[inline]
    pub fn read_from(self, fd: &Fd, offset: Option<u64>) -> Result<usize> {
        self.transfer([SYS_READ, SYS_READ2], fd, offset)
    }

    /// Has the kernel write from it, with no copy in the handler.
    #[inline]
    pub fn write_to(self, fd: &Fd, offset: Option<u64>) -> Result<usize> {
        self.transfer([SYS_WRITE, SYS_WRITE2], fd, offset)
    }

    /// As [`write_to`](Self::write_to), at the end of the file. Without an offset, moves the handle's own.
    pub fn append_to(self, fd: &Fd, offset: Option<u64>) -> Result<usize> {
        let (offset, flags) = (
            offset.unwrap_or(u64::MAX) as usize,
            RwFlags::APPEND.bits() as usize,
        );
        // SAFETY: the call only reads.
        Ok(unsafe {
            syscall(
                SYS_WRITE2,
                [fd.raw(), self.start.0, self.len, offset, flags],
            )
        }?)
    }

    #[inline]
    fn transfer(
        self,
        [plain, positioned]: [usize; 2],
        fd: &Fd,
        offset: Option<u64>,
    ) -> Result<usize> {
        let (call, offset) = offset.map_or((plain, 0), |offset| (positioned, offset as usize));
        // SAFETY: the bytes are the program's or are lent, and the kernel checks the range.
        Ok(unsafe { syscall(call, [fd.raw(), self.start.0, self.len, offset, AS_OPENED]) }?)
    }
}
