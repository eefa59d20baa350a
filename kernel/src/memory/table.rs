//! Page tables.
//!
//! An entry either *owns* a reference to its frame, or *borrows* a frame that a capability or an
//! object keeps. A borrowed entry is only a cache: it can be dropped at any time, and a fault brings
//! it back. Huge pages are always borrowed, so splitting one is just dropping it.

use abi::capability::Rights;
use abi::{HUGE_PAGE_SIZE, PAGE_SIZE, Result};
use alloc::vec::Vec;
use core::mem::ManuallyDrop;
use core::ops::Range;
use core::sync::atomic::{AtomicUsize, Ordering::Acquire, Ordering::Release};

use super::frame::{self, Frame};
use super::{direct, kernel_table, overlap};

const PRESENT: usize = 1;
const WRITABLE: usize = 1 << 1;
const USER: usize = 1 << 2;
/// Set from the start, so that the CPU never writes to a table.
const ACCESSED_AND_DIRTY: usize = 0b11 << 5;
const HUGE: usize = 1 << 7;
const OWNED: usize = 1 << 9;
const KEY_SHIFT: usize = 59;
const NO_EXECUTE: usize = 1 << 63;
const ADDRESS: usize = 0x000f_ffff_ffff_f000;

const TOP_LEVEL: usize = 3;
/// How much one entry of the top table covers.
pub const TOP_SPAN: usize = span(TOP_LEVEL);

const fn span(level: usize) -> usize {
    PAGE_SIZE << (9 * level)
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Entry(usize);

impl Entry {
    pub(super) const EMPTY: Self = Self(0);

    pub(super) fn kernel(address: usize) -> Self {
        Self(address | PRESENT | WRITABLE | ACCESSED_AND_DIRTY | NO_EXECUTE)
    }

    pub(super) fn borrowing(address: usize, rights: Rights, key: u8) -> Self {
        Self(address).with(rights, key)
    }

    /// The same frame, with other rights. With none, the entry keeps its frame but is not present.
    pub(super) fn with(self, rights: Rights, key: u8) -> Self {
        let bit = |wanted: bool, bit: usize| if wanted { bit } else { 0 };
        let access = bit(!rights.is_empty(), PRESENT)
            | bit(rights.contains(Rights::WRITE), WRITABLE)
            | bit(!rights.contains(Rights::EXECUTE), NO_EXECUTE);
        let kept = self.0 & (ADDRESS | OWNED | HUGE);
        Self(kept | access | USER | ACCESSED_AND_DIRTY | usize::from(key) << KEY_SHIFT)
    }

    pub(super) fn read_only(self) -> Self {
        Self(self.0 & !WRITABLE)
    }

    pub fn is_empty(self) -> bool {
        self == Self::EMPTY
    }

    pub fn is_present(self) -> bool {
        self.0 & PRESENT != 0
    }

    pub fn is_writable(self) -> bool {
        self.0 & WRITABLE != 0
    }

    pub fn is_huge(self) -> bool {
        self.0 & HUGE != 0
    }

    pub(super) fn is_owned(self) -> bool {
        self.0 & OWNED != 0
    }

    fn address(self) -> usize {
        self.0 & ADDRESS
    }

    /// Another reference to its frame, if it owns one. It must still be in its table.
    fn frame(self) -> Option<Frame> {
        // SAFETY: the entry's reference is only looked at, not dropped.
        let own = || ManuallyDrop::new(unsafe { Frame::from_address(self.address()) });
        self.is_owned().then(|| Frame::clone(&own()))
    }
}

/// A place for an entry, in a table at some level.
#[derive(Clone, Copy)]
struct Slot<'a>(&'a AtomicUsize);

impl Slot<'_> {
    /// The slot for `address` in the table at physical address `table`.
    #[inline]
    fn of(table: usize, level: usize, address: usize) -> Self {
        // SAFETY: callers reach `table` from a `PageTable` that they hold, which keeps it alive.
        Self(unsafe {
            &*direct(table)
                .cast::<AtomicUsize>()
                .add(address / span(level) % 512)
        })
    }

    #[inline]
    fn get(self) -> Entry {
        Entry(self.0.load(Acquire))
    }

    #[inline]
    fn set(self, entry: Entry) {
        self.0.store(entry.0, Release);
    }
}

/// What was taken out of a page table. Keep it until the TLBs are flushed.
#[derive(Default)]
#[must_use]
pub struct Removed {
    frames: Vec<Frame>,
    any: bool,
}

impl Removed {
    pub fn needs_flush(&self) -> bool {
        self.any
    }
}

pub struct PageTable {
    root: Frame,
    /// The addresses that are this table's own. The rest is linked in from other tables.
    own: Range<usize>,
    /// The frames that it owns, tables included.
    frames: usize,
}

impl PageTable {
    /// An empty table for `own`, which covers whole top-level entries, with the kernel linked in.
    pub fn new(own: Range<usize>) -> Result<Self> {
        let root = Frame::new()?;
        let kernel = kernel_table().lock().root.as_ptr();
        // SAFETY: both are whole frames, and the kernel's top-level entries never change.
        unsafe {
            root.as_ptr()
                .add(PAGE_SIZE / 2)
                .copy_from(kernel.add(PAGE_SIZE / 2), PAGE_SIZE / 2)
        };
        Ok(Self {
            root,
            own,
            frames: 1,
        })
    }

    /// # Safety
    ///
    /// `root` is the kernel's table, and the result is never dropped.
    pub(super) unsafe fn adopt(root: usize) -> Self {
        // SAFETY: the frame is never dropped or cloned, so its count is never touched.
        let root = unsafe { Frame::from_address(root) };
        Self {
            root,
            own: 0..0,
            frames: 0,
        }
    }

    pub fn root(&self) -> usize {
        self.root.address()
    }

    pub fn frames(&self) -> usize {
        self.frames
    }

    /// The bytes of its frames, less others' shares in them.
    pub(super) fn share_of_bytes(&self) -> usize {
        let mut bytes = self.frames * PAGE_SIZE;
        _ = each_owned(self.root(), self.own.clone(), |_, _, frame| {
            // One reference is ours.
            bytes -= PAGE_SIZE - PAGE_SIZE / (frame.references() as usize - 1);
            Ok(())
        });
        bytes
    }

    /// The entry for `address`, which may be huge or empty.
    pub fn get(&self, address: usize) -> Entry {
        let mut entry = Entry(self.root());
        for level in (0..=TOP_LEVEL).rev() {
            entry = Slot::of(entry.address(), level, address).get();
            if entry.is_empty() || entry.is_huge() {
                break;
            }
        }
        entry
    }

    /// Another reference to the frame at `address`, if the table owns one.
    pub(super) fn frame(&self, address: usize) -> Option<Frame> {
        self.get(address).frame()
    }

    /// The physical address of the table at `level` for `address`, which is in no huge page.
    fn table(&mut self, address: usize, level: usize) -> Result<usize> {
        let mut table = self.root();
        for level in (level + 1..=TOP_LEVEL).rev() {
            let slot = Slot::of(table, level, address);
            if slot.get().is_empty() {
                if !self.own.is_empty() {
                    frame::ensure_room()?;
                }
                let new = Frame::for_kernel()?.zeroed().into_address();
                slot.set(Entry(new | PRESENT | WRITABLE | USER | ACCESSED_AND_DIRTY));
                self.frames += 1;
            }
            assert!(!slot.get().is_huge());
            table = slot.get().address();
        }
        Ok(table)
    }

    /// Fills an empty slot, or changes the rights of a small page.
    pub(super) fn set(&mut self, address: usize, entry: Entry) -> Result<()> {
        Slot::of(self.table(address, 0)?, 0, address).set(entry);
        Ok(())
    }

    /// Maps a huge page where there is nothing, or the same one.
    pub(super) fn set_huge(&mut self, address: usize, entry: Entry) -> Result<()> {
        Slot::of(self.table(address, 1)?, 1, address).set(Entry(entry.0 | HUGE));
        Ok(())
    }

    /// Maps `frame` in an empty slot.
    pub fn insert(&mut self, address: usize, frame: Frame, rights: Rights, key: u8) -> Result<()> {
        self.insert_like(address, frame, Entry(OWNED).with(rights, key))
    }

    fn insert_like(&mut self, address: usize, frame: Frame, like: Entry) -> Result<()> {
        let slot = Slot::of(self.table(address, 0)?, 0, address);
        assert!(slot.get().is_empty());
        slot.set(Entry(frame.into_address() | like.0 & !ADDRESS));
        self.frames += 1;
        Ok(())
    }

    /// Maps the frames that it owns in `range` again, in empty slots from `start` on.
    pub(super) fn duplicate(&mut self, range: Range<usize>, start: usize) -> Result<()> {
        each_owned(self.root(), range.clone(), |address, entry, frame| {
            self.insert_like(start + (address - range.start), frame, entry)
        })
    }

    /// Makes its own pages read-only, and says whether any changed. A page that a daemon has
    /// borrowed stays writable: a copy on write would miss what the daemon has yet to store.
    pub(super) fn prepare_to_share(&mut self) -> bool {
        // One reference is the table's, and one is ours.
        let is_unlent = |frame: Frame| frame.references() == 2;
        self.update(self.own.clone(), |entry| {
            if entry.is_writable() && entry.frame().is_some_and(is_unlent) {
                entry.read_only()
            } else {
                entry
            }
        })
    }

    /// Maps the read-only frames that `parent` owns, and copies of the writable ones.
    pub(super) fn inherit(&mut self, parent: &Self) -> Result<()> {
        each_owned(
            parent.root(),
            parent.own.clone(),
            |address, entry, frame| {
                let frame = if entry.is_writable() {
                    frame.copy()?
                } else {
                    frame
                };
                self.insert_like(address, frame, entry)
            },
        )
    }

    /// Maps consecutive frames from `first` on, over `range`, which lies within one huge page's
    /// span. Slots that hold another frame are left alone. So are writable ones: a restriction that
    /// is under way must still find them so, or it would not flush the TLBs.
    pub(super) fn fill(&mut self, range: Range<usize>, first: Entry) -> Result<()> {
        debug_assert!(range.len() <= HUGE_PAGE_SIZE - range.start % HUGE_PAGE_SIZE);
        let table = self.table(range.start, 0)?;
        for offset in (0..range.len()).step_by(PAGE_SIZE) {
            let (slot, new) = (
                Slot::of(table, 0, range.start + offset),
                Entry(first.0 + offset),
            );
            let old = slot.get();
            if old.is_empty() || old.address() == new.address() && !old.is_writable() {
                slot.set(new);
            }
        }
        Ok(())
    }

    /// Changes the rights of each entry that `range` touches, and says whether any changed.
    pub(super) fn update(
        &mut self,
        range: Range<usize>,
        mut change: impl FnMut(Entry) -> Entry,
    ) -> bool {
        let mut changed = false;
        walk(self.root(), TOP_LEVEL, range, &mut |slot, _, is_table| {
            if !is_table {
                let new = change(slot.get());
                changed |= new != slot.get();
                slot.set(new);
            }
        });
        changed
    }

    /// Removes the borrowed entries that `range` touches, and says whether there were any.
    pub(super) fn forget_borrowed(&mut self, range: Range<usize>) -> bool {
        self.update(range, |entry| {
            if entry.is_owned() {
                entry
            } else {
                Entry::EMPTY
            }
        })
    }

    /// Removes every entry that `range` touches, and the tables there that lie wholly in `unused`.
    pub fn remove(&mut self, range: Range<usize>, unused: &Range<usize>) -> Removed {
        let mut removed = Removed::default();
        walk(
            self.root(),
            TOP_LEVEL,
            range,
            &mut |slot, covered, is_table| {
                if is_table && overlap(&covered, unused) != covered {
                    return;
                }
                if is_table || slot.get().is_owned() {
                    // SAFETY: the slot held this reference, and is emptied below.
                    removed
                        .frames
                        .push(unsafe { Frame::from_address(slot.get().address()) });
                }
                slot.set(Entry::EMPTY);
                removed.any = true;
            },
        );
        self.frames -= removed.frames.len();
        removed
    }

    /// Shows what `other` maps in its own range, or stops showing it.
    ///
    /// # Safety
    ///
    /// `other` has one top-level entry, and lives until it is unlinked and the TLBs are flushed.
    pub unsafe fn link(&mut self, other: &mut PageTable, linked: bool) -> Result<()> {
        let address = other.own.start;
        other.table(address, TOP_LEVEL - 1)?;
        let entry = if linked {
            Slot::of(other.root(), TOP_LEVEL, address).get()
        } else {
            Entry::EMPTY
        };
        Slot::of(self.root(), TOP_LEVEL, address).set(entry);
        Ok(())
    }
}

impl Drop for PageTable {
    fn drop(&mut self) {
        drop(self.remove(self.own.clone(), &self.own.clone()));
    }
}

/// Calls `visit` with the address, entry and frame of each owned page in `range`, until it fails.
fn each_owned(
    root: usize,
    range: Range<usize>,
    mut visit: impl FnMut(usize, Entry, Frame) -> Result<()>,
) -> Result<()> {
    let mut result = Ok(());
    walk(root, TOP_LEVEL, range, &mut |slot, covered, _| {
        if let (Ok(()), Some(frame)) = (result, slot.get().frame()) {
            result = visit(covered.start, slot.get(), frame);
        }
    });
    result
}

/// Calls `visit` for each slot in use that `range` touches, with the addresses that it covers and
/// whether it holds a table. A table comes after its contents.
fn walk(
    table: usize,
    level: usize,
    range: Range<usize>,
    visit: &mut impl FnMut(Slot, Range<usize>, bool),
) {
    let size = span(level);
    let mut start = range.start & !(size - 1);
    while start < range.end {
        let (slot, covered) = (Slot::of(table, level, start), start..start + size);
        start += size;
        let entry = slot.get();
        if !entry.is_empty() {
            let is_table = level > 0 && !entry.is_huge();
            if is_table {
                walk(entry.address(), level - 1, overlap(&range, &covered), visit);
            }
            visit(slot, covered, is_table);
        }
    }
}
