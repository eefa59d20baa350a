//! The calls that map memory. A shared mapping of a NOVA file is the file's own frames.

pub mod durability;
mod regions;
pub mod segments;
#[expect(unsafe_code, reason = "raw changes to the address space")]
mod space;

use alloc::vec::Vec;
use core::ops::Range;

use linux_raw_sys::general::*;
pub use regions::Backing;
use runtime::abi::PAGE_SIZE;
use runtime::abi::memory::USER_END;
use runtime::capability::Capability;
pub use space::{HEAP_START, Request, SPACE, Space};

use crate::calls::unsupported;
use crate::errno::*;
use crate::files::{Description, Object, table};
use crate::root::{self, Device};

const PROTECTIONS: u32 = PROT_READ | PROT_WRITE | PROT_EXEC;
/// Those that `MAP_SHARED_VALIDATE` lets pass.
const KNOWN_FLAGS: u32 = MAP_TYPE
    | MAP_FIXED
    | MAP_FIXED_NOREPLACE
    | MAP_32BIT
    | MAP_DENYWRITE
    | MAP_EXECUTABLE
    | MAP_LOCKED
    | MAP_NORESERVE
    | MAP_POPULATE
    | MAP_NONBLOCK
    | MAP_STACK
    | MAP_SYNC;

/// The whole pages from `address`, which starts one. Past the end of memory the error is `too_far`.
fn pages(address: usize, len: usize, too_far: Errno) -> Result<Range<usize>> {
    require(address.is_multiple_of(PAGE_SIZE), EINVAL)?;
    require(address <= USER_END && len <= USER_END - address, too_far)?;
    Ok(address..address + len.next_multiple_of(PAGE_SIZE))
}

/// A request that cannot be met leaves the end where it was.
pub fn brk(wanted: usize) -> Result<usize> {
    let mut space = SPACE.lock();
    if (HEAP_START..USER_END).contains(&wanted) {
        let [old, new] = [space.heap_end, wanted].map(|end| end.next_multiple_of(PAGE_SIZE));
        let moved = if old < new {
            space
                .map_zeros(Request {
                    flags: MAP_FIXED_NOREPLACE,
                    ..Request::over(old..new, PROT_READ | PROT_WRITE)
                })
                .map(drop)
        } else {
            space.unmap(new..old)
        };
        if moved.is_ok() {
            space.heap_end = wanted;
        }
    }
    Ok(space.heap_end)
}

pub fn mmap(
    address: usize,
    len: usize,
    protection: u32,
    flags: u32,
    fd: i32,
    offset: u64,
) -> Result<usize> {
    require(len > 0 && offset.is_multiple_of(PAGE_SIZE as u64), EINVAL)?;
    require(
        matches!(
            flags & MAP_TYPE,
            MAP_PRIVATE | MAP_SHARED | MAP_SHARED_VALIDATE
        ),
        EINVAL,
    )?;
    if flags & MAP_TYPE == MAP_SHARED_VALIDATE {
        require(flags & MAP_ANONYMOUS == 0, EINVAL)?;
        require(flags & !KNOWN_FLAGS == 0, EOPNOTSUPP)?;
    }
    if flags & (MAP_HUGETLB | MAP_32BIT) != 0 {
        return Err(unsupported(
            "mmap flag",
            flags & (MAP_HUGETLB | MAP_32BIT),
            ENOMEM,
        ));
    }
    let is_fixed = flags & (MAP_FIXED | MAP_FIXED_NOREPLACE) != 0;
    let range = pages(
        if is_fixed {
            address
        } else {
            address % USER_END / PAGE_SIZE * PAGE_SIZE
        },
        len,
        ENOMEM,
    )?;
    let request = Request {
        address: range.start,
        len: range.len(),
        protection: protection & PROTECTIONS,
        flags,
    };
    if flags & MAP_ANONYMOUS != 0 {
        return map_anonymous(&mut SPACE.lock(), request);
    }
    let file = table::get(fd)?;
    map_file(&mut SPACE.lock(), request, &file, offset)
}

fn map_anonymous(space: &mut Space, request: Request) -> Result<usize> {
    if request.flags & MAP_SHARED == 0 {
        return space.map_zeros(request);
    }
    space.map(
        request,
        Capability::create_memory(request.len as u64)?.fd(),
        0,
        Backing::Shared,
    )
}

pub fn map_file(
    space: &mut Space,
    request: Request,
    file: &Description,
    offset: u64,
) -> Result<usize> {
    require(file.can_read(), EACCES)?;
    let is_shared = request.flags & MAP_SHARED != 0;
    // The kernel would populate as if by stores, which fill holes and copy a snapshot's pages.
    let unwanted = match is_shared && request.protection & PROT_WRITE != 0 {
        true => MAP_POPULATE,
        false => 0,
    };
    match &file.object {
        Object::Stored(file, _) => space.map(
            Request {
                flags: request.flags & !unwanted,
                ..request
            },
            file.fd(),
            offset,
            if is_shared {
                Backing::Shared
            } else {
                Backing::PrivateFile
            },
        ),
        Object::Device(Device::Zero) => map_anonymous(space, request),
        Object::Root(node, _) => {
            require(!is_shared || request.protection & PROT_WRITE == 0, EACCES)?;
            let contents = node.host_contents().ok_or(ENODEV)?;
            let len = contents
                .len()
                .next_multiple_of(PAGE_SIZE)
                .saturating_sub(offset as usize)
                .min(request.len);
            // The next file follows this one, so the pages past its end are only reserved.
            let start = space.map_zeros(Request {
                protection: PROT_NONE,
                ..request
            })?;
            if len > 0 {
                let part = Request::over(start..start + len, request.protection);
                space.map(
                    part,
                    root::host_memory(),
                    contents.start as u64 + offset,
                    Backing::PrivateFile,
                )?;
            }
            Ok(start)
        }
        _ => Err(ENODEV),
    }
}

pub fn munmap(address: usize, len: usize) -> Result {
    require(len > 0, EINVAL)?;
    SPACE.lock().unmap(pages(address, len, EINVAL)?)
}

pub fn mprotect(address: usize, len: usize, protection: u32) -> Result {
    require(protection & !(PROTECTIONS | PROT_GROWSDOWN) == 0, EINVAL)?;
    let range = pages(address, len, ENOMEM)?;
    if range.is_empty() {
        Ok(())
    } else {
        SPACE.lock().protect(range, protection & PROTECTIONS)
    }
}

pub fn mremap(
    address: usize,
    old_len: usize,
    len: usize,
    flags: u32,
    target: usize,
) -> Result<usize> {
    require(
        old_len > 0
            && len > 0
            && flags & !(MREMAP_MAYMOVE | MREMAP_FIXED) == 0
            && flags != MREMAP_FIXED,
        EINVAL,
    )?;
    let target = (flags & MREMAP_FIXED != 0).then_some(target);
    let (old, new) = (
        pages(address, old_len, EFAULT)?,
        pages(target.unwrap_or(0), len, ENOMEM)?,
    );
    require(
        target.is_none() || new.end <= old.start || old.end <= new.start,
        EINVAL,
    )?;
    SPACE.lock().remap(old, new.len(), flags != 0, target)
}

pub fn madvise(address: usize, len: usize, advice: u32) -> Result {
    let (range, mut space) = (pages(address, len, EINVAL)?, SPACE.lock());
    let parts = space.regions.covering(&range).ok_or(ENOMEM)?;
    match advice {
        MADV_FREE if parts.iter().any(|part| part.backing != Backing::Zeros) => Err(EINVAL),
        MADV_DONTNEED | MADV_FREE
            if parts
                .iter()
                .all(|part| part.backing != Backing::PrivateFile) =>
        {
            let mut private = parts
                .into_iter()
                .filter(|part| part.backing == Backing::Zeros);
            private.try_for_each(|part| {
                space
                    .map_zeros(Request::over(part.range, part.protection))
                    .map(drop)
            })
        }
        // These steer caching, swapping and core dumps, of which there are none.
        MADV_NORMAL | MADV_RANDOM | MADV_SEQUENTIAL | MADV_WILLNEED | MADV_HUGEPAGE
        | MADV_NOHUGEPAGE | MADV_DONTDUMP | MADV_DODUMP | MADV_COLD | MADV_PAGEOUT => Ok(()),
        _ => Err(unsupported("madvise", advice, EINVAL)),
    }
}

/// No page is ever swapped out.
pub fn mlock(address: usize, len: usize) -> Result {
    let range = pages(
        address - address % PAGE_SIZE,
        len.saturating_add(address % PAGE_SIZE),
        ENOMEM,
    )?;
    require(SPACE.lock().regions.covers(&range), ENOMEM)
}

/// Takes away all that the program had.
pub fn clear() -> Result {
    let mut space = SPACE.lock();
    space.heap_end = HEAP_START;
    space.unmap(0..USER_END)
}

/// The text of `/proc/self/maps`.
pub fn describe() -> Vec<u8> {
    let line = |region: &regions::Region| {
        let letter = |bit, letter| {
            if region.protection & bit != 0 {
                letter
            } else {
                '-'
            }
        };
        let [read, write, execute] = [
            letter(PROT_READ, 'r'),
            letter(PROT_WRITE, 'w'),
            letter(PROT_EXEC, 'x'),
        ];
        let sharing = if matches!(region.backing, Backing::Zeros | Backing::PrivateFile) {
            'p'
        } else {
            's'
        };
        let Range { start, end } = region.range;
        alloc::format!("{start:08x}-{end:08x} {read}{write}{execute}{sharing} 00000000 00:00 0\n")
            .into_bytes()
    };
    SPACE.lock().regions.all().flat_map(line).collect()
}
