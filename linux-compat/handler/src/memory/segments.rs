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
const SHM_HUGETLB: u32 = 0o4000;
const IPC_RMID: u32 = 0;
const IPC_STAT: u32 = 2;

data!(SegmentStatus);

/// Counts at the server until the last of its pages is unmapped.
pub struct Attachment {
    id: u32,
    len: usize,
}

impl PartialEq for Attachment {
    fn eq(&self, other: &Self) -> bool {
        core::ptr::eq(self, other)
    }
}

impl Drop for Attachment {
    fn drop(&mut self) {
        let _ = server().shm_detach(self.id);
    }
}

pub fn shmget(key: i32, size: u64, flags: u32) -> Result<u32> {
    if flags & SHM_HUGETLB != 0 {
        return Err(unsupported("shmget flag", SHM_HUGETLB, ENOMEM));
    }
    Ok(server().shm_get(key, size, flags)?)
}

pub fn shmat(id: u32, address: usize, flags: u32) -> Result<usize> {
    require(flags & !(SHM_RDONLY | SHM_RND) == 0, EINVAL)?;
    let read_only = flags & SHM_RDONLY != 0;
    let (memory, len) = server().shm_attach(id, read_only)?;
    let backing = Backing::Segment(Arc::new(Attachment {
        id,
        len: len as usize,
    }));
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
    let Some(backing @ Backing::Segment(attachment)) = first.map(|region| &region.backing) else {
        return Err(EINVAL);
    };
    let mut parts = space.regions.within(&(address..address + attachment.len));
    parts.retain(|part| part.backing == *backing);
    parts
        .into_iter()
        .try_for_each(|part| space.unmap(part.range))
}

pub fn shmctl(id: u32, command: u32, out: User<SegmentStatus>) -> Result {
    match command {
        IPC_RMID => Ok(server().shm_remove(id)?),
        IPC_STAT => out.write(&server().shm_stat(id)?),
        _ => Err(unsupported("shmctl", command, EINVAL)),
    }
}
