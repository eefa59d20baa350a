//! The descriptor table and the working directory, and the calls that only change those.
//!
//! Closing a file is a request to its keeper, so no description is dropped under the lock.

use alloc::sync::Arc;
use alloc::vec::Vec;
use core::mem::ManuallyDrop;

use linux_raw_sys::general::{AT_FDCWD, O_CLOEXEC, RLIMIT_NOFILE};
use nova_client::File;
use runtime::Fd;
use runtime::sync::{Mutex, MutexGuard};

use super::{Description, Mount, Object, locks};
use crate::errno::*;
use crate::root::Device;
use crate::task::limits;

const CLOSE_RANGE_CLOEXEC: u32 = 4;
const MAX_SPARES: usize = 64;

pub static TABLE: Mutex<Table> = Mutex::new(Table {
    slots: Vec::new(),
    first_free: 0,
    reserved: Vec::new(),
    spares: Vec::new(),
    current: None,
    roots: [None, None],
    lock_owners: [None, None],
});

struct Slot {
    description: Arc<Description>,
    close_on_exec: bool,
}

pub struct Table {
    slots: Vec<Option<Slot>>,
    /// No slot below this is free.
    first_free: usize,
    /// The empty slots that have a [`Reservation`].
    reserved: Vec<usize>,
    /// Closed descriptions that nothing else refers to, so that an open need not allocate one.
    spares: Vec<Arc<Description>>,
    current: Option<Arc<Description>>,
    roots: [Option<Arc<Description>>; 2],
    /// For each mount, the handle that owns this process's record locks, once it has taken any.
    pub lock_owners: [Option<Arc<File>>; 2],
}

impl Table {
    /// Leaves behind what belonged to the parent alone: its record locks, and the references that its
    /// other threads held while they waited.
    ///
    /// # Safety
    ///
    /// The process has just been forked, and the calling thread holds no description.
    #[expect(unsafe_code, reason = "it corrects reference counts")]
    pub unsafe fn after_fork(&mut self) {
        self.reserved.clear();
        for owner in self.lock_owners.iter_mut().filter_map(Option::take) {
            drop(Fd::from_raw(ManuallyDrop::new(owner).fd().raw()));
        }
        let slots = self.slots.iter().flatten().map(|slot| &slot.description);
        let mut held = Vec::from_iter(
            slots
                .chain(&self.current)
                .chain(self.roots.iter().flatten()),
        );
        held.sort_unstable_by_key(|description| Arc::as_ptr(description));
        for same in held.chunk_by(|one, other| Arc::ptr_eq(one, other)) {
            for _ in same.len()..Arc::strong_count(same[0]) {
                // SAFETY: this reference was that of a thread which the child does not have.
                unsafe { Arc::decrement_strong_count(Arc::as_ptr(same[0])) };
            }
        }
    }

    #[inline]
    fn slot(&mut self, fd: i32) -> Result<&mut Slot> {
        self.slots
            .get_mut(fd as usize)
            .and_then(Option::as_mut)
            .ok_or(EBADF)
    }

    #[inline]
    fn free_from(&self, lowest: usize) -> Result<usize> {
        let mut fd = lowest.max(self.first_free);
        while matches!(self.slots.get(fd), Some(Some(_))) || self.reserved.contains(&fd) {
            fd += 1;
        }
        require(fd < limit(), EMFILE).map(|()| fd)
    }

    #[inline]
    fn release(&mut self, fd: usize) {
        if let Some(index) = self.reserved.iter().position(|&reserved| reserved == fd) {
            self.reserved.swap_remove(index);
        }
    }

    #[inline]
    fn replace(&mut self, fd: usize, slot: Slot) -> Option<Slot> {
        if fd >= self.slots.len() {
            self.slots.resize_with(fd + 1, || None);
        }
        self.first_free += usize::from(fd == self.first_free);
        self.slots[fd].replace(slot)
    }
}

/// Descriptors are below this.
#[inline]
pub fn limit() -> usize {
    limits::soft(RLIMIT_NOFILE) as usize
}

/// The description of `fd`, even if that only names its file.
#[inline(always)]
pub fn get_any(fd: i32) -> Result<Arc<Description>> {
    Ok(TABLE.lock().slot(fd)?.description.clone())
}

/// The description of `fd`, which is really open.
#[inline]
pub fn get(fd: i32) -> Result<Arc<Description>> {
    let description = get_any(fd)?;
    require(!description.is_path(), EBADF).map(|()| description)
}

/// Where the relative paths of an `*at` call start.
#[inline(always)]
pub fn start(fd: i32) -> Result<Arc<Description>> {
    if fd == AT_FDCWD {
        TABLE.lock().current.clone().ok_or(ENOENT)
    } else {
        get_any(fd)
    }
}

pub fn set_current(directory: Arc<Description>) {
    let _old = TABLE.lock().current.replace(directory);
}

pub fn root(mount: Mount) -> Result<Arc<Description>> {
    TABLE.lock().roots[mount as usize].clone().ok_or(ENOENT)
}

pub fn set_root(mount: Mount, directory: Arc<Description>) {
    TABLE.lock().roots[mount as usize] = Some(directory);
}

/// The open descriptors, in order.
pub fn descriptors() -> Vec<i32> {
    (0..)
        .zip(&TABLE.lock().slots)
        .filter_map(|(fd, slot)| slot.as_ref().map(|_| fd))
        .collect()
}

/// Gives it the lowest free descriptor. Of `flags`, only `O_CLOEXEC` counts.
#[inline]
pub fn insert(description: Arc<Description>, flags: u32) -> Result<i32> {
    insert_from(0, description, flags)
}

/// A descriptor that is set aside, so that an open cannot fail once it has changed a file.
pub struct Reservation(usize);

impl Reservation {
    #[inline(always)]
    pub fn new() -> Result<Self> {
        let mut table = TABLE.lock();
        let fd = table.free_from(0)?;
        table.reserved.push(fd);
        Ok(Self(fd))
    }

    /// Of `flags`, only `O_CLOEXEC` counts.
    pub fn fill(self, description: Arc<Description>, flags: u32) -> i32 {
        self.fill_in(&mut TABLE.lock(), description, flags)
    }

    /// As [`fill`](Self::fill), with a new description that has these `flags` of `open`.
    #[inline(always)]
    pub fn fill_with_opened(self, object: Object, flags: u32) -> i32 {
        let (mut table, opened) = (TABLE.lock(), Description::unshared(object, flags));
        let description = match table.spares.pop() {
            Some(mut spare) => {
                let room = Arc::get_mut(&mut spare).expect("a spare has no other user");
                // What it held owns nothing.
                core::mem::forget(core::mem::replace(room, opened));
                spare
            }
            None => Arc::new(opened),
        };
        self.fill_in(&mut table, description, flags)
    }

    #[inline(always)]
    fn fill_in(self, table: &mut Table, description: Arc<Description>, flags: u32) -> i32 {
        let (fd, close_on_exec) = (ManuallyDrop::new(self).0, flags & O_CLOEXEC != 0);
        table.release(fd);
        table.replace(
            fd,
            Slot {
                description,
                close_on_exec,
            },
        );
        fd as i32
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        TABLE.lock().release(self.0);
    }
}

#[inline]
pub fn insert_from(lowest: usize, description: Arc<Description>, flags: u32) -> Result<i32> {
    let mut table = TABLE.lock();
    let fd = table.free_from(lowest)?;
    table.replace(
        fd,
        Slot {
            description,
            close_on_exec: flags & O_CLOEXEC != 0,
        },
    );
    Ok(fd as i32)
}

pub fn closes_on_exec(fd: i32) -> Result<bool> {
    Ok(TABLE.lock().slot(fd)?.close_on_exec)
}

pub fn set_close_on_exec(fd: i32, close: bool) -> Result {
    TABLE.lock().slot(fd).map(|slot| slot.close_on_exec = close)
}

pub fn close(fd: i32) -> Result {
    let mut table = TABLE.lock();
    let slot = table
        .slots
        .get_mut(fd as usize)
        .and_then(Option::take)
        .ok_or(EBADF)?;
    table.first_free = table.first_free.min(fd as usize);
    let mut description = slot.description;
    if table.lock_owners.iter().any(Option::is_some) {
        MutexGuard::unlocked(&mut table, || locks::release_on_close(&description));
    }
    let last = Arc::get_mut(&mut description).filter(|_| table.spares.len() < MAX_SPARES);
    match last.map(|last| core::mem::replace(&mut last.object, Object::Device(Device::Null))) {
        Some(_closed) => {
            table.spares.push(description);
            drop(table);
        }
        None => drop(table),
    }
    Ok(())
}

pub fn close_range(first: u32, last: u32, flags: u32) -> Result {
    require(first <= last && flags & !CLOSE_RANGE_CLOEXEC == 0, EINVAL)?;
    for fd in descriptors()
        .into_iter()
        .filter(|&fd| (first..=last).contains(&(fd as u32)))
    {
        // Another thread may have closed it meanwhile.
        let _ = if flags == 0 {
            close(fd)
        } else {
            set_close_on_exec(fd, true)
        };
    }
    Ok(())
}

pub fn close_for_exec() {
    for fd in descriptors()
        .into_iter()
        .filter(|&fd| closes_on_exec(fd) == Ok(true))
    {
        let _ = close(fd);
    }
}

pub fn dup(fd: i32) -> Result<i32> {
    insert(get_any(fd)?, 0)
}

pub fn dup2(old: i32, new: i32) -> Result<i32> {
    if old == new {
        get_any(old).map(|_| new)
    } else {
        dup3(old, new, 0)
    }
}

pub fn dup3(old: i32, new: i32, flags: u32) -> Result<i32> {
    require(old != new && flags & !O_CLOEXEC == 0, EINVAL)?;
    require((new as usize) < limit(), EBADF)?;
    let slot = Slot {
        description: get_any(old)?,
        close_on_exec: flags != 0,
    };
    let mut table = TABLE.lock();
    require(!table.reserved.contains(&(new as usize)), EBUSY)?;
    let replaced = table.replace(new as usize, slot);
    drop(table);
    if let Some(slot) = replaced {
        locks::release_on_close(&slot.description);
    }
    Ok(new)
}
