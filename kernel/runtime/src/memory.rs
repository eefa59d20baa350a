//! Mappings of anonymous memory, of memory capabilities and of files.

use abi::data::Map;
pub use abi::flag::MapFlags;
pub use abi::memory::{MAP_POPULATE, MAP_SYNC, PageState};
use abi::number::*;
use abi::{NO_FD, PAGE_SIZE, Result};
use core::arch::asm;
use core::mem::ManuallyDrop;
use core::ops::Range;

use crate::Fd;
use crate::raw::{command, syscall};

/// Readable and writable.
pub const READ_WRITE: MapFlags = MapFlags::PROT_READ.union(MapFlags::PROT_WRITE);

/// A range of the address space. Dropping it unmaps it.
///
/// Other processes may change what it holds, so it gives out a pointer, not a slice.
#[derive(Debug)]
pub struct Mapping {
    start: usize,
    len: usize,
}

impl Mapping {
    /// Maps `len` bytes of private, zeroed memory.
    pub fn anonymous(len: usize) -> Result<Self> {
        Self::map(NO_FD, 0, len, READ_WRITE | MapFlags::MAP_PRIVATE)
    }

    /// Maps `len` bytes of a file or a memory capability, from `offset`, a multiple of the page size.
    /// `flags` has the `PROT_` bits, and `MAP_SHARED` or `MAP_PRIVATE`.
    pub fn new(fd: &Fd, offset: u64, len: usize, flags: MapFlags) -> Result<Self> {
        Self::map(fd.raw(), offset, len, flags)
    }

    fn map(fd: usize, offset: u64, len: usize, flags: MapFlags) -> Result<Self> {
        let flags = flags - MapFlags::MAP_FIXED_NOREPLACE;
        let map = Map {
            offset: offset as usize,
            size: len,
            flags,
            address: 0,
        };
        // SAFETY: without `MAP_FIXED`, the call replaces nothing.
        let start = unsafe { syscall(SYS_FMAP, [fd, &raw const map as usize, size_of::<Map>()]) }?;
        Ok(Self { start, len })
    }

    /// Takes ownership of mapped memory.
    ///
    /// # Safety
    ///
    /// Nothing else owns the pages.
    pub unsafe fn from_raw(start: *mut u8, len: usize) -> Self {
        Self {
            start: start as usize,
            len,
        }
    }

    /// Gives up ownership, leaving the memory mapped.
    pub fn into_raw(self) -> *mut u8 {
        ManuallyDrop::new(self).as_ptr()
    }

    /// The first byte.
    #[inline]
    pub fn as_ptr(&self) -> *mut u8 {
        self.start as *mut u8
    }

    /// The length, in bytes.
    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    /// Always false: the kernel refuses an empty mapping.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Copies bytes out, from offset `at`. Panics if they are not all inside the mapping.
    pub fn read(&self, at: usize, buffer: &mut [u8]) {
        let [address, len] = self.part(at..at + buffer.len());
        // SAFETY: the range is mapped, and the copy assumes nothing about what it reads.
        unsafe { bare::bare_copy(buffer.as_mut_ptr(), address as *const u8, len) };
    }

    /// Copies bytes in, at offset `at`. Panics if they are not all inside the mapping.
    pub fn write(&self, at: usize, bytes: &[u8]) {
        let [address, len] = self.part(at..at + bytes.len());
        // SAFETY: the range is mapped, and no safe code has a reference into it.
        unsafe { bare::bare_copy(address as *mut u8, bytes.as_ptr(), len) };
    }

    /// Sets the `PROT_` bits of the pages in `range`.
    pub fn protect(&self, range: Range<usize>, flags: MapFlags) -> Result<()> {
        let [address, len] = self.part(range);
        // SAFETY: the pages are this mapping's.
        unsafe { syscall(SYS_MPROTECT, [address, len, flags.bits()]) }.map(drop)
    }

    /// Asks the scheme to make the pages in `range` durable.
    pub fn sync(&self, range: Range<usize>) -> Result<()> {
        command(SYS_MSYNC, self.part(range)).map(drop)
    }

    /// Tags every page with protection key `key`, 0 to 15. See [`set_key_rights`].
    /// Fails with `EOPNOTSUPP` on a CPU without keys.
    pub fn set_key(&self, key: u8) -> Result<()> {
        command(SYS_SET_KEY, [self.start, self.len, key.into()]).map(drop)
    }

    /// Changes the length, moving the mapping if it cannot grow where it is.
    pub fn resize(&mut self, len: usize) -> Result<()> {
        // SAFETY: the pages are this mapping's, and the call replaces no others.
        self.start = unsafe { syscall(SYS_MREMAP, [self.start, self.len, 0, len]) }?;
        self.len = len;
        Ok(())
    }

    /// Splits off the part from `at`, a multiple of the page size, so that it can be unmapped alone.
    pub fn split_off(&mut self, at: usize) -> Self {
        assert!(
            at.is_multiple_of(PAGE_SIZE) && 0 < at && at < self.len,
            "cannot split at {at}"
        );
        let len = core::mem::replace(&mut self.len, at);
        Self {
            start: self.start + at,
            len: len - at,
        }
    }

    /// What the page tables now hold for offset `at`.
    pub fn page_state(&self, at: usize) -> PageState {
        let [address, _] = self.part(at..at + 1);
        PageState::from_bits_retain(command(SYS_PAGE_STATE, [address]).unwrap_or(0))
    }

    fn part(&self, range: Range<usize>) -> [usize; 2] {
        let limit = self.len.next_multiple_of(PAGE_SIZE);
        assert!(
            range.start <= range.end && range.end <= limit,
            "{range:?} is outside the mapping"
        );
        [self.start + range.start, range.len()]
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: the pages are this mapping's.
        let _ = unsafe { syscall(SYS_FUNMAP, [self.start, self.len]) };
    }
}

/// Sets the calling thread's PKRU register: bit `2 * key` denies all access to pages with that key,
/// and the next bit denies stores. A process starts with 0, and a new thread with its creator's.
/// Call it only after [`Mapping::set_key`] has succeeded: without keys, it kills the process.
#[inline]
pub fn set_key_rights(pkru: u32) {
    // SAFETY: at worst a later access faults. The block may touch memory, so none moves across it.
    unsafe { asm!("wrpkru", in("eax") pkru, in("ecx") 0, in("edx") 0, options(nostack)) };
}

/// Puts untouched zero pages in place of these, unless the kernel lacks the memory to do so.
///
/// # Safety
///
/// The pages are private and anonymous, and nothing needs what they hold.
pub(crate) unsafe fn discard(start: *mut u8, len: usize) {
    let map = Map {
        offset: 0,
        size: len,
        flags: READ_WRITE | MapFlags::MAP_PRIVATE | MapFlags::MAP_FIXED,
        address: start as usize,
    };
    // SAFETY: the caller gives up what the call replaces.
    _ = unsafe { syscall(SYS_FMAP, [NO_FD, &raw const map as usize, size_of::<Map>()]) };
}
