//! The program's part of the address space. Each change goes to the kernel and to the list alike.

use core::ops::Range;

use linux_raw_sys::general::{
    MAP_FIXED, MAP_FIXED_NOREPLACE, MAP_POPULATE, MAP_SYNC, PROT_EXEC, PROT_READ, PROT_WRITE,
};
use runtime::Fd;
use runtime::abi::NO_FD;
use runtime::abi::data::Map;
use runtime::abi::memory::MREMAP_IN_PLACE;
use runtime::abi::number::{SYS_FMAP, SYS_FUNMAP, SYS_MPROTECT, SYS_MREMAP, SYS_MSYNC};
use runtime::flag::MremapFlags;
use runtime::memory::{self as native, MapFlags};
use runtime::raw::syscall;
use runtime::sync::Mutex;

use super::regions::{Backing, Region, Regions};
use crate::errno::*;

/// Where the heap of `brk` starts: far from programs, and from what the kernel places.
pub const HEAP_START: usize = 0x1800_0000_0000;

pub static SPACE: Mutex<Space> = Mutex::new(Space {
    regions: Regions::new(),
    heap_end: HEAP_START,
});

pub struct Space {
    pub regions: Regions,
    pub heap_end: usize,
}

/// A mapping to make.
#[derive(Clone, Copy)]
pub struct Request {
    /// A wish, unless the flags fix it.
    pub address: usize,
    /// In whole pages.
    pub len: usize,
    pub protection: u32,
    /// Linux's `MAP_` bits.
    pub flags: u32,
}

impl Request {
    /// In place of whatever `range` holds.
    pub fn over(range: Range<usize>, protection: u32) -> Self {
        Self {
            address: range.start,
            len: range.len(),
            protection,
            flags: MAP_FIXED,
        }
    }
}

impl Space {
    pub fn map_zeros(&mut self, request: Request) -> Result<usize> {
        self.map_raw(request, NO_FD, 0, Backing::Zeros)
    }

    pub fn map(
        &mut self,
        request: Request,
        source: &Fd,
        offset: u64,
        backing: Backing,
    ) -> Result<usize> {
        self.map_raw(request, source.raw(), offset, backing)
    }

    fn map_raw(
        &mut self,
        request: Request,
        fd: usize,
        offset: u64,
        backing: Backing,
    ) -> Result<usize> {
        let Request {
            address,
            len,
            protection,
            flags: wanted,
        } = request;
        let is_private = matches!(backing, Backing::Zeros | Backing::PrivateFile);
        let mut flags = rights(protection)
            | if is_private {
                MapFlags::MAP_PRIVATE
            } else {
                MapFlags::MAP_SHARED
            };
        flags |= translate(
            wanted,
            [
                (MAP_FIXED, MapFlags::MAP_FIXED),
                (MAP_FIXED_NOREPLACE, MapFlags::MAP_FIXED_NOREPLACE),
                (MAP_POPULATE, native::MAP_POPULATE),
                (MAP_SYNC, native::MAP_SYNC),
            ],
        );
        if wanted & (MAP_FIXED | MAP_FIXED_NOREPLACE) == MAP_FIXED {
            self.claim(address..address + len)?;
        }
        let map = Map {
            offset: offset as usize,
            size: len,
            flags,
            address,
        };
        // SAFETY: whatever it replaces is the program's.
        let start = unsafe { syscall(SYS_FMAP, [fd, &raw const map as usize, size_of::<Map>()]) }?;
        self.regions.insert(Region {
            range: start..start + len,
            protection,
            backing,
        });
        Ok(start)
    }

    /// Reserves the gaps in `range`, and so fails if the handler's own memory lies in one.
    fn claim(&mut self, range: Range<usize>) -> Result {
        let mut next = range.start;
        let mapped = self
            .regions
            .within(&range)
            .into_iter()
            .map(|region| region.range);
        for part in mapped.chain(core::iter::once(range.end..range.end)) {
            if next < part.start {
                self.map_zeros(Request {
                    flags: MAP_FIXED_NOREPLACE,
                    ..Request::over(next..part.start, 0)
                })
                .or(Err(ENOMEM))?;
            }
            next = part.end;
        }
        Ok(())
    }

    pub fn unmap(&mut self, range: Range<usize>) -> Result {
        for Region { range, .. } in self.regions.within(&range) {
            // SAFETY: the pages are the program's.
            unsafe { syscall(SYS_FUNMAP, [range.start, range.len()]) }?;
            self.regions.remove(&range);
        }
        Ok(())
    }

    pub fn protect(&mut self, range: Range<usize>, protection: u32) -> Result {
        let parts = self.regions.covering(&range).ok_or(ENOMEM)?;
        // SAFETY: the pages are the program's.
        unsafe {
            syscall(
                SYS_MPROTECT,
                [range.start, range.len(), rights(protection).bits()],
            )
        }?;
        parts
            .into_iter()
            .for_each(|part| self.regions.insert(Region { protection, ..part }));
        Ok(())
    }

    /// Gives `old` the length `len`, at `target` if there is one. Returns where it is.
    pub fn remap(
        &mut self,
        old: Range<usize>,
        len: usize,
        may_move: bool,
        target: Option<usize>,
    ) -> Result<usize> {
        let region = self
            .regions
            .covering(&old)
            .and_then(|mut parts| parts.pop())
            .ok_or(EFAULT)?;
        let flags = match target {
            Some(target) => self
                .claim(target..target + len)
                .map(|()| MremapFlags::FIXED_REPLACE.bits())?,
            None if may_move => 0,
            None => MREMAP_IN_PLACE,
        };
        // SAFETY: the pages that it moves, and any that it replaces, are the program's.
        let start = unsafe {
            syscall(
                SYS_MREMAP,
                [old.start, old.len(), target.unwrap_or(0), len, flags],
            )
        }?;
        self.regions.remove(&old);
        self.regions.insert(Region {
            range: start..start + len,
            ..region
        });
        Ok(start)
    }
}

/// Makes the stores to the shared files in `range` durable.
pub fn sync(range: &Range<usize>) -> Result {
    // SAFETY: the call changes no memory and no mapping.
    unsafe { syscall(SYS_MSYNC, [range.start, range.len(), 0]) }?;
    Ok(())
}

/// As on any x86 Linux, a page that allows anything allows loads.
fn rights(protection: u32) -> MapFlags {
    translate(
        protection,
        [
            (PROT_READ | PROT_WRITE | PROT_EXEC, MapFlags::PROT_READ),
            (PROT_WRITE, MapFlags::PROT_WRITE),
            (PROT_EXEC, MapFlags::PROT_EXEC),
        ],
    )
}

fn translate<const N: usize>(bits: u32, meanings: [(u32, MapFlags); N]) -> MapFlags {
    meanings
        .into_iter()
        .filter(|(bit, _)| bits & bit != 0)
        .map(|(_, flag)| flag)
        .collect()
}
