//! Mappings of files. A shared one is the file's own frames: loads and stores reach the NVDIMM
//! with no call and no copy.

use core::arch::asm;
use core::arch::x86_64::{__cpuid_count, _mm_clflush, _mm_sfence};
use core::ops::{Deref, DerefMut, Range};
use core::sync::atomic::AtomicU64;

use runtime::memory::{self, MAP_SYNC, MapFlags, READ_WRITE};
use spin::Once;

use crate::{File, Result};

const LINE: usize = 64;

/// A mapped part of a file, which stays valid after the file is closed. Dropping it unmaps it.
///
/// From the runtime's mapping it has `read`, `write`, `as_ptr`, `protect`, `resize` and `sync`.
/// A touch of a page past the end of the file kills the process.
#[derive(Debug)]
pub struct Mapping(memory::Mapping);

impl File {
    /// Maps `length` bytes from `offset`, a multiple of 4,096. `flags` has the `PROT_` bits,
    /// `MAP_SHARED` or `MAP_PRIVATE`, and perhaps `MAP_POPULATE`.
    pub fn map(&self, offset: u64, length: usize, flags: MapFlags) -> Result<Mapping> {
        Ok(Mapping(memory::Mapping::new(
            self.fd(),
            offset,
            length,
            flags,
        )?))
    }

    /// Maps for loads and stores. The file must be open for both.
    pub fn map_shared(&self, offset: u64, length: usize) -> Result<Mapping> {
        self.map(offset, length, READ_WRITE | MapFlags::MAP_SHARED | MAP_SYNC)
    }

    /// Maps for loads, which see every later change to the file.
    pub fn map_read_only(&self, offset: u64, length: usize) -> Result<Mapping> {
        self.map(offset, length, MapFlags::PROT_READ | MapFlags::MAP_SHARED)
    }

    /// Maps for loads, and for stores that go to private copies of the pages.
    pub fn map_private(&self, offset: u64, length: usize) -> Result<Mapping> {
        self.map(offset, length, READ_WRITE | MapFlags::MAP_PRIVATE)
    }
}

impl Mapping {
    /// The 8 bytes at `at`, which other processes may share. A store to them never tears.
    /// Panics unless they are aligned and inside the mapping.
    #[inline]
    pub fn word(&self, at: usize) -> &AtomicU64 {
        assert!(at.is_multiple_of(8) && at < self.len(), "no word at {at}");
        // SAFETY: the word is aligned, and mapped for as long as it is borrowed.
        unsafe { AtomicU64::from_ptr(self.as_ptr().add(at).cast()) }
    }

    /// Makes this thread's stores to `range` durable, with no call. Unlike `sync`, it does not
    /// bring checksums and parity up to date. Panics unless the range is inside the mapping.
    pub fn persist(&self, range: Range<usize>) {
        static HAS_CLWB: Once<bool> = Once::new();
        assert!(range.end <= self.len(), "{range:?} is outside the mapping");
        let has_clwb = *HAS_CLWB.call_once(|| __cpuid_count(7, 0).ebx & 1 << 24 != 0);
        for offset in (range.start / LINE * LINE..range.end).step_by(LINE) {
            let line = self.as_ptr().wrapping_add(offset);
            // SAFETY: the line is mapped, and CPUID said whether `clwb` exists.
            unsafe {
                match has_clwb {
                    true => asm!("clwb [{}]", in(reg) line, options(nostack, preserves_flags)),
                    false => _mm_clflush(line),
                }
            }
        }
        // SAFETY: every x86-64 CPU has SSE.
        unsafe { _mm_sfence() };
    }

    /// Splits off the part from `at`, a multiple of 4,096, so that it can be unmapped alone.
    pub fn split_off(&mut self, at: usize) -> Self {
        Self(self.0.split_off(at))
    }
}

impl Deref for Mapping {
    type Target = memory::Mapping;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl DerefMut for Mapping {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.0
    }
}
