//! Tracks the stores that are not durable yet. A cached store is durable once its line has been
//! flushed and then fenced; a streamed one once fenced.

use alloc::{collections::BTreeMap, vec, vec::Vec};
use core::ops::Range;

use super::pages::{LINE, Line};

/// What one store did to one line.
struct Store {
    offset: u64,
    old: Line,
    new: Line,
    streamed: bool,
}

/// A line that a power cut could leave in more than one state.
#[derive(Clone)]
pub(super) struct PendingLine {
    pub offset: u64,
    /// The durable contents, then the contents after each store.
    pub versions: Vec<Line>,
    /// Whether every store bypassed the cache, so that its words land in any order.
    pub streamed: bool,
}

#[derive(Default)]
pub(super) struct Cache {
    /// Stores that the next fence makes durable, oldest first.
    draining: Vec<Store>,
    /// Stores that still need a flush, oldest first. All are newer than their line's draining ones.
    dirty: Vec<Store>,
}

impl Cache {
    pub fn record(&mut self, offset: u64, old: &Line, new: &Line, streamed: bool) {
        let store = Store {
            offset,
            old: *old,
            new: *new,
            streamed,
        };
        if streamed {
            self.draining.push(store)
        } else {
            self.dirty.push(store)
        }
    }

    pub fn flush(&mut self, range: Range<u64>) {
        let covered = |store: &mut Store| overlaps(store, &range);
        self.draining.extend(self.dirty.extract_if(.., covered));
    }

    pub fn fence(&mut self) {
        self.draining.clear();
    }

    /// Drops the pending stores to lines whose contents have been replaced from outside.
    pub fn forget(&mut self, range: Range<u64>) {
        self.draining.retain(|store| !overlaps(store, &range));
        self.dirty.retain(|store| !overlaps(store, &range));
    }

    /// The pending lines, in order of offset.
    pub fn pending(&self) -> Vec<PendingLine> {
        let mut lines = BTreeMap::new();
        for &Store {
            offset,
            old,
            new,
            streamed,
        } in self.draining.iter().chain(&self.dirty)
        {
            let first = || PendingLine {
                offset,
                versions: vec![old],
                streamed,
            };
            let line = lines.entry(offset).or_insert_with(first);
            line.versions.push(new);
            line.streamed &= streamed;
        }
        lines.into_values().collect()
    }
}

fn overlaps(store: &Store, range: &Range<u64>) -> bool {
    !range.is_empty() && store.offset < range.end && range.start < store.offset + LINE as u64
}
