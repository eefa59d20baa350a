//! The bytes of a simulated device. They are sparse and shared between clones until written, so a
//! crash image costs only the pages in which it differs.

use alloc::{sync::Arc, vec, vec::Vec};
use core::hash::BuildHasher;
use core::ops::Range;

use foldhash::quality::FixedState;

pub(super) const LINE: usize = crate::media::LINE as usize;
pub(super) const PAGE: usize = crate::limits::PAGE_SIZE as usize;
pub(super) type Line = [u8; LINE];
pub(super) type Page = [u8; PAGE];

/// What unwritten media holds. It is not zero, so that nothing can rely on a blank device.
pub(super) const JUNK: u8 = 0xdb;

const GROUP: usize = 128;
type Group = [Option<Arc<Page>>; GROUP];

#[derive(Clone)]
pub(super) struct Pages {
    groups: Vec<Option<Arc<Group>>>,
    fingerprint: u64,
}

impl Pages {
    pub fn new(size: u64) -> Self {
        Self {
            groups: vec![None; (size as usize).div_ceil(GROUP * PAGE)],
            fingerprint: 0,
        }
    }

    /// A hash of the contents, whatever the order in which they were written.
    pub fn fingerprint(&self) -> u64 {
        self.fingerprint
    }

    pub fn read(&self, offset: u64, into: &mut [u8]) {
        for (start, within, part) in split(offset, into.len(), PAGE) {
            let index = start as usize / PAGE;
            let group = self.groups[index / GROUP].as_ref();
            match group.and_then(|group| group[index % GROUP].as_ref()) {
                Some(page) => into[part].copy_from_slice(&page[within]),
                None => into[part].fill(JUNK),
            }
        }
    }

    /// Stores `bytes`, and reports each line that changes: its offset, old and new contents.
    pub fn write(&mut self, offset: u64, bytes: &[u8], mut changed: impl FnMut(u64, &Line, &Line)) {
        for (start, within, part) in split(offset, bytes.len(), PAGE) {
            let index = start as usize / PAGE;
            let group =
                self.groups[index / GROUP].get_or_insert_with(|| Arc::new([const { None }; GROUP]));
            let page =
                Arc::make_mut(group)[index % GROUP].get_or_insert_with(|| Arc::new([JUNK; PAGE]));
            let (lines, _) = Arc::make_mut(page).as_chunks_mut::<LINE>();
            let bytes = &bytes[part];
            for (at, within, part) in split(within.start as u64, bytes.len(), LINE) {
                let line = &mut lines[at as usize / LINE];
                let old = *line;
                line[within].copy_from_slice(&bytes[part]);
                if old != *line {
                    self.fingerprint ^= hash_line(start + at, &old) ^ hash_line(start + at, line);
                    changed(start + at, &old, line);
                }
            }
        }
    }

    /// Stores `bytes` with nobody watching.
    pub fn set(&mut self, offset: u64, bytes: &[u8]) {
        self.write(offset, bytes, |_, _, _| {});
    }

    /// The offsets of the pages that have ever been written.
    pub fn written(&self) -> impl Iterator<Item = u64> {
        let groups = self.groups.iter().enumerate();
        groups
            .filter_map(|(index, group)| Some((index, group.as_ref()?)))
            .flat_map(|(at, group)| {
                let present = (0..GROUP).filter(|&index| group[index].is_some());
                present.map(move |index| ((at * GROUP + index) * PAGE) as u64)
            })
    }
}

fn hash_line(offset: u64, line: &Line) -> u64 {
    FixedState::default().hash_one((offset, line))
}

/// Cuts a range at multiples of `unit`. Each piece is the start of its unit, its place in that
/// unit, and its place in the range.
pub(super) fn split(
    offset: u64,
    length: usize,
    unit: usize,
) -> impl Iterator<Item = (u64, Range<usize>, Range<usize>)> {
    let mut done = 0;
    core::iter::from_fn(move || {
        let at = offset + done as u64;
        let skip = at as usize % unit;
        let count = (unit - skip).min(length - done);
        done += count;
        (count > 0).then(|| (at - skip as u64, skip..skip + count, done - count..done))
    })
}
