//! What a descriptor refers to, and each process's table of them.

#![forbid(unsafe_code)]

use abi::error::{EBADF, EEXIST, EMFILE, ENOMEM};
use abi::{Error, NO_FD, Result};
use alloc::sync::Arc;
use alloc::vec::Vec;

use crate::capability::Capability;
use crate::memory::frame;
use crate::scheme::{Handle, Socket};
use crate::sync::SpinLock;
use crate::task::process::Process;
use crate::task::thread;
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

#[derive(Default)]
struct Slots {
    slots: Vec<Slot>,
    /// No slot below this is free.
    lowest_free: usize,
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
        let Slots { slots, lowest_free } = &mut *self.0.lock();
        let is_taken = |slots: &[Slot], fd| !matches!(slots.get(fd), None | Some(Slot::Free));
        while is_taken(slots, *lowest_free) {
            *lowest_free += 1;
        }
        let fd = if fd == NO_FD { *lowest_free } else { fd };
        ensure(fd < limit, EMFILE)?;
        ensure(!is_taken(slots, fd), EEXIST)?;
        if fd >= slots.len() {
            frame::ensure_room()?;
            slots
                .try_reserve(fd + 1 - slots.len())
                .map_err(|_| Error::new(ENOMEM))?;
            slots.resize(fd + 1, Slot::Free);
        }
        slots[fd] = Slot::Reserved;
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
        frame::ensure_room()?;
        let open = |slot: &Slot| {
            if let Slot::Open(_) = slot {
                slot.clone()
            } else {
                Slot::Free
            }
        };
        let (table, mut slots) = (self.0.lock(), Vec::new());
        slots
            .try_reserve_exact(table.slots.len())
            .map_err(|_| Error::new(ENOMEM))?;
        slots.extend(table.slots.iter().map(open));
        Ok(Self(SpinLock::new(Slots {
            slots,
            lowest_free: 0,
        })))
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
    fn free(&mut self, fd: usize) {
        self.slots[fd] = Slot::Free;
        self.lowest_free = self.lowest_free.min(fd);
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
