//! The counts and the trace of a mount that has `MountOptions::counters` or `trace`.

use alloc::collections::{BTreeMap, VecDeque};
use alloc::{string::String, vec::Vec};
use core::fmt::{self, Write};

use crate::format::geometry::{Geometry, Region};
use crate::limits::MAX_TRACED_OPERATIONS;
use crate::sync::{Lock, Tally};
use crate::{Platform, Timestamp};

/// What a mount has done, as [`activity`](crate::FileSystem::activity) reports it. Each kind of
/// bytes includes its replicas, and leaves out what clients store through mappings.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Activity {
    /// How often each name was given to [`measure`](crate::FileSystem::measure), sorted by name.
    pub operations: Vec<(&'static str, u64)>,
    /// Faults on mapped files.
    pub faults: u64,
    /// Cache lines flushed. Most stores bypass the cache, and need no flush.
    pub flushed_lines: u64,
    /// Fences.
    pub fences: u64,
    /// Bytes loaded from the media.
    pub loaded_bytes: u64,
    /// Bytes of file data stored, those copied or zeroed around a write included.
    pub data_bytes: u64,
    /// Bytes stored to logs, inodes and superblocks, and by repairs of file data.
    pub metadata_bytes: u64,
    /// Bytes stored to the journals.
    pub journal_bytes: u64,
    /// Bytes of checksums and parity stored for file data.
    pub redundancy_bytes: u64,
}

pub(crate) struct Meter {
    pub faults: Tally,
    pub flushed_lines: Tally,
    pub fences: Tally,
    pub loaded_bytes: Tally,
    /// The part of `other_bytes` that is file data. An address does not tell, so writers do.
    pub data_bytes: Tally,
    other_bytes: Tally,
    journal_bytes: Tally,
    redundancy_bytes: Tally,
    geometry: Geometry,
    mounted: Timestamp,
    operations: Lock<BTreeMap<&'static str, u64>>,
    spans: Option<Lock<VecDeque<Span>>>,
}

/// One operation, in nanoseconds since the mount.
#[derive(Clone, Copy)]
struct Span {
    name: &'static str,
    thread: usize,
    start: u64,
    end: u64,
}

impl Meter {
    pub fn new(geometry: Geometry, platform: &dyn Platform, trace: bool) -> Self {
        Self {
            faults: Tally::default(),
            flushed_lines: Tally::default(),
            fences: Tally::default(),
            loaded_bytes: Tally::default(),
            data_bytes: Tally::default(),
            other_bytes: Tally::default(),
            journal_bytes: Tally::default(),
            redundancy_bytes: Tally::default(),
            geometry,
            mounted: platform.now(),
            operations: Lock::default(),
            spans: trace.then(|| Lock::new(VecDeque::with_capacity(MAX_TRACED_OPERATIONS))),
        }
    }

    pub fn stored(&self, offset: u64, length: usize) {
        let tally = match self.geometry.region_at(offset) {
            Region::Journals => &self.journal_bytes,
            Region::Redundancy => &self.redundancy_bytes,
            Region::Other => &self.other_bytes,
        };
        tally.add(length as u64);
    }

    pub fn measure<T>(
        &self,
        platform: &dyn Platform,
        name: &'static str,
        work: impl FnOnce() -> T,
    ) -> T {
        *self.operations.write(platform).entry(name).or_default() += 1;
        let Some(spans) = &self.spans else {
            return work();
        };
        let now = || u64::try_from(platform.now().nanoseconds_since(self.mounted)).unwrap_or(0);
        let start = now();
        let outcome = work();
        let span = Span {
            name,
            thread: platform.lane(),
            start,
            end: now().max(start),
        };
        let mut spans = spans.write(platform);
        if spans.len() == MAX_TRACED_OPERATIONS {
            spans.pop_front();
        }
        spans.push_back(span);
        outcome
    }

    pub fn activity(&self, platform: &dyn Platform) -> Activity {
        let data_bytes = self.data_bytes.get();
        Activity {
            operations: self.operations.read(platform).clone().into_iter().collect(),
            faults: self.faults.get(),
            flushed_lines: self.flushed_lines.get(),
            fences: self.fences.get(),
            loaded_bytes: self.loaded_bytes.get(),
            data_bytes,
            // A write that is under way has declared more data than it has stored.
            metadata_bytes: self.other_bytes.get().saturating_sub(data_bytes),
            journal_bytes: self.journal_bytes.get(),
            redundancy_bytes: self.redundancy_bytes.get(),
        }
    }

    pub fn trace(&self, platform: &dyn Platform) -> Option<String> {
        // A copy, so that no operation waits while the text is made.
        let spans = self.spans.as_ref()?.read(platform).clone();
        let mut text = String::from(concat!(
            r#"{"displayTimeUnit":"ns","traceEvents":["#,
            "\n",
            r#"{"name":"process_name","ph":"M","pid":1,"args":{"name":"nova"}}"#,
        ));
        for span in spans {
            write!(text, ",\n{span}").ok()?;
        }
        Some(text + "\n]}\n")
    }
}

/// A complete event of the Trace Event Format, whose times are in microseconds.
impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(r#"{"name":""#)?;
        self.name.chars().try_for_each(|c| match c {
            '"' | '\\' | ..' ' => write!(f, "\\u{:04x}", u32::from(c)),
            _ => f.write_char(c),
        })?;
        // Thread 0 is the idle task to a viewer.
        write!(f, r#"","ph":"X","pid":1,"tid":{}"#, self.thread + 1)?;
        for (key, time) in [("ts", self.start), ("dur", self.end - self.start)] {
            write!(f, r#","{key}":{}.{:03}"#, time / 1000, time % 1000)?;
        }
        f.write_char('}')
    }
}
