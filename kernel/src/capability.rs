//! Capabilities: a range of a resource, with rights over it. A new one is only ever a part of an old
//! one, or fresh RAM.

#![forbid(unsafe_code)]

use abi::capability::{CapabilityInfo, Rights};
use abi::error::{EBADF, EINVAL, EKEYREVOKED, ELOOP, ENXIO, EPERM};
use abi::{PAGE_SIZE, Result};
use alloc::collections::BTreeMap;
use alloc::collections::btree_map::Entry;
use alloc::sync::Arc;
use core::ops::Range;
use core::sync::atomic::{AtomicU64, Ordering::SeqCst};

use crate::memory::frame::{self, Frame};
use crate::memory::overlap;
use crate::sync::{Once, SpinLock};
use crate::task::budget::Budget;
use crate::task::{process, thread};
use crate::{ensure, fail};

/// How many times in a row a capability can be narrowed.
const MAX_DEPTH: usize = 16;

#[derive(Clone)]
pub enum Resource {
    System,
    /// Physical addresses, apart from these ranges, which are RAM or the kernel's devices.
    Devices(Arc<[Range<usize>]>),
    /// Physical addresses of RAM that the frame allocator leaves alone.
    BootArchive,
    Ram(Arc<Ram>),
    Ports,
    Interrupts,
}

/// Frames by page number, allocated when they are first touched.
pub struct Ram {
    frames: SpinLock<BTreeMap<usize, Frame>>,
    /// Its creator's.
    budget: Arc<Budget>,
}

impl Ram {
    fn new() -> Arc<Self> {
        Arc::new(Self {
            frames: SpinLock::default(),
            budget: thread::current().process.budget.clone(),
        })
    }

    pub fn holding(bytes: &[u8]) -> Result<Arc<Self>> {
        let ram = Self::new();
        for (page, bytes) in bytes.chunks(PAGE_SIZE).enumerate() {
            ram.frame(page)?.write(0, bytes);
        }
        Ok(ram)
    }

    /// The bytes that have been touched.
    pub fn resident(&self) -> usize {
        self.frames.lock().len() * PAGE_SIZE
    }

    fn frame(&self, page: usize) -> Result<Frame> {
        Ok(match self.frames.lock().entry(page) {
            Entry::Occupied(entry) => entry.get().clone(),
            Entry::Vacant(entry) => entry.insert(self.budget.shared_frame()?).clone(),
        })
    }
}

impl Drop for Ram {
    fn drop(&mut self) {
        self.budget.refund_shared(self.frames.get_mut().len());
    }
}

/// Consecutive frames behind `pages`, from physical `address` on.
pub struct Frames {
    pub pages: Range<usize>,
    pub address: usize,
    pub writable: bool,
}

impl Frames {
    /// The one frame of zeros, behind `page`.
    pub fn zeros(page: usize) -> Result<Self> {
        static ZEROS: Once<Frame> = Once::new();
        let address = ZEROS.try_call_once(Frame::new)?.address();
        Ok(Self {
            pages: page..page + 1,
            address,
            writable: false,
        })
    }
}

pub struct Capability {
    pub resource: Resource,
    pub range: Range<usize>,
    pub rights: Rights,
    /// The capability that this is a part of, and its generation at the time.
    parent: Option<(Arc<Capability>, u64)>,
    /// Steps when the parts derived so far are revoked.
    generation: AtomicU64,
}

impl Capability {
    pub fn root(resource: Resource, range: Range<usize>, rights: Rights) -> Arc<Self> {
        Arc::new(Self {
            resource,
            range,
            rights,
            parent: None,
            generation: AtomicU64::new(0),
        })
    }

    pub fn fresh_ram(len: usize) -> Result<Arc<Self>> {
        ensure(len > 0 && len <= isize::MAX as usize, EINVAL)?;
        frame::ensure_room()?;
        Ok(Self::root(Resource::Ram(Ram::new()), 0..len, Rights::all()))
    }

    pub fn narrow(
        self: &Arc<Self>,
        offset: usize,
        len: usize,
        rights: Rights,
    ) -> Result<Arc<Self>> {
        let parent = Some((self.clone(), self.generation.load(SeqCst)));
        let range = self.check(offset, len, rights)?;
        let whole_pages = offset.is_multiple_of(PAGE_SIZE)
            && (len.is_multiple_of(PAGE_SIZE) || range.end == self.range.end);
        ensure(whole_pages || !self.is_memory(), EINVAL)?;
        ensure(self.lineage().count() < MAX_DEPTH, ELOOP)?;
        frame::ensure_room()?;
        let resource = self.resource.clone();
        Ok(Arc::new(Self {
            resource,
            range,
            rights,
            parent,
            generation: AtomicU64::new(0),
        }))
    }

    /// The part of the resource at `offset`, if the holder has `rights` over all of it.
    pub fn check(&self, offset: usize, len: usize, rights: Rights) -> Result<Range<usize>> {
        ensure(!self.is_revoked(), EKEYREVOKED)?;
        ensure(
            self.rights.contains(rights) && offset.saturating_add(len) <= self.range.len(),
            EPERM,
        )?;
        let range = self.range.start + offset..self.range.start + offset + len;
        if let Resource::Devices(excluded) = &self.resource {
            ensure(
                excluded
                    .iter()
                    .all(|excluded| overlap(excluded, &range).is_empty()),
                EPERM,
            )?;
        }
        Ok(range)
    }

    /// As [`check`](Self::check), for whole pages of memory. The last page may be a partial one.
    pub fn check_pages(&self, first: usize, count: usize, rights: Rights) -> Result<()> {
        ensure(self.is_memory(), EBADF)?;
        let len = count
            .saturating_mul(PAGE_SIZE)
            .saturating_sub(PAGE_SIZE - 1);
        self.check(first.saturating_mul(PAGE_SIZE), len, rights)
            .map(drop)
    }

    fn is_memory(&self) -> bool {
        matches!(
            self.resource,
            Resource::Devices(_) | Resource::BootArchive | Resource::Ram(_)
        )
    }

    /// The longest run of consecutive frames that holds `page`, which counts from the range's start.
    pub fn frames_around(&self, page: usize) -> Result<Frames> {
        ensure(page < self.range.len().div_ceil(PAGE_SIZE), ENXIO)?;
        let address = self.check(page * PAGE_SIZE, 1, Rights::empty())?.start;
        let mut run = self.range.clone();
        match &self.resource {
            Resource::Ram(ram) => {
                let address = ram.frame(address / PAGE_SIZE)?.address();
                return Ok(Frames {
                    pages: page..page + 1,
                    address,
                    writable: true,
                });
            }
            Resource::Devices(excluded) => {
                for excluded in excluded.iter() {
                    if excluded.end <= address {
                        run.start = run.start.max(excluded.end.next_multiple_of(PAGE_SIZE));
                    } else {
                        run.end = run.end.min(excluded.start);
                    }
                }
            }
            Resource::BootArchive => {}
            _ => return fail(EBADF),
        }
        let pages = (run.start - self.range.start) / PAGE_SIZE
            ..(run.end - self.range.start).div_ceil(PAGE_SIZE);
        ensure(pages.contains(&page), EPERM)?;
        Ok(Frames {
            pages,
            address: run.start,
            writable: true,
        })
    }

    /// Names the byte at `offset` alike for every capability that covers it.
    pub fn identity_of(&self, offset: usize) -> [usize; 2] {
        let resource = match &self.resource {
            Resource::Ram(ram) => Arc::as_ptr(ram) as usize,
            _ => 0,
        };
        [resource, self.range.start.wrapping_add(offset)]
    }

    pub fn revoke_derived(&self) {
        self.generation.fetch_add(1, SeqCst);
        if self.is_memory() {
            process::all()
                .iter()
                .for_each(|process| process.space.forget_revoked());
        }
    }

    pub fn is_revoked(&self) -> bool {
        self.lineage()
            .any(|(parent, generation)| parent.generation.load(SeqCst) != *generation)
    }

    fn lineage(&self) -> impl Iterator<Item = &(Arc<Capability>, u64)> {
        core::iter::successors(self.parent.as_ref(), |(parent, _)| parent.parent.as_ref())
    }

    pub fn info(&self) -> CapabilityInfo {
        let kind = match self.resource {
            Resource::System => CapabilityInfo::SYSTEM,
            Resource::Devices(_) => CapabilityInfo::DEVICE_MEMORY,
            Resource::BootArchive | Resource::Ram(_) => CapabilityInfo::RAM,
            Resource::Ports => CapabilityInfo::PORTS,
            Resource::Interrupts => CapabilityInfo::INTERRUPTS,
        };
        CapabilityInfo {
            start: self.range.start as u64,
            len: self.range.len() as u64,
            rights: self.rights,
            kind,
        }
    }
}
