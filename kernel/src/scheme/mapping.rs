//! Mappings of a scheme's files: asking for one, forwarding its faults, and telling of its end.

#![forbid(unsafe_code)]

use abi::capability::Rights;
use abi::error::ENODEV;
use abi::flag::{MapFlags, MunmapFlags};
use abi::scheme::{FaultFlags, OP_FAULT, Opcode, RESPOND_WITH_OBJECT};
use abi::{PAGE_SIZE, Result};
use alloc::collections::BTreeMap;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::ops::Range;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::slot::Answer;
use super::{Handle, Request, Scheme};
use crate::capability::Capability;
use crate::fail;
use crate::file::File;
use crate::memory::object::{Object, PAGE_LIMIT};
use crate::memory::space::Restriction;
use crate::sync::SpinLock;
use crate::task::thread;

/// The objects that anyone maps, by the daemon's numbers, each with its count of [`FileMapping`]s.
#[derive(Default)]
pub(super) struct Objects(SpinLock<BTreeMap<u64, (Arc<Object>, usize)>>);

impl Objects {
    fn acquire(&self, number: u64) -> Arc<Object> {
        let mut objects = self.0.lock();
        let (object, mappings) = objects.entry(number).or_default();
        *mappings += 1;
        object.clone()
    }

    fn release(&self, number: u64) {
        let mut objects = self.0.lock();
        match objects.get_mut(&number) {
            Some((_, mappings @ 2..)) => *mappings -= 1,
            _ => drop(objects.remove(&number)),
        }
    }

    pub(super) fn revoke_all(&self) {
        let objects: Vec<_> = self
            .0
            .lock()
            .values()
            .map(|(object, _)| object.clone())
            .collect();
        objects
            .iter()
            .for_each(|object| object.restrict(0..PAGE_LIMIT, Restriction::Revoke));
    }
}

impl Scheme {
    /// The object with this number, if anyone maps it.
    pub fn object(&self, number: u64) -> Option<Arc<Object>> {
        self.objects
            .0
            .lock()
            .get(&number)
            .map(|(object, _)| object.clone())
    }
}

/// What a daemon offers for mapping.
pub enum Mappable {
    /// With the most rights that the mapping may have over the object.
    File(Arc<FileMapping>, Rights),
    Memory(Arc<Capability>),
}

/// What one `MmapPrep` asks for.
#[derive(Clone)]
struct Wish {
    handle: Arc<Handle>,
    offset: u64,
    len: u64,
    flags: MapFlags,
}

/// What one `MmapPrep` began, however it has been split and inherited. Dropping it tells the daemon.
pub struct FileMapping {
    pub object: Arc<Object>,
    number: u64,
    wish: Wish,
    may_store: bool,
    /// The most bytes by which it has grown past the end of its wish.
    growth: AtomicU64,
    has_ended: bool,
}

impl FileMapping {
    pub fn prepare(
        handle: Arc<Handle>,
        offset: usize,
        len: usize,
        flags: MapFlags,
    ) -> Result<Mappable> {
        let wish = Wish {
            handle,
            offset: offset as u64,
            len: len as u64,
            flags,
        };
        let args = [
            wish.handle.number,
            wish.len,
            flags.bits() as u64,
            wish.offset,
            0,
            0,
        ];
        wish.handle
            .request(Opcode::MmapPrep as u8)?
            .send(args, &wish, Self::offered)
    }

    fn offered(wish: &Wish, answer: &mut Answer) -> Result<Mappable> {
        let number = answer.result()? as u64;
        if answer.opcode() != RESPOND_WITH_OBJECT {
            let Some(File::Capability(memory)) = answer.files.pop() else {
                return fail(ENODEV);
            };
            return Ok(Mappable::Memory(memory));
        }
        let ceiling = Rights::from_bits_truncate(answer.cqe.extra());
        let mapping = Self {
            object: wish.handle.scheme.objects.acquire(number),
            number,
            wish: wish.clone(),
            may_store: wish.flags.contains(MapFlags::MAP_SHARED) && ceiling.contains(Rights::WRITE),
            growth: AtomicU64::new(0),
            has_ended: false,
        };
        Ok(Mappable::File(Arc::new(mapping), ceiling))
    }

    /// Notes that it now shows the object's pages up to `end`.
    pub fn reach(&self, end: usize) {
        let growth = ((end * PAGE_SIZE) as u64).saturating_sub(self.wish.offset + self.wish.len);
        self.growth.fetch_max(growth, Relaxed);
    }

    /// Asks the daemon to grant `page`, which is one of `mapped`.
    pub fn ask_for(
        self: &Arc<Self>,
        page: usize,
        mapped: Range<usize>,
        flags: FaultFlags,
    ) -> Result<()> {
        let mut request = self.wish.handle.request(OP_FAULT)?;
        request.pages_before = u16::try_from(page - mapped.start).unwrap_or(u16::MAX);
        let pages = (mapped.end - page) as u64;
        self.ask(request, [self.number, page as u64, pages, flags.bits()])
    }

    pub fn sync(self: &Arc<Self>, pages: Range<usize>, flags: usize) -> Result<()> {
        let [offset, len] = [pages.start, pages.len()].map(|pages| (pages * PAGE_SIZE) as u64);
        let request = self.wish.handle.request(Opcode::Msync as u8)?;
        self.ask(request, [len, flags as u64, offset, self.number])
    }

    fn ask(self: &Arc<Self>, mut request: Request, [a, b, c, d]: [u64; 4]) -> Result<()> {
        let args = [self.wish.handle.number, a, b, c, d, 0];
        request.ask(args, self).map(drop)
    }

    /// Drops a reference. If it is the last, waits until the daemon has heard.
    pub fn end(this: Arc<Self>) {
        let Some(mut mapping) = Arc::into_inner(this).filter(|_| !thread::current().is_killed())
        else {
            return;
        };
        let handle = mapping.wish.handle.clone();
        if let Ok(mut request) = Request::new(&handle.scheme, Opcode::Munmap as u8) {
            _ = request.ask(mapping.farewell(), &handle);
        }
        drop(mapping);
        _ = Handle::close(handle);
    }

    /// Lets go of the object, and returns the arguments of the `Munmap` that must follow.
    fn farewell(&mut self) -> [u64; 6] {
        self.has_ended = true;
        let Wish {
            handle,
            offset,
            len,
            ..
        } = &self.wish;
        handle.scheme.objects.release(self.number);
        let flags = if self.may_store {
            MunmapFlags::NEEDS_SYNC.bits()
        } else {
            0
        };
        let growth = *self.growth.get_mut();
        [
            handle.number,
            *len,
            flags as u64,
            *offset,
            self.number,
            growth,
        ]
    }
}

impl Drop for FileMapping {
    fn drop(&mut self) {
        if !self.has_ended {
            let (args, handle) = (self.farewell(), &self.wish.handle);
            handle
                .scheme
                .notify(Opcode::Munmap, args, Some(handle.clone()));
        }
    }
}
