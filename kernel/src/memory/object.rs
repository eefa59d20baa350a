//! An object: a scheme's file, as far as it is mapped. It records which frames the scheme has granted
//! for which pages, and who maps it.
//!
//! Page tables are filled from that record under their own lock. So taking a right back has two
//! steps: change the record, then visit every mapper. Neither waits for any thread to run.

#![forbid(unsafe_code)]

use abi::{PAGE_SIZE, Result};
use alloc::collections::BTreeMap;
use alloc::sync::{Arc, Weak};
use alloc::vec::Vec;
use core::ops::Range;

use super::overlap;
use super::space::{AddressSpace, Restriction};
use crate::capability::{Capability, Frames};
use crate::scheme::FileMapping;
use crate::sync::SpinLock;

/// No object has a page from here on, so byte offsets never overflow.
pub const PAGE_LIMIT: usize = (1 << 63) / PAGE_SIZE;

/// Consecutive pages that show consecutive pages of a capability.
#[derive(Clone)]
pub struct Extent {
    pub pages: Range<usize>,
    /// Without one, the pages read as zeros.
    pub memory: Option<Arc<Capability>>,
    /// Added to a page's number, with wrapping, it gives the page of `memory`.
    pub shift: usize,
    pub writable: bool,
}

impl Extent {
    fn has_frames_of(&self, other: &Self) -> bool {
        match (&self.memory, &other.memory) {
            (Some(ours), Some(theirs)) => Arc::ptr_eq(ours, theirs) && self.shift == other.shift,
            (ours, theirs) => ours.is_none() && theirs.is_none(),
        }
    }

    fn is_revoked(&self) -> bool {
        self.memory
            .as_ref()
            .is_some_and(|memory| memory.is_revoked())
    }
}

/// Extents by first page. Neighbours that could be one are, so that huge pages are seen.
#[derive(Default)]
struct Extents(BTreeMap<usize, Extent>);

impl Extents {
    fn find(&self, page: usize) -> Option<&Extent> {
        self.0
            .range(..=page)
            .next_back()
            .map(|(_, extent)| extent)
            .filter(|extent| page < extent.pages.end)
    }

    fn insert(&mut self, mut new: Extent) {
        for neighbour in [new.pages.start.wrapping_sub(1), new.pages.end] {
            let alike = |old: &&Extent| old.has_frames_of(&new) && old.writable == new.writable;
            if let Some(old) = self
                .find(neighbour)
                .filter(alike)
                .map(|old| old.pages.clone())
            {
                self.0.remove(&old.start);
                new.pages = old.start.min(new.pages.start)..old.end.max(new.pages.end);
            }
        }
        self.0.insert(new.pages.start, new);
    }

    fn remove(&mut self, pages: &Range<usize>) -> Vec<Extent> {
        let first = self
            .find(pages.start)
            .map_or(pages.start, |extent| extent.pages.start);
        let touched = self.0.extract_if(first..pages.end, |_, _| true);
        let mut removed: Vec<Extent> = touched.map(|(_, extent)| extent).collect();
        for extent in &mut removed {
            for rest in [extent.pages.start..pages.start, pages.end..extent.pages.end] {
                if !rest.is_empty() {
                    self.0.insert(
                        rest.start,
                        Extent {
                            pages: rest,
                            ..extent.clone()
                        },
                    );
                }
            }
            extent.pages = overlap(&extent.pages, pages);
        }
        removed
    }
}

#[derive(Default)]
pub struct Object {
    /// Held over both steps. A change that found the record already changed would otherwise return
    /// while mappers still had what another is taking from them.
    changing: SpinLock<()>,
    extents: SpinLock<Extents>,
    /// By address: each address space that has views of it, and how many.
    mappers: SpinLock<BTreeMap<usize, (Weak<AddressSpace>, usize)>>,
}

impl Object {
    pub fn identity(&self) -> usize {
        &raw const *self as usize
    }

    /// Puts `new` behind its pages. Mappers lose any other frame before they can see the new one.
    pub fn grant(&self, new: Extent) {
        let _changing = self.changing.lock();
        loop {
            let mut extents = self.extents.lock();
            let old = extents.remove(&new.pages);
            let is_lost = |old: &&Extent| !old.has_frames_of(&new) || old.writable && !new.writable;
            let lost = old.iter().filter(is_lost).map(|old| old.pages.clone());
            let Some(lost) = lost.reduce(|first, last| first.start..last.end) else {
                return extents.insert(new);
            };
            // What is not lost stays on record, so that no entry outlives its extent.
            old.iter()
                .filter(|old| !is_lost(old))
                .for_each(|kept| extents.insert(kept.clone()));
            drop(extents);
            self.restrict_mappers(&lost, Restriction::Revoke);
        }
    }

    pub fn restrict(&self, pages: Range<usize>, restriction: Restriction) {
        let _changing = self.changing.lock();
        let mut extents = self.extents.lock();
        // These keep their frames alive until no mapper has them.
        let old = extents.remove(&pages);
        if let Restriction::WriteProtect = restriction {
            old.iter().for_each(|old| {
                extents.insert(Extent {
                    writable: false,
                    ..old.clone()
                })
            });
        }
        drop(extents);
        // No entry allows more than the record did.
        let loses = |old: &&Extent| old.writable || matches!(restriction, Restriction::Revoke);
        let lost = old.iter().filter(loses).map(|old| old.pages.clone());
        if let Some(lost) = lost.reduce(|first, last| first.start..last.end) {
            self.restrict_mappers(&lost, restriction);
        }
    }

    fn restrict_mappers(&self, pages: &Range<usize>, restriction: Restriction) {
        let spaces: Vec<_> = self
            .mappers
            .lock()
            .values()
            .filter_map(|(space, _)| space.upgrade())
            .collect();
        spaces
            .iter()
            .for_each(|space| space.restrict(self, pages, restriction));
    }

    /// The granted run of frames that holds `page`, numbered as the object's pages.
    pub(super) fn frames_around(&self, page: usize, write: bool) -> Result<Option<Frames>> {
        let extents = self.extents.lock();
        let usable = |extent: &&Extent| (extent.writable || !write) && !extent.is_revoked();
        let Some(extent) = extents.find(page).filter(usable) else {
            return Ok(None);
        };
        let Some(memory) = &extent.memory else {
            return Frames::zeros(page).map(Some);
        };
        let frames = memory.frames_around(page.wrapping_add(extent.shift))?;
        let granted = extent.pages.start.wrapping_add(extent.shift)
            ..extent.pages.end.wrapping_add(extent.shift);
        let both = overlap(&frames.pages, &granted);
        Ok(Some(Frames {
            pages: both.start.wrapping_sub(extent.shift)..both.end.wrapping_sub(extent.shift),
            address: frames.address + (both.start - frames.pages.start) * PAGE_SIZE,
            writable: extent.writable,
        }))
    }

    /// Whether a mapper may have frames of a revoked capability. During a change, the record no
    /// longer tells.
    pub(super) fn uses_revoked(&self) -> bool {
        self.extents.lock().0.values().any(Extent::is_revoked) || self.changing.is_locked()
    }
}

/// A file mapping in one address space, which counts among the object's mappers while this lives.
pub struct View {
    pub mapping: Arc<FileMapping>,
    space: usize,
}

impl View {
    pub fn new(mapping: Arc<FileMapping>, space: &Arc<AddressSpace>) -> Arc<Self> {
        let key = Arc::as_ptr(space) as usize;
        mapping
            .object
            .mappers
            .lock()
            .entry(key)
            .or_insert_with(|| (Arc::downgrade(space), 0))
            .1 += 1;
        Arc::new(Self {
            mapping,
            space: key,
        })
    }

    pub fn object(&self) -> &Object {
        &self.mapping.object
    }
}

impl Drop for View {
    fn drop(&mut self) {
        let mut mappers = self.object().mappers.lock();
        match mappers.get_mut(&self.space) {
            Some((_, views @ 2..)) => *views -= 1,
            _ => drop(mappers.remove(&self.space)),
        }
    }
}
