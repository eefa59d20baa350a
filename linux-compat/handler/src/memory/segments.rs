//! System V shared memory. The server keeps the segments, and this maps them.

use alloc::sync::Arc;

use linux_raw_sys::general::{MAP_FIXED_NOREPLACE, PROT_READ, PROT_WRITE};
use nova_linux_client::SegmentStatus;
use runtime::abi::PAGE_SIZE;

use super::{Backing, Request, SPACE, pages};
use crate::calls::unsupported;
use crate::cpu::user::{User, data};
use crate::errno::*;
use crate::task::server;

const SHM_RDONLY: u32 = 0o10000;
const SHM_RND: u32 = 0o20000;
const IPC_RMID: u32 = 0;
const IPC_STAT: u32 = 2;

data!(SegmentStatus);

/// Counts at the server until the last of its pages is unmapped.
pub struct Attachment(u32);

impl PartialEq for Attachment {
    fn eq(&self, other: &Self) -> bool {
        core::ptr::eq(self, other)
    }
}

impl Drop for Attachment {
    fn drop(&mut self) {
        let _ = server().shm_detach(self.0);
    }
}

pub fn shmget(key: i32, size: u64, flags: u32) -> Result<u32> {
    Ok(server().shm_get(key, size, flags)?)
}

pub fn shmat(id: u32, address: usize, flags: u32) -> Result<usize> {
    require(flags & !(SHM_RDONLY | SHM_RND) == 0, EINVAL)?;
    let read_only = flags & SHM_RDONLY != 0;
    let (memory, len) = server().shm_attach(id, read_only)?;
    let backing = Backing::Segment(Arc::new(Attachment(id)));
    let address = if flags & SHM_RND == 0 {
        address
    } else {
        address - address % PAGE_SIZE
    };
    let request = Request {
        address,
        len: pages(address, len as usize, EINVAL)?.len(),
        protection: if read_only {
            PROT_READ
        } else {
            PROT_READ | PROT_WRITE
        },
        flags: if address == 0 { 0 } else { MAP_FIXED_NOREPLACE },
    };
    SPACE
        .lock()
        .map(request, &memory, 0, backing)
        .map_err(|error| if error == EEXIST { EINVAL } else { error })
}

pub fn shmdt(address: usize) -> Result {
    let mut space = SPACE.lock();
    let first = space
        .regions
        .find(address)
        .filter(|region| region.range.start == address);
    let backing = first
        .map(|region| region.backing.clone())
        .filter(|backing| matches!(backing, Backing::Segment(_)))
        .ok_or(EINVAL)?;
    let parts = space
        .regions
        .all()
        .filter(|region| region.backing == backing);
    let ranges = alloc::vec::Vec::from_iter(parts.map(|region| region.range.clone()));
    ranges.into_iter().try_for_each(|range| space.unmap(range))
}

pub fn shmctl(id: u32, command: u32, out: User<SegmentStatus>) -> Result {
    match command {
        IPC_RMID => Ok(server().shm_remove(id)?),
        IPC_STAT => out.write(&server().shm_stat(id)?),
        _ => Err(unsupported("shmctl", command, EINVAL)),
    }
}
