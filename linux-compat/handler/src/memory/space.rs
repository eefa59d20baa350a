//! The program's part of the address space. Each change goes to the kernel and to the list alike.

use alloc::vec::Vec;
use core::ops::Range;

use linux_raw_sys::general::{
    MAP_FIXED, MAP_FIXED_NOREPLACE, MAP_GROWSDOWN, MAP_LOCKED, MAP_POPULATE, MAP_SYNC, PROT_EXEC,
    PROT_READ, PROT_WRITE,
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

    pub fn is_fixed(&self) -> bool {
        self.flags & (MAP_FIXED | MAP_FIXED_NOREPLACE) != 0
    }
}

impl Space {
    pub fn map_zeros(&mut self, request: Request) -> Result<usize> {
        let backing = match request.flags & MAP_GROWSDOWN {
            0 => Backing::Zeros,
            _ => Backing::Stack,
        };
        self.map_raw(request, NO_FD, 0, backing)
    }

    /// `backing` is as for a mapping at address 0.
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
        let is_private = backing.is_private() || backing == Backing::ReadOnly;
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
                (MAP_POPULATE | MAP_LOCKED, native::MAP_POPULATE),
                (MAP_SYNC, native::MAP_SYNC),
            ],
        );
        let replaced = match wanted & (MAP_FIXED | MAP_FIXED_NOREPLACE) {
            MAP_FIXED => address..address + len,
            _ => 0..0,
        };
        let map = Map {
            offset: offset as usize,
            size: len,
            flags,
            address,
        };
        // SAFETY: whatever it replaces is the program's.
        let start = self.replacing(replaced, || unsafe {
            syscall(SYS_FMAP, [fd, &raw const map as usize, size_of::<Map>()])
        })?;
        self.regions.insert(Region {
            range: start..start + len,
            protection,
            backing: backing.moved(start),
        });
        Ok(start)
    }

    /// Runs `call` with the gaps in `range` reserved, and so fails if the handler's own memory lies in one.
    fn replacing(
        &mut self,
        range: Range<usize>,
        call: impl FnOnce() -> runtime::Result<usize>,
    ) -> Result<usize> {
        if range.is_empty() {
            return Ok(call()?);
        }
        let (mut next, mut gaps) = (range.start, Vec::new());
        let mapped = self.regions.within(&range).into_iter();
        for part in
            (mapped.map(|region| region.range)).chain(core::iter::once(range.end..range.end))
        {
            gaps.extend((next < part.start).then_some(next..part.start));
            next = part.end;
        }
        let reserved = gaps.iter().try_for_each(|gap| {
            let request = Request {
                flags: MAP_FIXED_NOREPLACE,
                ..Request::over(gap.clone(), 0)
            };
            self.map_zeros(request).map(drop).or(Err(ENOMEM))
        });
        (reserved.and_then(|()| Ok(call()?)))
            .inspect_err(|_| gaps.into_iter().for_each(|gap| _ = self.unmap(gap)))
    }

    pub fn unmap(&mut self, range: Range<usize>) -> Result {
        for Region { range, .. } in self.regions.within(&range) {
            // SAFETY: the pages are the program's.
            unsafe { syscall(SYS_FUNMAP, [range.start, range.len()]) }?;
            self.regions.remove(&range);
        }
        Ok(())
    }

    /// As on Linux, a failure leaves the pages before it changed.
    pub fn protect(&mut self, mut range: Range<usize>, protection: u32) -> Result {
        while !range.is_empty() {
            let region = self.regions.find(range.start).ok_or(ENOMEM)?;
            let (part, backing) = (
                range.start..region.range.end.min(range.end),
                region.backing.clone(),
            );
            require(
                backing != Backing::ReadOnly || protection & PROT_WRITE == 0,
                EACCES,
            )?;
            // SAFETY: the pages are the program's.
            unsafe {
                syscall(
                    SYS_MPROTECT,
                    [part.start, part.len(), rights(protection).bits()],
                )
            }?;
            range.start = part.end;
            self.regions.insert(Region {
                range: part,
                protection,
                backing,
            });
        }
        Ok(())
    }

    /// Drops what has been stored to a private region.
    pub fn discard(&mut self, region: Region) -> Result {
        let start = region.range.start;
        let request = Request::over(region.range, region.protection);
        let (fd, offset) = match &region.backing {
            Backing::PrivateFile(file, origin) => (file.raw(), start.wrapping_sub(*origin)),
            _ => (NO_FD, 0),
        };
        let backing = region.backing.moved(start.wrapping_neg());
        self.map_raw(request, fd, offset as u64, backing).map(drop)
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
            Some(_) => MremapFlags::FIXED_REPLACE.bits(),
            None if may_move => 0,
            None => MREMAP_IN_PLACE,
        };
        // SAFETY: the pages that it moves, and any that it replaces, are the program's.
        let start = self.replacing(
            target.map_or(0..0, |target| target..target + len),
            || unsafe {
                syscall(
                    SYS_MREMAP,
                    [old.start, old.len(), target.unwrap_or(0), len, flags],
                )
            },
        )?;
        self.regions.remove(&old);
        self.regions.insert(Region {
            range: start..start + len,
            protection: region.protection,
            backing: region.backing.moved(start.wrapping_sub(old.start)),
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
