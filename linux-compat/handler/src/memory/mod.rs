//! The calls that map memory. A shared mapping of a NOVA file is the file's own frames.

pub mod durability;
mod regions;
pub mod segments;
#[expect(unsafe_code, reason = "raw changes to the address space")]
mod space;
pub mod stacks;

use alloc::sync::Arc;
use alloc::vec::Vec;
use core::ops::Range;

use linux_raw_sys::general::*;
pub use regions::Backing;
use runtime::Fd;
use runtime::abi::PAGE_SIZE;
use runtime::abi::memory::USER_END;
use runtime::capability::Capability;
pub use space::{HEAP_START, Request, SPACE, Space};

use crate::calls::unsupported;
use crate::errno::*;
use crate::files::{Description, Mount, Object, table};
use crate::root::{self, Device};

const PROTECTIONS: u32 = PROT_READ | PROT_WRITE | PROT_EXEC;
/// Those that `MAP_SHARED_VALIDATE` lets pass.
const KNOWN_FLAGS: u32 = MAP_TYPE
    | MAP_FIXED
    | MAP_FIXED_NOREPLACE
    | MAP_32BIT
    | MAP_DENYWRITE
    | MAP_EXECUTABLE
    | MAP_GROWSDOWN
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
    require(offset.is_multiple_of(PAGE_SIZE as u64), EINVAL)?;
    let file = (flags & MAP_ANONYMOUS == 0)
        .then(|| table::get(fd))
        .transpose()?;
    require(len > 0, EINVAL)?;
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
    let space = &mut *SPACE.lock();
    require(
        flags & MAP_FIXED_NOREPLACE == 0 || space.regions.is_free(&range),
        EEXIST,
    )?;
    match (flags & MAP_TYPE, file) {
        (MAP_PRIVATE, None) if flags & MAP_GROWSDOWN != 0 => stacks::map(space, request),
        (MAP_PRIVATE | MAP_SHARED, None) if flags & MAP_GROWSDOWN == 0 => {
            map_anonymous(space, request)
        }
        (MAP_SHARED_VALIDATE, Some(_)) if flags & !KNOWN_FLAGS != 0 => Err(EOPNOTSUPP),
        (MAP_PRIVATE | MAP_SHARED | MAP_SHARED_VALIDATE, Some(file)) => {
            map_file(space, request, &file, offset)
        }
        _ => Err(EINVAL),
    }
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

/// It keeps a descriptor, with which `MADV_DONTNEED` maps the file afresh.
fn private_file(file: &Fd, offset: u64) -> Result<Backing> {
    let origin = (offset as usize).wrapping_neg();
    Ok(Backing::PrivateFile(
        Arc::new(file.try_clone().or(Err(ENOMEM))?),
        origin,
    ))
}

pub fn map_file(
    space: &mut Space,
    mut request: Request,
    file: &Description,
    offset: u64,
) -> Result<usize> {
    let has = |flag| request.flags & flag != 0;
    let is_shared = has(MAP_SHARED);
    let stores = is_shared && request.protection & PROT_WRITE != 0;
    // Only the NVDIMM keeps a store once it has left the caches.
    let is_persistent = file.mount() == Some(Mount::Nova);
    require(!(is_shared && has(MAP_SYNC)) || is_persistent, EOPNOTSUPP)?;
    require(file.can_read() && (file.can_write() || !stores), EACCES)?;
    if has(MAP_GROWSDOWN) {
        let is_file = |file: &nova_client::File| {
            file.metadata()
                .is_ok_and(|file| file.mode & S_IFMT == S_IFREG)
        };
        return Err(if file.file(EINVAL).map_or(true, is_file) {
            EINVAL
        } else {
            ENODEV
        });
    }
    match &file.object {
        Object::Stored(file, _) if is_shared => {
            if stores {
                // The kernel would populate as if by stores, which fill holes and copy a snapshot's pages.
                request.flags &= !(MAP_POPULATE | MAP_LOCKED);
            }
            space.map(request, file.fd(), offset, Backing::Shared)
        }
        Object::Stored(file, _) => {
            space.map(request, file.fd(), offset, private_file(file.fd(), offset)?)
        }
        Object::Device(Device::Zero, _) if is_shared && !file.can_write() => {
            let zeros = Capability::create_memory(request.len as u64)?;
            space.map(request, zeros.fd(), 0, Backing::ReadOnly)
        }
        Object::Device(Device::Zero, _) => map_anonymous(space, request),
        Object::Root(node, _) => {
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
                let (memory, offset) = (root::host_memory(), contents.start as u64 + offset);
                let backing = match is_shared {
                    true => Backing::ReadOnly,
                    false => private_file(memory, offset)?,
                };
                let part = Request::over(start..start + len, request.protection);
                space.map(part, memory, offset, backing)?;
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
    let (mut range, mut space) = (pages(address, len, ENOMEM)?, SPACE.lock());
    if protection & PROT_GROWSDOWN != 0 && !range.is_empty() {
        let regions = &space.regions;
        let first = regions.find(address).or(regions.after(address));
        let first = first
            .filter(|first| first.range.start < range.end)
            .ok_or(ENOMEM)?;
        require(first.backing == Backing::Stack, EINVAL)?;
        range.start = first.range.start;
    }
    space.protect(range, protection & PROTECTIONS)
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
    match advice {
        MADV_DONTNEED | MADV_FREE => {
            for part in space.regions.within(&range) {
                require(
                    advice == MADV_DONTNEED || part.backing.is_anonymous(),
                    EINVAL,
                )?;
                if part.backing.is_private() {
                    space.discard(part)?;
                }
            }
        }
        // These steer caching, swapping and core dumps, of which there are none.
        MADV_NORMAL | MADV_RANDOM | MADV_SEQUENTIAL | MADV_WILLNEED | MADV_HUGEPAGE
        | MADV_NOHUGEPAGE | MADV_DONTDUMP | MADV_DODUMP | MADV_COLD | MADV_PAGEOUT => {}
        _ => return Err(unsupported("madvise", advice, EINVAL)),
    }
    require(space.regions.covers(&range), ENOMEM)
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
        let sharing = if region.backing.is_private() {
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
