//! What a descriptor refers to, and each process's table of them.

#![forbid(unsafe_code)]

use abi::error::{EBADF, EEXIST, EMFILE, ENOMEM};
use abi::{Error, MAX_FDS, NO_FD, Result};
use alloc::sync::Arc;
use alloc::vec::Vec;

use crate::capability::Capability;
use crate::memory::{frame, heap};
use crate::scheme::{Handle, Socket};
use crate::sync::SpinLock;
use crate::task::process::Process;
use crate::task::{pressure, thread};
use crate::{ensure, fail};

/// Dropping the last copy of one may take other locks, so never do it under a table's.
#[derive(Clone)]
pub enum File {
    /// Something that a scheme has opened.
    Handle(Arc<Handle>),
    /// The daemon's end of a scheme.
    Socket(Arc<Socket>),
    Capability(Arc<Capability>),
    Process(Arc<Process>),
}

impl File {
    /// Drops it. If that closes a handle, waits for a scheme that has asked for that.
    pub fn close(self) -> Result<()> {
        match self {
            Self::Handle(handle) => Handle::close(handle),
            _ => Ok(()),
        }
    }
}

#[derive(Clone)]
enum Slot {
    Free,
    /// Promised to an open that is under way.
    Reserved,
    Open(File),
}

const BITS: usize = u64::BITS as usize;

#[derive(Default)]
struct Slots {
    slots: Vec<Slot>,
    /// A bit for each slot that is not free, and a bit for each of those words that is full.
    taken: Vec<u64>,
    full: [u64; MAX_FDS / BITS / BITS],
    count: usize,
}

#[derive(Default)]
pub struct FileTable(SpinLock<Slots>);

/// Defines a method that gets one kind of file, and fails with `EBADF` for any other.
macro_rules! getter {
    ($name:ident, $kind:ident) => {
        #[inline]
        pub fn $name(&self, fd: usize) -> Result<Arc<$kind>> {
            match self.0.lock().slots.get(fd) {
                Some(Slot::Open(File::$kind(file))) => Ok(file.clone()),
                _ => fail(EBADF),
            }
        }
    };
}

impl FileTable {
    getter!(handle, Handle);
    getter!(socket, Socket);
    getter!(capability, Capability);
    getter!(process, Process);

    pub fn get(&self, fd: usize) -> Result<File> {
        match self.0.lock().slots.get(fd) {
            Some(Slot::Open(file)) => Ok(file.clone()),
            _ => fail(EBADF),
        }
    }

    /// Sets `fd` aside, or the lowest free number if it is `NO_FD`. Doing so before asking a scheme
    /// to open means that a full table never leaves a file created.
    pub fn reserve(&self, fd: usize) -> Result<Reservation<'_>> {
        let limit = thread::current().process.budget.fds();
        let fd = pressure::with_room(|| self.0.lock().reserve(fd, limit))?;
        Ok(Reservation { table: self, fd })
    }

    /// As [`reserve`](Self::reserve), then fills the slot.
    pub fn insert(&self, fd: usize, file: File) -> Result<usize> {
        Ok(self.reserve(fd)?.fill(file))
    }

    pub fn remove(&self, fd: usize) -> Result<File> {
        let mut table = self.0.lock();
        let Some(Slot::Open(file)) = table.slots.get(fd) else {
            return fail(EBADF);
        };
        let file = file.clone();
        table.free(fd);
        Ok(file)
    }

    pub fn fork(&self) -> Result<Self> {
        let (table, mut copy) = (self.0.lock(), Slots::default());
        copy.grow(table.slots.len())?;
        for (fd, slot) in table.slots.iter().enumerate() {
            if let Slot::Open(_) = slot {
                copy.take(fd, slot.clone());
            }
        }
        Ok(Self(SpinLock::new(copy)))
    }

    /// Calls `visit` for each file, with the table locked.
    pub fn each(&self, mut visit: impl FnMut(&File)) {
        for slot in &self.0.lock().slots {
            if let Slot::Open(file) = slot {
                visit(file);
            }
        }
    }

    /// Empties the table.
    pub fn take_all(&self) -> impl Iterator<Item = File> + use<> {
        let slots = core::mem::take(&mut *self.0.lock()).slots;
        slots.into_iter().filter_map(|slot| {
            if let Slot::Open(file) = slot {
                Some(file)
            } else {
                None
            }
        })
    }
}

impl Slots {
    #[inline]
    fn reserve(&mut self, fd: usize, limit: usize) -> Result<usize> {
        let fd = if fd == NO_FD { self.lowest_free() } else { fd };
        ensure(fd < limit, EMFILE)?;
        match self.slots.get(fd) {
            None => self.grow(fd + 1)?,
            Some(Slot::Free) if self.count < heap::MANY_RECORDS => {}
            Some(Slot::Free) => heap::ensure_room_for_record(self.count)?,
            Some(_) => return fail(EEXIST),
        }
        self.take(fd, Slot::Reserved);
        Ok(fd)
    }

    #[inline]
    fn lowest_free(&self) -> usize {
        let Some(group) = self.full.iter().position(|&words| words != u64::MAX) else {
            return MAX_FDS;
        };
        let word = group * BITS + self.full[group].trailing_ones() as usize;
        word * BITS + self.taken.get(word).map_or(0, |bits| bits.trailing_ones()) as usize
    }

    #[cold]
    fn grow(&mut self, len: usize) -> Result<()> {
        heap::ensure_room_for_record(len)?;
        if len > self.slots.capacity() && len > heap::MANY_RECORDS {
            // A long table must not eat into the kernel's reserve.
            ensure(frame::has_room(2 * len * size_of::<Slot>()), ENOMEM)?;
        }
        self.slots
            .try_reserve(len - self.slots.len())
            .map_err(|_| Error::new(ENOMEM))?;
        self.slots.resize(len, Slot::Free);
        self.taken.resize(len.div_ceil(BITS), 0);
        Ok(())
    }

    #[inline]
    fn take(&mut self, fd: usize, slot: Slot) {
        let word = fd / BITS;
        self.slots[fd] = slot;
        self.count += 1;
        self.taken[word] |= 1 << (fd % BITS);
        if self.taken[word] == u64::MAX {
            self.full[word / BITS] |= 1 << (word % BITS);
        }
    }

    fn free(&mut self, fd: usize) {
        let word = fd / BITS;
        self.slots[fd] = Slot::Free;
        self.count -= 1;
        self.taken[word] &= !(1 << (fd % BITS));
        self.full[word / BITS] &= !(1 << (word % BITS));
    }
}

/// A descriptor number that is set aside. Dropping it frees the number again.
pub struct Reservation<'a> {
    table: &'a FileTable,
    fd: usize,
}

impl Reservation<'_> {
    pub fn fd(&self) -> usize {
        self.fd
    }

    /// Returns the number.
    pub fn fill(self, file: File) -> usize {
        let this = core::mem::ManuallyDrop::new(self);
        this.table.0.lock().slots[this.fd] = Slot::Open(file);
        this.fd
    }
}

impl Drop for Reservation<'_> {
    fn drop(&mut self) {
        self.table.0.lock().free(self.fd);
    }
}
