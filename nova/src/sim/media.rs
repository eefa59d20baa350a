//! Simulated persistent memory. Hand a [`SimMedia`] to `format` and `mount`, [`record`] what a
//! call does to it, and take the images that a power cut could have left.
//!
//! [`record`]: SimMedia::record

use alloc::{collections::BTreeSet, sync::Arc, vec::Vec};
use core::ops::Range;
use core::panic::Location;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread::{self, ThreadId};

use super::cache::Cache;
use super::crash::CrashPoint;
use super::pages::{JUNK, LINE, Pages, split};
use crate::{Media, Poisoned};

/// The place in the source that asked for a flush or a fence.
pub type Site = &'static Location<'static>;

/// One call to the media.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// These bytes were read.
    Load(Range<u64>),
    /// These bytes were stored through the cache.
    Store(Range<u64>),
    /// These bytes were stored past the cache.
    Stream(Range<u64>),
    /// The lines under these bytes were flushed.
    Flush(Range<u64>, Site),
    /// Earlier flushes and streams were waited for.
    Fence(Site),
}

/// What happened during [`SimMedia::record`].
#[derive(Default)]
#[non_exhaustive]
pub struct Recording {
    /// Every call, in order.
    pub events: Vec<Event>,
    /// The moment before each fence, and lastly the moment of return.
    pub crash_points: Vec<CrashPoint>,
}

impl Recording {
    /// The offset of every line that was read.
    pub fn lines_loaded(&self) -> BTreeSet<u64> {
        let loads = self.events.iter().filter_map(|event| match event {
            Event::Load(range) => Some(lines(range.start, range.end - range.start)),
            _ => None,
        });
        loads.flatten().collect()
    }
}

/// All that outlasts a power cut.
#[derive(Clone)]
pub(super) struct Device {
    pub size: u64,
    pub pages: Pages,
    pub poison: BTreeSet<u64>,
    pub dropped: Option<Site>,
}

struct State {
    device: Device,
    cache: Cache,
    recording: Option<Recording>,
    /// With write protection on, the threads that may store.
    writers: Option<Vec<ThreadId>>,
    loads_left: u64,
}

/// Persistent memory that knows which stores are durable. It starts out full of junk, and takes
/// DRAM only for the pages that are written. A fence on any thread counts for all threads.
///
/// Breaking a rule of [`Media`] (bounds, alignment, write protection) panics.
pub struct SimMedia {
    size: u64,
    state: Mutex<State>,
}

impl SimMedia {
    /// A device of `size` bytes.
    pub fn new(size: u64) -> Arc<Self> {
        Self::over(Device {
            size,
            pages: Pages::new(size),
            poison: BTreeSet::new(),
            dropped: None,
        })
    }

    pub(super) fn over(device: Device) -> Arc<Self> {
        let (size, cache) = (device.size, Cache::default());
        let state = State {
            device,
            cache,
            recording: None,
            writers: None,
            loads_left: u64::MAX,
        };
        Arc::new(Self {
            size,
            state: Mutex::new(state),
        })
    }

    /// An independent copy, in which every store so far is durable.
    pub fn fork(&self) -> Arc<Self> {
        Self::over(self.state().device.clone())
    }

    /// What is left if the power fails now and no pending store lands.
    pub fn power_cut(&self) -> Arc<Self> {
        self.state().crash_point(None).with_nothing_landed()
    }

    /// Runs `work`, and returns its result with what it did to this media.
    pub fn record<T>(&self, work: impl FnOnce() -> T) -> (T, Recording) {
        self.state().recording = Some(Recording::default());
        let result = work();
        let mut state = self.state();
        let mut recording = state.recording.take().expect("recordings do not nest");
        recording.crash_points.push(state.crash_point(None));
        (result, recording)
    }

    /// A hash of the contents.
    pub fn fingerprint(&self) -> u64 {
        self.state().device.pages.fingerprint()
    }

    /// The offsets of the lines that hold a store which is not durable yet.
    pub fn pending_lines(&self) -> Vec<u64> {
        self.state()
            .cache
            .pending()
            .iter()
            .map(|line| line.offset)
            .collect()
    }

    /// The offsets of the pages that have ever been stored to.
    pub fn written_pages(&self) -> Vec<u64> {
        self.state().device.pages.written().collect()
    }

    /// Overwrites bytes behind the file system's back, as a stray store would.
    pub fn scribble(&self, offset: u64, bytes: &[u8]) {
        let range = self.checked(offset, bytes.len() as u64);
        let mut state = self.state();
        state.cache.forget(range);
        state.device.pages.set(offset, bytes);
    }

    /// Makes loads of the line that holds `offset` fail until the poison is cleared.
    pub fn poison(&self, offset: u64) {
        self.state()
            .device
            .poison
            .extend(lines(self.checked(offset, 1).start, 1));
    }

    /// Forbids stores outside a [`Media::set_writable`] window, or allows them again.
    pub fn enforce_write_protection(&self, enforce: bool) {
        self.state().writers = enforce.then(Vec::new);
    }

    /// Ignores the flush or fence at `site` from now on, in copies of this media too.
    pub fn drop_site(&self, site: Site) {
        self.state().device.dropped = Some(site);
    }

    /// Panics after this many more loads, which turns an endless walk into a failure.
    pub fn limit_loads(&self, loads: u64) {
        self.state().loads_left = loads;
    }

    /// A client's store through a mapping, which write protection does not cover.
    pub(super) fn store_mapped(&self, offset: u64, bytes: &[u8]) {
        let range = self.checked(offset, bytes.len() as u64);
        self.state().store(range, bytes, false);
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn checked(&self, offset: u64, length: u64) -> Range<u64> {
        let end = offset.checked_add(length).filter(|&end| end <= self.size);
        offset..end.unwrap_or_else(|| panic!("{length} bytes at {offset:#x} are off the media"))
    }

    fn store_in_window(&self, offset: u64, bytes: &[u8], streamed: bool) {
        let range = self.checked(offset, bytes.len() as u64);
        let mut state = self.state();
        let allowed = state
            .writers
            .as_ref()
            .is_none_or(|w| w.contains(&thread::current().id()));
        assert!(
            allowed,
            "a store to {offset:#x} while the media is write-protected"
        );
        state.store(range, bytes, streamed);
    }
}

impl State {
    fn note(&mut self, event: Event) {
        if let Some(recording) = &mut self.recording {
            recording.events.push(event);
        }
    }

    fn store(&mut self, range: Range<u64>, bytes: &[u8], streamed: bool) {
        if streamed {
            // A non-temporal store evicts its line first.
            self.cache.flush(range.clone());
        }
        let Self { device, cache, .. } = self;
        device.pages.write(range.start, bytes, |at, old, new| {
            cache.record(at, old, new, streamed)
        });
        self.note(if streamed {
            Event::Stream(range)
        } else {
            Event::Store(range)
        });
    }

    fn crash_point(&self, fence: Option<Site>) -> CrashPoint {
        CrashPoint::new(self.device.clone(), self.cache.pending(), fence)
    }
}

impl Media for SimMedia {
    fn size(&self) -> u64 {
        self.size
    }

    fn load(&self, offset: u64, into: &mut [u8]) -> Result<(), Poisoned> {
        let range = self.checked(offset, into.len() as u64);
        let mut state = self.state();
        // Destructors may load while the first panic unwinds.
        assert!(
            state.loads_left > 0 || thread::panicking(),
            "too many loads: an endless walk?"
        );
        state.loads_left = state.loads_left.saturating_sub(1);
        let first_line = offset - offset % LINE as u64;
        let poisoned = state
            .device
            .poison
            .range(first_line..range.end)
            .next()
            .is_some();
        state.note(Event::Load(range));
        if poisoned && !into.is_empty() {
            return Err(Poisoned);
        }
        state.device.pages.read(offset, into);
        Ok(())
    }

    fn store(&self, offset: u64, bytes: &[u8]) {
        self.store_in_window(offset, bytes, false);
    }

    fn stream(&self, offset: u64, bytes: &[u8]) {
        assert!(
            (offset | bytes.len() as u64).is_multiple_of(8),
            "unaligned stream at {offset:#x}"
        );
        self.store_in_window(offset, bytes, true);
    }

    #[track_caller]
    fn flush(&self, offset: u64, length: u64) {
        let (range, site) = (self.checked(offset, length), Location::caller());
        let mut state = self.state();
        if state.device.dropped != Some(site) {
            state.cache.flush(range.clone());
            state.note(Event::Flush(range, site));
        }
    }

    #[track_caller]
    fn fence(&self) {
        let site = Location::caller();
        let mut state = self.state();
        if state.device.dropped == Some(site) {
            return;
        }
        if let Some(mut recording) = state.recording.take() {
            recording.events.push(Event::Fence(site));
            recording.crash_points.push(state.crash_point(Some(site)));
            state.recording = Some(recording);
        }
        state.cache.fence();
    }

    fn poisoned(&self) -> Vec<Range<u64>> {
        self.state()
            .device
            .poison
            .iter()
            .map(|&line| line..line + LINE as u64)
            .collect()
    }

    fn clear_poison(&self, offset: u64, length: u64) {
        let mut state = self.state();
        for line in lines(offset, length) {
            if state.device.poison.remove(&line) {
                state.cache.forget(line..line + 1);
                state.device.pages.set(line, &[JUNK; LINE]);
            }
        }
    }

    fn can_write_protect(&self) -> bool {
        true
    }

    fn set_writable(&self, writable: bool) -> bool {
        let mut state = self.state();
        let Some(writers) = &mut state.writers else {
            return true;
        };
        let thread = thread::current().id();
        let was_writable = writers.contains(&thread);
        writers.retain(|&writer| writer != thread);
        writers.extend(writable.then_some(thread));
        was_writable
    }
}

/// The offsets of the lines under a range.
fn lines(offset: u64, length: u64) -> impl Iterator<Item = u64> {
    split(offset, length as usize, LINE).map(|(line, ..)| line)
}
