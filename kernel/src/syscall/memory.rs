//! Calls that change the caller's mappings.

use abi::capability::Rights;
use abi::data::Map;
use abi::error::{EACCES, EBADF, EINVAL, ENOMEM, EOPNOTSUPP, EOVERFLOW};
use abi::flag::{MapFlags, MremapFlags};
use abi::memory::{MAP_POPULATE, MREMAP_IN_PLACE, PageState, USER_END, USER_START};
use abi::{NO_FD, PAGE_SIZE, Result};
use alloc::sync::Arc;
use core::ops::Range;

use super::files;
use crate::arch::cpu;
use crate::capability::Capability;
use crate::file::File;
use crate::memory::object::{PAGE_LIMIT, View};
use crate::memory::region::{Backing, Region};
use crate::memory::space::{AddressSpace, Placement};
use crate::memory::{overlap, page_start, user};
use crate::scheme::{FileMapping, Mappable};
use crate::task::thread;
use crate::{ensure, fail};

const KEYS: usize = 16;

fn space() -> &'static Arc<AddressSpace> {
    &thread::current().process.space
}

/// The length of a mapping, in whole pages.
fn length(len: usize) -> Result<usize> {
    ensure(len > 0, EINVAL)?;
    ensure(len <= USER_END, ENOMEM).map(|()| len.next_multiple_of(PAGE_SIZE))
}

/// The pages from `address` on, which lie where a program may map.
fn pages(address: usize, len: usize) -> Result<Range<usize>> {
    let len = length(len)?;
    ensure(
        address.is_multiple_of(PAGE_SIZE) && address <= USER_END - len,
        EINVAL,
    )?;
    Ok(address..address + len)
}

fn fixed(address: usize, len: usize, replace: bool) -> Result<Placement> {
    ensure(pages(address, len)?.start >= USER_START, EINVAL)?;
    Ok(if replace {
        Placement::Over(address)
    } else {
        Placement::Exactly(address)
    })
}

pub fn map(fd: usize, address: usize, size: usize) -> Result<usize> {
    ensure(size == size_of::<Map>(), EINVAL)?;
    let Map {
        offset,
        size,
        flags,
        address,
    } = user::read(address)?;
    let (len, shared) = (length(size)?, flags.contains(MapFlags::MAP_SHARED));
    ensure(
        offset.is_multiple_of(PAGE_SIZE) && !(shared && flags.contains(MapFlags::MAP_PRIVATE)),
        EINVAL,
    )?;
    ensure(
        offset / PAGE_SIZE + len / PAGE_SIZE <= PAGE_LIMIT,
        EOVERFLOW,
    )?;
    let placement = if flags.contains(MapFlags::MAP_FIXED) {
        fixed(address, len, !flags.contains(MapFlags::MAP_FIXED_NOREPLACE))?
    } else {
        Placement::Near(page_start(address))
    };

    let mut region = Region::anonymous(len, flags.into());
    if fd != NO_FD {
        region = backed(
            region,
            mappable(fd, offset, len, flags)?,
            offset / PAGE_SIZE,
            shared,
        )?;
    } else if shared {
        region = backed(
            region,
            Mappable::Memory(Capability::fresh_ram(len)?),
            0,
            true,
        )?;
    }
    // Populating a private mapping of a file copies nothing.
    let stores = region.rights.contains(Rights::WRITE) && (shared || fd == NO_FD);
    let start = space().map(region, placement)?;
    if flags.contains(MAP_POPULATE) {
        space().populate(
            start..start + len,
            if stores { Rights::WRITE } else { Rights::READ },
        );
    }
    Ok(start)
}

fn mappable(fd: usize, offset: usize, len: usize, flags: MapFlags) -> Result<Mappable> {
    match files().get(fd)? {
        File::Capability(memory) => Ok(Mappable::Memory(memory)),
        File::Handle(handle) => FileMapping::prepare(handle, offset, len, flags),
        _ => fail(EBADF),
    }
}

/// `region`, showing `source` from `first_page` on.
fn backed(region: Region, source: Mappable, first_page: usize, shared: bool) -> Result<Region> {
    let (backing, rights) = match source {
        Mappable::File(mapping, rights) => (Backing::File(View::new(mapping, space())), rights),
        Mappable::Memory(memory) => {
            memory.check_pages(first_page, region.range.len() / PAGE_SIZE, Rights::READ)?;
            (Backing::Memory(memory.clone()), memory.rights)
        }
    };
    // Whoever can read the bytes could copy them to memory that it may do anything with.
    let ceiling = if shared { rights } else { Rights::all() };
    ensure(
        rights.contains(Rights::READ) && ceiling.contains(region.rights),
        EACCES,
    )?;
    Ok(Region {
        backing,
        first_page,
        shared,
        ceiling,
        ..region
    })
}

pub fn unmap(address: usize, len: usize) -> Result<()> {
    space().unmap(pages(address, len)?)
}

pub fn protect(address: usize, len: usize, flags: usize) -> Result<()> {
    space().protect(
        pages(address, len)?,
        MapFlags::from_bits_retain(flags).into(),
    )
}

pub fn remap(
    address: usize,
    old_len: usize,
    new_address: usize,
    len: usize,
    flags: usize,
) -> Result<usize> {
    let (old, len) = (pages(address, old_len)?, length(len)?);
    let placement = match flags {
        0 => Some(Placement::Near(page_start(new_address))),
        MREMAP_IN_PLACE => None,
        _ => {
            let replace = flags == MremapFlags::FIXED_REPLACE.bits();
            ensure(replace || flags == MremapFlags::FIXED.bits(), EINVAL)?;
            ensure(overlap(&old, &pages(new_address, len)?).is_empty(), EINVAL)?;
            Some(fixed(new_address, len, replace)?)
        }
    };
    space().remap(old, len, placement)
}

pub fn sync(address: usize, len: usize, flags: usize) -> Result<()> {
    if len == 0 {
        return Ok(());
    }
    space()
        .regions(&pages(address, len)?)?
        .iter()
        .try_for_each(|region| match &region.backing {
            Backing::File(view) if region.shared => view
                .mapping
                .sync(region.first_page..region.page_at(region.range.end), flags),
            _ => Ok(()),
        })
}

pub fn set_key(address: usize, len: usize, key: usize) -> Result<()> {
    ensure(cpu::has_keys(), EOPNOTSUPP)?;
    ensure(key < KEYS, EINVAL)?;
    space().set_key(pages(address, len)?, key as u8)
}

pub fn page_state(address: usize) -> Result<usize> {
    let (entry, mut state) = (space().entry(user::address(address)?), PageState::empty());
    state.set(PageState::PRESENT, entry.is_present());
    state.set(PageState::WRITABLE, entry.is_writable());
    state.set(PageState::HUGE, entry.is_huge());
    Ok(state.bits())
}
