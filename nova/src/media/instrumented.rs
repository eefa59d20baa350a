//! The wrapper that slows and counts accesses. A mount that asks for neither does not have it.

use alloc::{sync::Arc, vec::Vec};
use core::ops::Range;
use core::time::Duration;

use super::{LINE, Media, MediaProfile, Poisoned};
use crate::checksum::PageDigest;
use crate::meter::Meter;
use crate::{Platform, Result};

pub(crate) struct Instrumented {
    pub media: Arc<dyn Media>,
    pub platform: Arc<dyn Platform>,
    pub profile: MediaProfile,
    pub meter: Option<Arc<Meter>>,
}

impl Instrumented {
    fn pause(&self, time: Duration) {
        if !time.is_zero() {
            self.platform.pause(time);
        }
    }

    fn count(&self, event: impl FnOnce(&Meter)) {
        if let Some(meter) = &self.meter {
            event(meter);
        }
    }

    fn streaming(&self, offset: u64, bytes: &[u8]) {
        self.count(|meter| meter.stored(offset, bytes.len()));
        self.pause(self.profile.time_to_write(bytes.len() as u64));
    }
}

impl Media for Instrumented {
    fn size(&self) -> u64 {
        self.media.size()
    }

    fn load(&self, offset: u64, into: &mut [u8]) -> Result<(), Poisoned> {
        self.count(|meter| meter.loaded_bytes.add(into.len() as u64));
        self.pause(self.profile.read_latency);
        self.media.load(offset, into)
    }

    /// The bytes stay in the cache, so their time passes when they are flushed.
    fn store(&self, offset: u64, bytes: &[u8]) {
        self.count(|meter| meter.stored(offset, bytes.len()));
        self.media.store(offset, bytes);
    }

    fn stream(&self, offset: u64, bytes: &[u8]) {
        self.streaming(offset, bytes);
        self.media.stream(offset, bytes);
    }

    #[track_caller]
    fn flush(&self, offset: u64, length: u64) {
        let lines = (offset + length).div_ceil(LINE) - offset / LINE;
        self.count(|meter| meter.flushed_lines.add(lines));
        self.pause(self.profile.time_to_write(lines * LINE));
        self.media.flush(offset, length);
    }

    #[track_caller]
    fn fence(&self) {
        self.count(|meter| meter.fences.add(1));
        self.media.fence();
        self.pause(self.profile.flush_latency);
    }

    fn stream_digested(&self, offset: u64, page: &[u8; 4096]) -> PageDigest {
        self.streaming(offset, page);
        self.media.stream_digested(offset, page)
    }

    fn poisoned(&self) -> Vec<Range<u64>> {
        self.media.poisoned()
    }

    fn clear_poison(&self, offset: u64, length: u64) {
        self.media.clear_poison(offset, length);
    }

    fn can_write_protect(&self) -> bool {
        self.media.can_write_protect()
    }

    fn set_writable(&self, writable: bool) -> bool {
        self.media.set_writable(writable)
    }

    fn provision(&self, offset: u64, length: u64) -> Result<()> {
        self.media.provision(offset, length)
    }

    fn nodes(&self) -> Vec<(u64, u32)> {
        self.media.nodes()
    }

    fn sync(&self) -> Result<()> {
        self.media.sync()
    }
}
