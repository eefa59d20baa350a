//! Page faults: filling a page table from what the regions say, and asking a scheme for what its
//! object lacks.

#![forbid(unsafe_code)]

use abi::capability::Rights;
use abi::error::{EFAULT, EINTR, ENOMEM, Error};
use abi::process::ExitStatus;
use abi::scheme::FaultFlags;
use abi::{HUGE_PAGE_SIZE, PAGE_SIZE};
use alloc::sync::Arc;
use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;

use super::frame::{self, Frame};
use super::object::View;
use super::region::{Backing, Region};
use super::space::{AddressSpace, Contents};
use super::table::{Entry, PageTable};
use super::user::UserSlice;
use super::{overlap, page_start};
use crate::arch::cpu;
use crate::capability::Frames;
use crate::ensure;
use crate::task::{pressure, scheduler, thread};

pub enum Fault {
    /// The address is not mapped, or not with that right.
    Denied,
    /// The page could not be provided.
    Refused(Error),
}

impl Fault {
    pub fn status(self, address: usize) -> ExitStatus {
        match self {
            Self::Denied => ExitStatus::BadAccess { address },
            Self::Refused(error) => ExitStatus::Refused { address, error },
        }
    }
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self::Refused(error)
    }
}

impl From<Fault> for Error {
    /// What a system call reports when its buffer faults.
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Refused(error) if error.errno == ENOMEM => error,
            _ => Error::new(EFAULT),
        }
    }
}

enum Step {
    /// The page is mapped, and so is everything after it up to this address.
    Mapped(usize),
    /// The scheme has to grant the page, which lies in this region.
    Ask(Arc<View>, Region, FaultFlags),
}

impl AddressSpace {
    /// Makes `access` to `address` possible, in the current address space.
    pub fn fault(&self, address: usize, access: Rights) -> Result<(), Fault> {
        self.faults.fetch_add(1, Relaxed);
        loop {
            match self.resolve(page_start(address), access, None) {
                Err(Fault::Refused(error)) if error.errno == ENOMEM && pressure::relieve() => {}
                result => return result.map(drop),
            }
        }
    }

    /// Faults in `range` of the current address space, as far as there is room.
    pub fn populate(&self, range: Range<usize>, access: Rights) {
        let mut next = range.start;
        while next < range.end && frame::has_room(0) {
            let Ok(end) = self.resolve(next, access, Some(&range)) else {
                return;
            };
            next = end;
            scheduler::breathe();
        }
    }

    /// The frame of a page of the current address space, if it is the process's own to lend. Other
    /// frames can be revoked, which must never wait for a borrower.
    pub fn lend(&self, page: usize, access: Rights) -> Result<Option<Frame>, Fault> {
        loop {
            let contents = self.contents.lock();
            let region = contents.regions.find(page);
            if !region.is_some_and(|region| {
                matches!(region.backing, Backing::Anonymous) && region.key == 0
            }) {
                return Ok(None);
            }
            let entry = contents.table.get(page);
            if entry.is_present() && (entry.is_writable() || access == Rights::READ) {
                return Ok(contents.table.frame(page));
            }
            drop(contents);
            self.fault(page, access)?;
        }
    }

    /// Names the word at `address` in a way that all who share it agree on, whatever its frame.
    pub fn futex_key(&self, address: usize) -> Option<[usize; 2]> {
        let contents = self.contents.lock();
        let region = contents.regions.find(address)?;
        let offset = region.page_at(address) * PAGE_SIZE + address % PAGE_SIZE;
        Some(match &region.backing {
            Backing::File(view) if region.shared => [view.object().identity(), offset],
            Backing::Memory(capability) if region.shared => capability.identity_of(offset),
            _ => [&raw const *self as usize, address],
        })
    }

    fn resolve(
        &self,
        page: usize,
        access: Rights,
        prefault: Option<&Range<usize>>,
    ) -> Result<usize, Fault> {
        loop {
            ensure(!thread::current().is_killed(), EINTR)?;
            let step = self.step(&mut self.contents.lock(), page, access)?;
            let (view, mut region, mut flags) = match step {
                Step::Mapped(end) => return Ok(end),
                Step::Ask(view, region, flags) => (view, region, flags),
            };
            if let Some(range) = prefault {
                (region, flags) = (region.part(range), flags | FaultFlags::PREFAULT);
            }
            // The grant may be taken back before this thread runs again, so look afresh.
            view.mapping
                .ask_for(region.page_at(page), region.pages(), flags)?;
        }
    }

    fn step(&self, contents: &mut Contents, page: usize, access: Rights) -> Result<Step, Fault> {
        let Contents { table, regions } = contents;
        let region = regions
            .find_to_fill(page)
            .filter(|region| allows(region, access))
            .ok_or(Fault::Denied)?;
        let (write, done) = (access == Rights::WRITE, Ok(Step::Mapped(page + PAGE_SIZE)));
        if table.get(page).is_owned() {
            return self.reuse_private(table, region, page, write).and(done);
        }
        // Even a borrowed page may take new tables.
        thread::current()
            .process
            .budget
            .ensure_room_beside(table.frames())?;
        let index = region.page_at(page);
        let frames = match &region.backing {
            Backing::Anonymous => {
                table.insert(page, Frame::new()?, region.rights, region.key)?;
                return done;
            }
            Backing::Memory(capability) => capability.frames_around(index)?,
            Backing::File(view) => {
                match view.object().frames_around(index, write && region.shared)? {
                    Some(frames) => frames,
                    None => {
                        let flags = if write && region.shared {
                            FaultFlags::WRITE
                        } else {
                            FaultFlags::empty()
                        };
                        return Ok(Step::Ask(view.clone(), region.clone(), flags));
                    }
                }
            }
        };
        let end = self.borrow(table, region, page, &frames)?;
        if write && !region.shared {
            return self.copy_private(table, region, page).and(done);
        }
        Ok(Step::Mapped(end))
    }

    /// Maps as many of `frames` as share a last-level table with `page`, and returns their end.
    fn borrow(
        &self,
        table: &mut PageTable,
        region: &Region,
        page: usize,
        frames: &Frames,
    ) -> Result<usize, Fault> {
        let block = page & !(HUGE_PAGE_SIZE - 1);
        let range = overlap(
            &region.addresses_of(&frames.pages),
            &(block..block + HUGE_PAGE_SIZE),
        );
        let address =
            frames.address + (region.page_at(range.start) - frames.pages.start) * PAGE_SIZE;
        let entry = Entry::borrowing(address, region.rights, region.key);
        let entry = if region.shared && frames.writable {
            entry
        } else {
            entry.read_only()
        };
        if region.shared && range.len() == HUGE_PAGE_SIZE && address.is_multiple_of(HUGE_PAGE_SIZE)
        {
            self.map_huge(table, block, entry)?;
        } else {
            if table.get(page).is_huge() {
                table.forget_borrowed(range.clone());
                self.flush();
            }
            table.fill(range.clone(), entry)?;
        }
        Ok(range.end)
    }

    /// Restores the rights of a private page, which a store must first have to itself.
    fn reuse_private(
        &self,
        table: &mut PageTable,
        region: &Region,
        page: usize,
        write: bool,
    ) -> Result<(), Fault> {
        let old = table.get(page);
        let new = old.with(region.rights, region.key);
        // One reference is the table's, and one is ours.
        let is_sole_user = table
            .frame(page)
            .is_some_and(|frame| frame.references() == 2);
        if is_sole_user || old.is_writable() {
            return Ok(table.set(page, new)?);
        }
        table.set(page, new.read_only())?;
        if write {
            self.copy_private(table, region, page)
        } else {
            Ok(())
        }
    }

    /// Replaces the readable page at `page` with a private copy.
    fn copy_private(
        &self,
        table: &mut PageTable,
        region: &Region,
        page: usize,
    ) -> Result<(), Fault> {
        let copy = Frame::new()?;
        if !UserSlice::new(page, PAGE_SIZE)?.read_resident_page(&copy) {
            return Err(Fault::Denied);
        }
        // No CPU may still read the old frame once another can store to the new one.
        let _old = table.remove(page..page + PAGE_SIZE, &(0..0));
        self.flush();
        Ok(table.insert(page, copy, region.rights, region.key)?)
    }
}

/// Whether the region's rights, and the current thread's rights for its key, allow `access`.
fn allows(region: &Region, access: Rights) -> bool {
    let denied = cpu::key_rights() >> (2 * region.key);
    match access {
        Rights::WRITE => region.rights.contains(access) && denied & 0b11 == 0,
        Rights::EXECUTE => region.rights.contains(access),
        // The hardware has no page that can be written or run but not read.
        _ => !region.rights.is_empty() && denied & 0b01 == 0,
    }
}
