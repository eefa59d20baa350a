//! An address space, and the calls that change its mappings. Faults are in `fault.rs`.
//!
//! Whatever takes a right away flushes the TLBs before it unlocks, and before it lets go of any
//! frame or backing. Rights are only ever added by a fault.

use abi::capability::Rights;
use abi::error::{EACCES, EEXIST, EFAULT, ENOMEM};
use abi::memory::USER_END;
use abi::{HUGE_PAGE_SIZE, PAGE_SIZE, Result};
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::arch::asm;
use core::ops::Range;
use core::sync::atomic::{AtomicU64, Ordering::SeqCst};

use super::heap;
use super::object::{Object, View};
use super::region::{Backing, Filled, Region, Regions};
use super::table::{Entry, PageTable};
use crate::arch::cpu::{self, Cpu};
use crate::arch::tlb;
use crate::capability::Capability;
use crate::device::apic;
use crate::scheme::FileMapping;
use crate::sync::SpinLock;
use crate::task::thread;
use crate::{ensure, fail};

pub const EVERYTHING: Range<usize> = 0..USER_END;
/// Up to this many pages, it pays to see whether a restriction has left a region nothing more to
/// lose. A program that never unmaps may have thousands of such regions on one file.
const SHORT_REGION: usize = 64;

pub struct AddressSpace {
    root: usize,
    /// The mask of CPUs that have it loaded.
    users: AtomicU64,
    pub faults: AtomicU64,
    pub(super) contents: SpinLock<Contents>,
}

pub(super) struct Contents {
    pub table: PageTable,
    pub regions: Regions,
}

/// Where a mapping is to go.
#[derive(Clone, Copy)]
pub enum Placement {
    /// Anywhere; at this address if it is free.
    Near(usize),
    /// Here, if it is free.
    Exactly(usize),
    /// Here, whatever was there.
    Over(usize),
}

/// What a scheme takes from the mappers of an object.
#[derive(Clone, Copy)]
pub enum Restriction {
    WriteProtect,
    Revoke,
}

impl AddressSpace {
    pub fn new() -> Result<Arc<Self>> {
        let table = PageTable::new(EVERYTHING)?;
        Ok(Arc::new(Self {
            root: table.root(),
            users: AtomicU64::new(0),
            faults: AtomicU64::new(0),
            contents: SpinLock::new(Contents {
                table,
                regions: Regions::default(),
            }),
        }))
    }

    /// Loads it on `cpu`, the current one, in place of `previous`.
    #[inline]
    pub fn activate(&self, cpu: &Cpu, previous: &Self) {
        if !core::ptr::eq(self, previous) {
            self.users.fetch_or(cpu.bit(), SeqCst);
            // SAFETY: every address space maps the kernel alike, and the thread keeps this one alive.
            unsafe { asm!("mov cr3, {}", in(reg) self.root, options(nostack, preserves_flags)) };
            previous.users.fetch_and(!cpu.bit(), SeqCst);
        }
    }

    /// Makes every other CPU that runs one of its threads enter the kernel.
    pub fn nudge_users(&self) {
        cpu::each(self.users.load(SeqCst) & !cpu::current().bit()).for_each(apic::nudge);
    }

    pub fn flush(&self) {
        tlb::flush(&self.users);
    }

    /// The bytes of its private pages and its tables.
    pub fn resident(&self) -> usize {
        self.contents.lock().table.frames() * PAGE_SIZE
    }

    /// The same, with each page divided among those who share it.
    pub fn share_of_resident(&self) -> usize {
        self.contents.lock().table.share_of_bytes()
    }

    /// Calls `visit` for each region, with the capability that it shows, if any.
    pub fn each_region(&self, mut visit: impl FnMut(Option<&Capability>)) {
        for region in self.contents.lock().regions.touching(&EVERYTHING) {
            visit(match &region.backing {
                Backing::Memory(capability) => Some(capability),
                _ => None,
            });
        }
    }

    pub fn entry(&self, address: usize) -> Entry {
        self.contents.lock().table.get(address)
    }

    /// Runs `change` on the page table, then flushes the TLBs.
    pub fn with_table<T>(&self, change: impl FnOnce(&mut PageTable) -> T) -> T {
        let mut contents = self.contents.lock();
        let result = change(&mut contents.table);
        self.flush();
        result
    }

    /// Whether all of `range` is mapped.
    pub fn covers(&self, range: &Range<usize>) -> bool {
        self.contents.lock().regions.covers(range)
    }

    /// The parts of regions that make up `range`, all of which must be mapped.
    pub fn regions(&self, range: &Range<usize>) -> Result<Vec<Region>> {
        let contents = self.contents.lock();
        ensure(contents.regions.covers(range), ENOMEM)?;
        Ok(contents
            .regions
            .touching(range)
            .map(|region| region.part(range))
            .collect())
    }

    /// Adds `region`, and returns where.
    pub fn map(&self, region: Region, placement: Placement) -> Result<usize> {
        let mut contents = self.contents.lock();
        contents.ensure_room(1)?;
        let (start, replaced) = self.make_room(&mut contents, &region, placement)?;
        contents.regions.insert(region.at(start));
        drop(contents);
        end_mappings(replaced);
        Ok(start)
    }

    /// Returns the address, and the regions that were there.
    fn make_room(
        &self,
        contents: &mut Contents,
        region: &Region,
        placement: Placement,
    ) -> Result<(usize, Vec<Region>)> {
        let len = region.range.len();
        let start = match placement {
            Placement::Near(hint) => contents.regions.place(hint, len, region.first_page)?,
            Placement::Exactly(start) => {
                ensure(contents.regions.is_free(&(start..start + len)), EEXIST).map(|()| start)?
            }
            Placement::Over(start) => {
                return Ok((start, self.remove(contents, start..start + len)));
            }
        };
        Ok((start, Vec::new()))
    }

    pub fn unmap(&self, range: Range<usize>) -> Result<()> {
        let mut contents = self.contents.lock();
        let splits =
            |region: &Region| region.range.start < range.start && range.end < region.range.end;
        if contents.regions.find(range.start).is_some_and(splits) {
            contents.ensure_room(1)?;
        }
        let removed = self.remove(&mut contents, range);
        drop(contents);
        end_mappings(removed);
        Ok(())
    }

    fn remove(&self, contents: &mut Contents, range: Range<usize>) -> Vec<Region> {
        let regions = contents.regions.remove(&range);
        let gap = contents.regions.gap_around(&range);
        let pages = contents.table.remove(range, &gap);
        if pages.needs_flush() {
            self.flush();
        }
        regions
    }

    pub fn protect(&self, range: Range<usize>, rights: Rights) -> Result<()> {
        self.change(range, rights, |region| region.rights = rights)
    }

    pub fn set_key(&self, range: Range<usize>, key: u8) -> Result<()> {
        self.change(range, Rights::empty(), |region| region.key = key)
    }

    /// Changes the settings of all of `range` or, if a ceiling lacks `needed`, of none of it.
    fn change(
        &self,
        range: Range<usize>,
        needed: Rights,
        change: impl Fn(&mut Region),
    ) -> Result<()> {
        let contents = &mut *self.contents.lock();
        ensure(contents.regions.covers(&range), ENOMEM)?;
        ensure(
            contents
                .regions
                .touching(&range)
                .all(|region| region.ceiling.contains(needed)),
            EACCES,
        )?;
        contents.ensure_room(2)?;
        let mut changed = contents.table.forget_borrowed(range.clone());
        for mut region in contents.regions.remove(&range) {
            region.filled = Filled::Not;
            change(&mut region);
            changed |= contents.table.update(region.range.clone(), |old| {
                let new = old.with(region.rights, region.key);
                if old.is_writable() {
                    new
                } else {
                    new.read_only()
                }
            });
            contents.regions.insert(region);
        }
        if changed {
            self.flush();
        }
        Ok(())
    }

    /// Gives the mapping at `old` the length `len`. With a placement it moves there, unless that is
    /// only `Near` and it can stay. Returns where it is.
    pub fn remap(
        &self,
        old: Range<usize>,
        len: usize,
        placement: Option<Placement>,
    ) -> Result<usize> {
        let mut guard = self.contents.lock();
        let contents = &mut *guard;
        let region = contents
            .regions
            .find(old.start)
            .filter(|region| old.end <= region.range.end);
        let Some(mut region) = region.map(|region| region.part(&old)) else {
            return fail(EFAULT);
        };
        contents.ensure_room(2)?;
        region.range.end = old.start + len;
        let can_stay = len <= old.len() || contents.regions.is_free(&(old.end..region.range.end));
        let (start, replaced) = match placement {
            None | Some(Placement::Near(_)) if can_stay => (old.start, Vec::new()),
            None => return fail(ENOMEM),
            Some(placement) => self.make_room(contents, &region, placement)?,
        };
        if let Backing::File(view) = &region.backing {
            view.mapping.reach(region.pages().end);
        }
        if start != old.start {
            let kept = old.start..old.start + len.min(old.len());
            let moved = contents.table.duplicate(kept, start);
            // Removing frees the tables that no region needs, so the new region comes first.
            contents.regions.insert(region.at(start));
            // On failure it is the copy that goes.
            self.remove(
                contents,
                if moved.is_ok() {
                    old
                } else {
                    start..start + len
                },
            );
            moved?;
        } else if len < old.len() {
            self.remove(contents, region.range.end..old.end);
        } else if len > old.len() {
            contents
                .regions
                .insert(region.part(&(old.end..region.range.end)));
        }
        drop(guard);
        end_mappings(replaced);
        Ok(start)
    }

    /// A copy whose private pages are shared with this one until either stores to them.
    pub fn fork(&self) -> Result<Arc<Self>> {
        let child = Self::new()?;
        let (mut ours, mut theirs) = (self.contents.lock(), child.contents.lock());
        if ours.table.prepare_to_share() {
            self.flush();
        }
        theirs.table.inherit(&ours.table)?;
        for mut region in ours.regions.touching(&EVERYTHING).cloned() {
            heap::ensure_room_for_record(theirs.regions.len())?;
            if let Backing::File(view) = &mut region.backing {
                *view = View::new(view.mapping.clone(), &child);
            }
            region.filled = Filled::Not;
            theirs.regions.insert(region);
        }
        drop(theirs);
        Ok(child)
    }

    /// Applies `restriction` wherever it shows `pages` of `object`.
    pub(super) fn restrict(&self, object: &Object, pages: &Range<usize>, restriction: Restriction) {
        let Contents { table, regions } = &mut *self.contents.lock();
        let mut changed = false;
        let allowed = match restriction {
            Restriction::Revoke => Filled::Not,
            Restriction::WriteProtect => Filled::ReadOnly,
        };
        let restricted = |entry: Entry| match restriction {
            _ if entry.is_owned() => entry,
            Restriction::Revoke => Entry::EMPTY,
            Restriction::WriteProtect => entry.read_only(),
        };
        regions.restrict(object, pages, allowed, |region| {
            let range = region.addresses_of(pages);
            changed |= table.update(range.clone(), restricted);
            let addresses = region.range.clone().step_by(PAGE_SIZE);
            let is_done = range == region.range
                || addresses.len() <= SHORT_REGION
                    && addresses
                        .map(|at| table.get(at))
                        .all(|entry| restricted(entry) == entry);
            if is_done { allowed } else { region.filled }
        });
        if changed {
            self.flush();
        }
    }

    /// Drops the entries that may have come from a capability that is now revoked.
    pub fn forget_revoked(&self) {
        let Contents { table, regions } = &mut *self.contents.lock();
        let stale = regions
            .touching(&EVERYTHING)
            .filter(|region| match &region.backing {
                Backing::Anonymous => false,
                Backing::Memory(capability) => capability.is_revoked(),
                Backing::File(view) => view.object().uses_revoked(),
            });
        if stale.fold(false, |changed, region| {
            changed | table.forget_borrowed(region.range.clone())
        }) {
            self.flush();
        }
    }

    /// Maps one huge page, in place of whatever borrowed entries were there.
    pub(super) fn map_huge(&self, table: &mut PageTable, start: usize, entry: Entry) -> Result<()> {
        let range = start..start + HUGE_PAGE_SIZE;
        let old = table.get(start);
        if old.is_huge() && old.is_writable() {
            // As in `PageTable::fill`.
            return Ok(());
        }
        if !old.is_huge() {
            let removed = table.remove(range.clone(), &range);
            if removed.needs_flush() {
                self.flush();
            }
        }
        table.set_huge(start, entry)
    }
}

impl Contents {
    /// Fails unless the current process may have `more` regions.
    fn ensure_room(&self, more: usize) -> Result<()> {
        ensure(
            self.regions.len() + more <= thread::current().process.budget.mappings(),
            ENOMEM,
        )?;
        heap::ensure_room_for_record(self.regions.len())
    }
}

/// Waits until the schemes have heard of the file mappings that end with these regions, so that
/// their locks are gone when the call returns. Hold no lock.
fn end_mappings(regions: Vec<Region>) {
    for region in regions {
        if let Backing::File(view) = region.backing {
            let mapping = view.mapping.clone();
            drop(view);
            FileMapping::end(mapping);
        }
    }
}
