//! A range of addresses, two banks of memory and an object. Each operation goes to the kernel and to
//! the model, and then some pages are tried.

use alloc::vec::Vec;
use core::ops::Range;
use core::sync::atomic::{AtomicU64, Ordering::SeqCst};

use fastrand::Rng;
use runtime::abi::data::Map;
use runtime::abi::memory::MREMAP_IN_PLACE;
use runtime::abi::number::*;
use runtime::abi::{NO_FD, PAGE_SIZE};
use runtime::capability::{Capability, Rights};
use runtime::error::{EACCES, EAGAIN, EEXIST, EFAULT, EINVAL, ENOMEM};
use runtime::flag::{FUTEX_WAIT, MremapFlags};
use runtime::memory::{MAP_POPULATE, MapFlags, Mapping, PageState, READ_WRITE};
use runtime::raw::syscall;
use runtime::scheme::{NewFdFlags, Run, Socket};
use runtime::time::{Duration, Instant};
use runtime::{Fd, futex};

use super::super::impostor::try_store;
use super::super::{fork, half_word, join, shared_page, word};
use super::pages::*;
use super::{Event, LANES, OFFERS};

/// The first lane crosses from one entry of the top page table to the next.
const FIRST_LANE: usize = 0x2000_0000_0000 - 768 * PAGE_SIZE;
/// The pages of a huge page, and of a page table.
const HUGE: usize = 512;
const BANK_BYTES: u64 = (BANK_PAGES * PAGE_SIZE) as u64;
const WORD_OFFSETS: [usize; 2] = [0, PAGE_SIZE - 8];

pub struct Lane {
    number: usize,
    start: usize,
    model: Model,
    random: Rng,
    operations: u64,
    /// While set, operations go only to the model: another process makes them.
    pretends: bool,
    has_forked: bool,
    socket: &'static Socket,
    file: Fd,
    /// Device memory and RAM, and what is derived from each for mapping and granting.
    banks: [Capability; 2],
    lent: [Capability; 2],
    /// The kernel forgets the grants of an object that nobody maps.
    anchor: Mapping,
}

fn derive(bank: &Capability) -> Capability {
    bank.narrow(0, BANK_BYTES, Rights::all()).unwrap()
}

fn protection(rights: Access) -> MapFlags {
    [MapFlags::PROT_NONE, MapFlags::PROT_READ, READ_WRITE][rights as usize]
}

fn call<const N: usize>(number: usize, arguments: [usize; N]) -> Result<usize, i32> {
    // SAFETY: every call here names only pages of a lane, to which there is no reference.
    unsafe { syscall(number, arguments) }.map_err(|error| error.errno)
}

/// Has the kernel make `access` to a part of a page that the model leaves out. See [`try_store`].
fn try_in_kernel(page: usize, access: Access) -> Result<(), i32> {
    let result = match access {
        Access::Store => try_store(page + 64).map_err(|error| error.errno),
        // The word is always 0, so this does not wait.
        _ => call(SYS_FUTEX, [page + 128, FUTEX_WAIT, 1, 0]),
    };
    match result {
        Err(EAGAIN) => Ok(()),
        _ => result.map(drop),
    }
}

impl Lane {
    pub fn new(number: usize, seed: u64, socket: &'static Socket, device: &Capability) -> Self {
        let device = device
            .narrow(number as u64 * BANK_BYTES, BANK_BYTES, Rights::all())
            .unwrap();
        let banks = [device, Capability::create_memory(BANK_BYTES).unwrap()];
        let file = socket.handle(number as u64, NewFdFlags::empty()).unwrap();
        Self {
            number,
            start: FIRST_LANE + number * LANE_PAGES * PAGE_SIZE,
            model: Model::new(),
            random: Rng::with_seed(seed * LANES as u64 + number as u64),
            operations: 0,
            pretends: false,
            has_forked: false,
            socket,
            anchor: Mapping::new(&file, 0, PAGE_SIZE, MapFlags::PROT_READ).unwrap(),
            file,
            lent: banks.each_ref().map(derive),
            banks,
        }
    }

    pub fn operate(&mut self) {
        self.operations += 1;
        match self.random.u32(..1000) {
            0..250 => self.map(),
            250..320 => self.unmap(),
            320..520 => self.remap(),
            520..670 => self.protect(),
            670..990 => self.change_object(),
            990..996 => self.revoke_bank(),
            _ => self.fork(),
        }
        self.touch_some(4);
    }

    pub fn load_everything(&mut self) {
        (0..LANE_PAGES).for_each(|index| self.touch(index, Access::Load));
    }

    pub fn load_zeros(&mut self) {
        let run = Run {
            page: 0,
            pages: 1,
            offset: 0,
            memory: Run::ZEROS,
            writable: 0,
        };
        self.socket.grant(self.number as u64, &[run]).unwrap();
        assert_eq!(word(&self.anchor, 0).load(SeqCst), 0);
    }

    fn address(&self, index: usize) -> usize {
        self.start + index * PAGE_SIZE
    }

    fn one_in(&mut self, chances: u32) -> bool {
        self.random.u32(..chances) == 0
    }

    /// Some of `0..limit`. Most lie around the multiples of a huge page from `skew` on, or the ends,
    /// so that operations meet each other and the edges of page tables.
    fn pick(&mut self, limit: usize, skew: usize) -> Range<usize> {
        let edge = (skew + HUGE * self.random.usize(..4))
            .saturating_sub(HUGE)
            .min(limit);
        let (start, len) = match self.random.u32(..32) {
            0..3 => (edge, HUGE),
            3 => (self.random.usize(..limit), self.random.usize(1..limit)),
            _ => (
                (edge + self.random.usize(..12)).saturating_sub(6),
                self.random.usize(1..8),
            ),
        };
        let start = start.min(limit - 1);
        start..limit.min(start + len)
    }

    fn pick_pages(&mut self) -> Range<usize> {
        self.pick(LANE_PAGES, HUGE - self.start / PAGE_SIZE % HUGE)
    }

    /// Where `len` pages of a bank or of the object start.
    fn pick_offset(&mut self, len: usize) -> usize {
        match len {
            HUGE => HUGE * self.random.usize(..2),
            _ => self.pick(BANK_PAGES, 0).start.min(BANK_PAGES - len),
        }
    }

    fn pick_frame(&mut self, len: usize) -> Frame {
        let (bank, page) = (self.random.usize(..2), self.pick_offset(len));
        Frame {
            bank,
            page,
            generation: self.model.generations[bank],
        }
    }

    fn pick_rights(&mut self) -> Access {
        match self.random.u32(..8) {
            0 => Access::None,
            1..3 => Access::Load,
            _ => Access::Store,
        }
    }

    /// Returns whether the call succeeded.
    #[track_caller]
    fn expect(&self, found: Result<usize, i32>, expected: Result<usize, i32>) -> bool {
        assert_eq!(
            found, expected,
            "lane {}, operation {}",
            self.number, self.operations
        );
        found.inspect_err(|_| Event::Refused.note()).is_ok()
    }

    fn map(&mut self) {
        let mut range = self.pick_pages();
        range.end = range.end.min(range.start + BANK_PAGES);
        let (fd, offset, source) = match self.random.u32(..4) {
            0 => (NO_FD, 0, Source::Anonymous),
            1 => {
                let frame = self.pick_frame(range.len());
                (
                    self.lent[frame.bank].fd().raw(),
                    frame.page,
                    Source::Memory(frame),
                )
            }
            _ => {
                let (page, mapping) = (self.pick_offset(range.len()), self.operations);
                (self.file.raw(), page, Source::Object { page, mapping })
            }
        };
        let (shared, rights) = (fd != NO_FD && !self.one_in(3), self.pick_rights());
        let ceiling = match source {
            Source::Object { page, .. } if shared && !may_write_from(page) => Access::Load,
            _ => Access::Store,
        };
        let replaces = !self.one_in(6);
        let mut flags = protection(rights);
        flags |= if shared {
            MapFlags::MAP_SHARED
        } else {
            MapFlags::MAP_PRIVATE
        };
        flags |= if replaces {
            MapFlags::MAP_FIXED
        } else {
            MapFlags::MAP_FIXED_NOREPLACE
        };
        flags.set(MAP_POPULATE, range.len() < HUGE && self.one_in(8));
        let (address, size) = (self.address(range.start), range.len() * PAGE_SIZE);
        let map = Map {
            offset: offset * PAGE_SIZE,
            size,
            flags,
            address,
        };
        let expected = if rights > ceiling {
            Err(EACCES)
        } else if !replaces && !self.model.is_free(range.clone()) {
            Err(EEXIST)
        } else {
            Ok(address)
        };
        if self.expect(
            call(SYS_FMAP, [fd, &raw const map as usize, size_of::<Map>()]),
            expected,
        ) {
            let first = Page {
                source,
                shared,
                rights,
                ceiling,
                copy: None,
            };
            for (offset, page) in self.model.pages[range.clone()].iter_mut().enumerate() {
                *page = Some(first.plus(offset));
            }
        }
        self.touch_ends(range);
    }

    fn unmap(&mut self) {
        let range = if self.one_in(12) {
            0..LANE_PAGES
        } else {
            self.pick_pages()
        };
        self.expect(
            call(
                SYS_FUNMAP,
                [self.address(range.start), range.len() * PAGE_SIZE],
            ),
            Ok(0),
        );
        self.model.pages[range.clone()].fill(None);
        self.touch_ends(range);
    }

    fn protect(&mut self) {
        let (mut range, rights) = (self.pick_pages(), self.pick_rights());
        if !self.one_in(8) {
            range.end = range.start + self.model.mapped(range.clone()).max(1);
        }
        let mut pages = self.model.pages[range.clone()].iter().flatten();
        let expected = if self.model.mapped(range.clone()) < range.len() {
            Err(ENOMEM)
        } else if pages.any(|page| page.ceiling < rights) {
            Err(EACCES)
        } else {
            Ok(0)
        };
        let (address, len) = (self.address(range.start), range.len() * PAGE_SIZE);
        if self.expect(
            call(SYS_MPROTECT, [address, len, protection(rights).bits()]),
            expected,
        ) {
            let pages = self.model.pages[range.clone()].iter_mut().flatten();
            pages.for_each(|page| page.rights = rights);
        }
        self.touch_ends(range);
    }

    fn remap(&mut self) {
        const MAY_MOVE: usize = 0;
        const FIXED: usize = MremapFlags::FIXED.bits();
        const REPLACE: usize = MremapFlags::FIXED_REPLACE.bits();
        let (mut old, target) = (self.pick_pages(), self.pick_pages());
        if !self.one_in(8) {
            old.end = old.start + self.model.alike(old.clone()).max(1);
        }
        let len = target.len().min(LANE_PAGES - old.start);
        let (in_place, target) = (old.start..old.start + len, target.start..target.start + len);
        let can_stay = len <= old.len() || self.model.is_free(old.end..in_place.end);
        let flags = [MAY_MOVE, MREMAP_IN_PLACE, FIXED, REPLACE, REPLACE][self.random.usize(..5)];
        let expected = match flags {
            FIXED | REPLACE if old.start < target.end && target.start < old.end => Err(EINVAL),
            _ if self.model.alike(old.clone()) < old.len() => Err(EFAULT),
            MAY_MOVE | MREMAP_IN_PLACE if can_stay => Ok(in_place.start),
            MREMAP_IN_PLACE => Err(ENOMEM),
            FIXED if !self.model.is_free(target.clone()) => Err(EEXIST),
            _ => Ok(target.start),
        };
        let (from, to, size) = (
            self.address(old.start),
            self.address(target.start),
            len * PAGE_SIZE,
        );
        let hint = if flags == MAY_MOVE { 0 } else { to };
        let mut found = call(SYS_MREMAP, [from, old.len() * PAGE_SIZE, hint, size, flags]);
        if flags == MAY_MOVE && !can_stay {
            // The kernel has chosen a place outside the lane.
            found = found.and_then(|away| call(SYS_MREMAP, [away, size, to, size, REPLACE]));
        }
        self.expect(found, expected.map(|start| self.address(start)));
        if let Ok(start) = expected {
            let moved: Vec<_> = self.model.pages[old.clone()]
                .iter_mut()
                .flat_map(Option::take)
                .collect();
            for (offset, page) in self.model.pages[start..start + len].iter_mut().enumerate() {
                *page = Some(moved.get(offset).copied().unwrap_or(moved[0].plus(offset)));
            }
            if start != old.start {
                Event::Moved.note();
            }
            self.touch_ends(start..start + len);
        }
        self.touch_ends(old);
    }

    fn change_object(&mut self) {
        let (pages, object) = (self.pick(BANK_PAGES, 0), self.number as u64);
        let numbers = pages.start as u64..pages.end as u64;
        let is_real = !self.pretends;
        let result = match self.random.u32(..8) {
            0 => {
                self.model.grants[pages].fill(Grant::None);
                is_real.then(|| self.socket.revoke(object, numbers))
            }
            1..3 => {
                for grant in &mut self.model.grants[pages] {
                    if let Grant::Frame(_, allowed) = grant {
                        *allowed = Access::Load;
                    }
                }
                is_real.then(|| self.socket.write_protect(object, numbers))
            }
            _ => {
                let allowed = self.pick_rights();
                let run = self.grant(pages, allowed);
                is_real.then(|| self.socket.grant(object, &[run]))
            }
        };
        result.transpose().unwrap();
    }

    /// Notes a grant in the model, and returns it for the kernel. With no access, it is of zeros.
    fn grant(&mut self, pages: Range<usize>, allowed: Access) -> Run {
        let first = self.pick_frame(pages.len());
        for (offset, grant) in self.model.grants[pages.clone()].iter_mut().enumerate() {
            *grant = match allowed {
                Access::None => Grant::Zeros,
                _ => Grant::Frame(first.plus(offset), allowed),
            };
        }
        Run {
            page: pages.start as u64,
            pages: pages.len() as u64,
            offset: (first.page * PAGE_SIZE) as u64,
            memory: match allowed {
                Access::None => Run::ZEROS,
                _ => self.lent[first.bank].fd().raw() as u32,
            },
            writable: (allowed == Access::Store).into(),
        }
    }

    fn revoke_bank(&mut self) {
        let bank = self.random.usize(..2);
        self.banks[bank].revoke_derived().unwrap();
        self.lent[bank] = derive(&self.banks[bank]);
        self.model.generations[bank] += 1;
    }

    /// The child tries its pages before and after the parent changes the object. Each pretends to
    /// do what the other does, so that their models agree on what they share.
    fn fork(&mut self) {
        const CHANGES: usize = 4;
        const TOUCHES: usize = 24;
        Event::Forked.note();
        let (mut theirs, page) = (self.model.pages.clone(), shared_page());
        let turn = half_word(&page, 0);
        let pass_turn = |to| {
            turn.store(to, SeqCst);
            futex::wake(turn, 1);
        };
        self.has_forked = true;
        // Another thread may hold the heap's lock, so the child must not allocate.
        let child = fork(|| {
            self.touch_some(TOUCHES);
            pass_turn(1);
            while turn.load(SeqCst) == 1 {
                futex::wait(turn, 1, None);
            }
            self.pretends = true;
            (0..CHANGES).for_each(|_| self.change_object());
            self.pretends = false;
            self.touch_some(TOUCHES);
        });
        self.overwrite_copies();
        while turn.load(SeqCst) == 0 {
            assert!(
                child.wait_until(Some(Instant::BOOT)).is_err(),
                "the child has ended"
            );
            futex::wait(turn, 0, Some(Instant::now() + Duration::from_secs(1)));
        }
        let mut follow_child = |this: &mut Self| {
            core::mem::swap(&mut this.model.pages, &mut theirs);
            this.pretends = true;
            this.touch_some(TOUCHES);
            this.pretends = false;
            core::mem::swap(&mut this.model.pages, &mut theirs);
        };
        follow_child(self);
        (0..CHANGES).for_each(|_| self.change_object());
        pass_turn(2);
        join(child);
        follow_child(self);
        self.has_forked = false;
    }

    /// Stores to every second page that is this process's own.
    fn overwrite_copies(&mut self) {
        for index in (0..LANE_PAGES).step_by(2) {
            if self.model.pages[index].is_some_and(|page| page.copy.is_some()) {
                self.try_page(index, Access::Store, self.operations);
            }
        }
    }

    fn touch_some(&mut self, count: usize) {
        for _ in 0..count {
            let range = self.pick_pages();
            let index = self.random.usize(range);
            self.touch_either_way(index);
        }
    }

    fn touch_ends(&mut self, range: Range<usize>) {
        self.touch_either_way(range.start);
        self.touch_either_way(range.end - 1);
    }

    fn touch_either_way(&mut self, index: usize) {
        let access = if self.random.bool() {
            Access::Load
        } else {
            Access::Store
        };
        self.touch(index, access);
    }

    /// Half of the faults that a grant would satisfy get one.
    fn touch(&mut self, index: usize, access: Access) {
        if let Some(Page {
            source: Source::Object { page, .. },
            rights,
            ..
        }) = self.model.pages[index]
            && access <= rights
            && page < BANK_PAGES
            && self.model.read(index, access).is_none()
            && !self.has_forked
            && self.random.bool()
        {
            let pages = match self.one_in(3) {
                true => page / HUGE * HUGE..(page / HUGE + 1) * HUGE,
                false => page..BANK_PAGES.min(page + self.random.usize(1..4)),
            };
            *OFFERS[self.number].lock() = Some(self.grant(pages, access));
            Event::GrantedOnFault.note();
        }
        let value = self.random.u64(..);
        self.try_page(index, access, value);
        assert!(
            self.has_forked || OFFERS[self.number].lock().is_none(),
            "no fault came"
        );
    }

    /// What the model forbids is left to the kernel to try, so that it is an error and not our end.
    fn try_page(&mut self, index: usize, access: Access, value: u64) {
        let (address, which) = (self.address(index), value as usize % 2);
        let Some(expected) = self.model.read(index, access) else {
            if !self.pretends {
                let found = try_in_kernel(address, access);
                let (lane, operation, page) =
                    (self.number, self.operations, self.model.pages[index]);
                assert_eq!(
                    found,
                    Err(EFAULT),
                    "lane {lane}, operation {operation}: {access:?} {page:?}"
                );
                Event::Denied.note();
            }
            return;
        };
        let mut after = expected;
        if access == Access::Store {
            after[which] = value;
            self.model.write(index, after);
        }
        if self.pretends {
            return;
        }
        // SAFETY: the words are aligned, and if they are not mapped the test has failed.
        let words =
            WORD_OFFSETS.map(|at| unsafe { AtomicU64::from_ptr((address + at) as *mut u64) });
        let mut found = [0; 2];
        found[which] = match access {
            Access::Store => words[which].swap(value, SeqCst),
            _ => words[which].load(SeqCst),
        };
        found[1 - which] = words[1 - which].load(SeqCst);
        let (lane, operation, page) = (self.number, self.operations, self.model.pages[index]);
        assert_eq!(
            found, expected,
            "lane {lane}, operation {operation}: {page:?}"
        );
        Event::Allowed.note();
        assert_eq!(try_in_kernel(address, access), Ok(()));
        if call(SYS_PAGE_STATE, [address]).unwrap() & PageState::HUGE.bits() != 0 {
            Event::HugePage.note();
        }
    }
}
