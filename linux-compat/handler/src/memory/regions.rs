//! The list of the program's mappings. The kernel has its own, which also holds the handler's.

use alloc::collections::BTreeMap;
use alloc::collections::btree_map::Entry;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::ops::Range;

use runtime::Fd;

use super::segments::Attachment;

#[derive(Clone, PartialEq)]
pub enum Backing {
    /// Private memory that starts as zeros.
    Zeros,
    /// The same, but it grows downwards.
    Stack,
    /// With the address at which the start of the file would lie.
    PrivateFile(Arc<Fd>, usize),
    Shared,
    /// Shared with a file that is not open for writing, by a mapping that the kernel would let be written.
    ReadOnly,
    Segment(Arc<Attachment>),
}

impl Backing {
    pub fn is_anonymous(&self) -> bool {
        matches!(self, Self::Zeros | Self::Stack)
    }

    pub fn is_private(&self) -> bool {
        self.is_anonymous() || matches!(self, Self::PrivateFile(..))
    }

    /// That of the same pages, once they have moved up by `distance`.
    pub fn moved(self, distance: usize) -> Self {
        match self {
            Self::PrivateFile(file, origin) => {
                Self::PrivateFile(file, origin.wrapping_add(distance))
            }
            other => other,
        }
    }
}

#[derive(Clone)]
pub struct Region {
    pub range: Range<usize>,
    /// Linux's `PROT_` bits.
    pub protection: u32,
    pub backing: Backing,
}

/// By their starts. No two overlap.
pub struct Regions(BTreeMap<usize, Region>);

impl Regions {
    pub const fn new() -> Self {
        Self(BTreeMap::new())
    }

    pub fn all(&self) -> impl Iterator<Item = &Region> {
        self.0.values()
    }

    pub fn find(&self, address: usize) -> Option<&Region> {
        let (_, region) = self.0.range(..=address).next_back()?;
        region.range.contains(&address).then_some(region)
    }

    /// The first that starts above `address`.
    pub fn after(&self, address: usize) -> Option<&Region> {
        self.0
            .range(address.saturating_add(1)..)
            .next()
            .map(|(_, region)| region)
    }

    /// The parts of regions that lie in `range`, in order.
    pub fn within(&self, range: &Range<usize>) -> Vec<Region> {
        let first = self
            .find(range.start)
            .map_or(range.start, |region| region.range.start);
        let part = |region: &Region| Region {
            range: region.range.start.max(range.start)..region.range.end.min(range.end),
            ..region.clone()
        };
        self.0
            .range(first..range.end)
            .map(|(_, region)| part(region))
            .filter(|part| !part.range.is_empty())
            .collect()
    }

    pub fn is_free(&self, range: &Range<usize>) -> bool {
        let last = self.0.range(..range.end).next_back();
        last.is_none_or(|(_, region)| region.range.end <= range.start)
    }

    /// Whether all of `range` is mapped.
    pub fn covers(&self, range: &Range<usize>) -> bool {
        let mut next = range.start;
        while next < range.end {
            match self.find(next) {
                Some(region) => next = region.range.end,
                None => return false,
            }
        }
        true
    }

    /// As [`within`](Self::within), unless a part of `range` is not mapped.
    pub fn covering(&self, range: &Range<usize>) -> Option<Vec<Region>> {
        self.covers(range).then(|| self.within(range))
    }

    /// Adds `region`, in place of whatever was there.
    pub fn insert(&mut self, mut region: Region) {
        self.remove(&region.range);
        // The heap grows a little at a time.
        if let Some(below) = self.find(region.range.start - 1)
            && (below.protection, &below.backing) == (region.protection, &region.backing)
        {
            region.range.start = below.range.start;
        }
        // A stack's limit is on the whole of it.
        if region.backing == Backing::Stack
            && let Entry::Occupied(above) = self.0.entry(region.range.end)
            && (above.get().protection, &above.get().backing)
                == (region.protection, &region.backing)
        {
            region.range.end = above.remove().range.end;
        }
        self.0.insert(region.range.start, region);
    }

    pub fn remove(&mut self, range: &Range<usize>) {
        self.split(range.start);
        self.split(range.end);
        self.0.extract_if(range.clone(), |_, _| true).for_each(drop);
    }

    fn split(&mut self, at: usize) {
        if let Some((_, lower)) = self.0.range_mut(..at).next_back()
            && lower.range.end > at
        {
            let upper = Region {
                range: at..lower.range.end,
                ..lower.clone()
            };
            lower.range.end = at;
            self.0.insert(at, upper);
        }
    }
}
