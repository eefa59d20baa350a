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

use super::numbers::Numbers;
use super::{Description, Mount, Object, locks};
use crate::errno::*;
use crate::root::Device;
use crate::task::{THREADS, limits};

const CLOSE_RANGE_UNSHARE: u32 = 2;
const CLOSE_RANGE_CLOEXEC: u32 = 4;
const MAX_SPARES: usize = 64;

pub static TABLE: Mutex<Table> = Mutex::new(Table {
    slots: Vec::new(),
    numbers: Numbers::NONE,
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
    /// Those of the slots that are filled or have a [`Reservation`].
    numbers: Numbers,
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
        self.numbers = Numbers::NONE;
        for fd in (0..self.slots.len()).filter(|&fd| self.slots[fd].is_some()) {
            self.numbers.take(fd);
        }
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
    fn take_number(&mut self, lowest: usize) -> Result<usize> {
        let free = self.numbers.free_from(lowest);
        let fd = free.filter(|&fd| fd < limit()).ok_or(EMFILE)?;
        self.numbers.take(fd);
        Ok(fd)
    }

    #[inline]
    fn replace(&mut self, fd: usize, slot: Slot) -> Option<Slot> {
        if fd >= self.slots.len() {
            self.slots.resize_with(fd + 1, || None);
        }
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

/// The open descriptors from `first` to `last`, each looked for only when it is wanted.
pub fn descriptors(first: u32, last: u32) -> impl Iterator<Item = i32> {
    let mut next = first as usize;
    core::iter::from_fn(move || {
        let slots = &TABLE.lock().slots;
        let fd = (next..slots.len().min(last as usize + 1)).find(|&fd| slots[fd].is_some())?;
        next = fd + 1;
        Some(fd as i32)
    })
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
        TABLE.lock().take_number(0).map(Self)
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
        TABLE.lock().numbers.free(self.0);
    }
}

#[inline]
pub fn insert_from(lowest: usize, description: Arc<Description>, flags: u32) -> Result<i32> {
    let mut table = TABLE.lock();
    let fd = table.take_number(lowest)?;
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
    table.numbers.free(fd as usize);
    let mut description = slot.description;
    if table.lock_owners.iter().any(Option::is_some) {
        MutexGuard::unlocked(&mut table, || locks::release_on_close(&description));
    }
    let last = Arc::get_mut(&mut description).filter(|_| table.spares.len() < MAX_SPARES);
    match last.map(|last| core::mem::replace(&mut last.object, Object::Device(Device::Null, None)))
    {
        Some(_closed) => {
            table.spares.push(description);
            drop(table);
        }
        None => drop(table),
    }
    Ok(())
}

pub fn close_range(first: u32, last: u32, flags: u32) -> Result {
    // Threads cannot have tables of their own, and a lone one has that already.
    let known = match THREADS.lock().len() {
        1 => CLOSE_RANGE_CLOEXEC | CLOSE_RANGE_UNSHARE,
        _ => CLOSE_RANGE_CLOEXEC,
    };
    require(first <= last && flags & !known == 0, EINVAL)?;
    for fd in descriptors(first, last) {
        // Another thread may have closed it meanwhile.
        let _ = if flags & CLOSE_RANGE_CLOEXEC == 0 {
            close(fd)
        } else {
            set_close_on_exec(fd, true)
        };
    }
    Ok(())
}

pub fn close_for_exec() {
    for fd in descriptors(0, u32::MAX).filter(|&fd| closes_on_exec(fd) == Ok(true)) {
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
    let is_reserved = table.numbers.is_taken(new as usize) && table.slot(new).is_err();
    require(!is_reserved, EBUSY)?;
    table.numbers.take(new as usize);
    let replaced = table.replace(new as usize, slot);
    drop(table);
    if let Some(slot) = replaced {
        locks::release_on_close(&slot.description);
    }
    Ok(new)
}
