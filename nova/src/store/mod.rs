//! The layer that makes every persistent store, and reads back what redundancy allows.
//!
//! Write with [`Store::write`], which leaves no line unflushed. Then [`Store::fence`] gives the
//! [`Durable`] proof that [`Store::commit_word`] asks for, so a missed fence does not compile.

pub(crate) mod bad_blocks;
pub(crate) mod copies;
pub(crate) mod data;
pub(crate) mod journal;
mod lanes;

use alloc::sync::Arc;
use core::ops::Range;

use crate::format::geometry::Geometry;
use crate::format::{Pair, word};
use crate::limits::PAGE_SIZE;
use crate::media::Instrumented;
use crate::meter::Meter;
use crate::sync::{Lock, Shared, Tally};
use crate::{ImageInfo, Media, MediaProfile, MountOptions, Platform, Result};
use bad_blocks::BadBlocks;
use lanes::LaneMap;

pub(crate) struct Store {
    pub media: Shared<dyn Media>,
    /// The media as the embedder gave it, without instruments.
    pub bare_media: Arc<dyn Media>,
    pub meter: Option<Arc<Meter>>,
    pub platform: Shared<dyn Platform>,
    pub geometry: Geometry,
    /// What the superblock says now. Its version and features may be newer than `geometry`'s.
    pub superblock: Lock<ImageInfo>,
    pub lanes: LaneMap,
    pub bad_blocks: BadBlocks,
    pub tallies: Tallies,
    write_protect: bool,
    /// Readers share a file's lock, so those that find damage take turns here.
    repairing: Lock<()>,
}

/// Proof that all which this thread has written so far will survive a power cut.
pub(crate) struct Durable(());

/// The rare events that [`Counters`](crate::Counters) reports.
#[derive(Default)]
pub(crate) struct Tallies {
    pub metadata_repaired: Tally,
    pub metadata_lost: Tally,
    pub data_repaired: Tally,
    pub data_lost: Tally,
}

impl Store {
    pub fn new(
        media: Arc<dyn Media>,
        platform: Arc<dyn Platform>,
        geometry: Geometry,
        write_protect: bool,
    ) -> Self {
        Self {
            lanes: LaneMap::new(&geometry, &media.nodes()),
            media: Shared::new(media.clone()),
            bare_media: media,
            meter: None,
            platform: Shared::new(platform),
            superblock: Lock::new(geometry.info),
            geometry,
            bad_blocks: BadBlocks::default(),
            tallies: Tallies::default(),
            write_protect,
            repairing: Lock::default(),
        }
    }

    /// Slows and counts the media's accesses from now on, if `options` ask for either.
    pub fn instrument(&mut self, options: &MountOptions) {
        let meter = || Meter::new(self.geometry.clone(), self.platform(), options.trace);
        self.meter = (options.counters || options.trace).then(|| Arc::new(meter()));
        if self.meter.is_some() || options.profile != MediaProfile::default() {
            self.media = Shared::new(Arc::new(Instrumented {
                media: self.bare_media.clone(),
                platform: self.platform.share(),
                profile: options.profile,
                meter: self.meter.clone(),
            }));
        }
    }

    #[inline]
    pub fn platform(&self) -> &dyn Platform {
        &*self.platform
    }

    /// The calling thread's lane.
    #[inline]
    pub fn lane(&self) -> usize {
        let thread = self.platform.lane();
        let near = self
            .lanes
            .spans_nodes()
            .then(|| self.lanes.near(self.platform.node(), thread));
        near.flatten().unwrap_or(thread % self.geometry.lanes())
    }

    /// Lets this thread store until the result is dropped. Windows nest.
    #[inline]
    pub fn open_window(&self) -> Window<'_> {
        let opened = self.write_protect && !self.media.set_writable(true);
        Window(opened.then_some(&*self.media))
    }

    /// Stores bytes so that the next fence makes them durable.
    #[inline]
    pub fn write(&self, offset: u64, bytes: &[u8]) {
        if (offset | bytes.len() as u64).is_multiple_of(8) {
            self.media.stream(offset, bytes);
        } else {
            self.media.store(offset, bytes);
            self.media.flush(offset, bytes.len() as u64);
        }
    }

    /// Stores bytes that nothing else depends on, and waits for them.
    pub fn write_durably(&self, offset: u64, bytes: &[u8]) {
        self.write(offset, bytes);
        self.fence();
    }

    /// Writes every copy of some metadata.
    ///
    /// No fence is needed between the copies. What this writes is either not yet reachable, or
    /// under the journal, or a single word, so a crash can never leave both copies unusable.
    #[inline]
    pub fn write_copies(&self, place: Pair, bytes: &[u8]) {
        self.write(place.primary, bytes);
        if place.has_replica() {
            self.write(place.replica, bytes);
        }
    }

    #[inline]
    pub fn write_word(&self, place: Pair, value: u64) {
        self.write_copies(place, &word::encode(value, place.primary));
    }

    #[inline]
    #[track_caller]
    pub fn fence(&self) -> Durable {
        self.media.fence();
        Durable(())
    }

    /// The commit point of every change: one word, durable in both copies on return.
    #[inline]
    pub fn commit_word(&self, _prepared: Durable, place: Pair, value: u64) {
        self.set_word(place, value);
    }

    /// Commits a word that makes nothing new reachable, and so needs nothing prepared.
    #[inline]
    pub fn set_word(&self, place: Pair, value: u64) {
        self.write_word(place, value);
        self.fence();
    }

    /// Fails if the media has stopped taking stores.
    #[inline]
    pub fn check_media(&self) -> Result<()> {
        self.media.provision(0, 0)
    }

    /// Makes sure that a sparse image has room for these blocks and for their redundancy.
    #[inline]
    pub fn provision(&self, blocks: &Range<u64>) -> Result<()> {
        let count = blocks.end - blocks.start;
        self.media
            .provision(blocks.start * PAGE_SIZE, count * PAGE_SIZE)?;
        if self.geometry.protects_data() {
            self.provision_redundancy(blocks.start, count)?;
        }
        Ok(())
    }
}

/// While this lives, its thread may store to write-protected media.
pub(crate) struct Window<'a>(Option<&'a dyn Media>);

impl Drop for Window<'_> {
    #[inline]
    fn drop(&mut self) {
        if let Some(media) = self.0 {
            media.set_writable(false);
        }
    }
}
