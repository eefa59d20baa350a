//! Taking over from an instance that died while its clients lived on.
//!
//! The old instance kept each request's [`Commit`] where it would outlast it. The new one asks
//! whether each [happened](Commit::happened), and only then calls [`FileSystem::restart`].
//! Nothing is left to flush: words and entries bypass the cache, and recovery rewrites or seals
//! whatever else was in flight.

use alloc::sync::Arc;
use alloc::vec::Vec;

use crate::format::{Pair, word};
use crate::store::Store;
use crate::{FileSystem, Media, MountOptions, Node, Platform, Result};

/// The store that is about to decide a call, as [`Platform::before_commit`] gets it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Commit {
    place: Pair,
    value: u64,
    ino: u64,
    size: u64,
}

impl Commit {
    /// The file that the call makes or writes to.
    pub fn ino(&self) -> u64 {
        self.ino
    }

    /// That file's size afterwards.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// The commit as plain data, to keep.
    pub fn to_words(self) -> [u64; 5] {
        [
            self.place.primary,
            self.place.replica,
            self.value,
            self.ino,
            self.size,
        ]
    }

    /// The reverse of [`to_words`](Self::to_words).
    pub fn from_words([primary, replica, value, ino, size]: [u64; 5]) -> Self {
        Self {
            place: Pair { primary, replica },
            value,
            ino,
            size,
        }
    }

    /// Whether the call took effect, if its instance died before [`Platform::after_commit`].
    /// Ask before the media is mounted again, and keep the answer: mounting moves the evidence.
    pub fn happened(&self, media: &dyn Media) -> bool {
        let read = |offset: u64| {
            let mut bytes = [0; 8];
            offset.checked_add(8).filter(|&end| end <= media.size())?;
            media.load(offset, &mut bytes).ok()?;
            word::decode(bytes, self.place.primary)
        };
        // The first valid copy, as recovery will choose.
        self.place.copies().find_map(read) == Some(self.value)
    }
}

impl Store {
    /// Runs `commit`, which sets the word at `place` to `value`, with the platform as witness.
    #[inline]
    pub fn witness(&self, (place, value): (Pair, u64), ino: u64, size: u64, commit: impl FnOnce()) {
        self.platform.before_commit(&Commit {
            place,
            value,
            ino,
            size,
        });
        commit();
        self.platform.after_commit();
    }
}

impl FileSystem {
    /// Mounts as [`mount`](Self::mount) does, but keeps the files numbered in `open` even if they
    /// have no name. It returns handles on those that have none, to hold until they are reopened.
    ///
    /// No client may still have a page mapped.
    pub fn restart(
        media: Arc<dyn Media>,
        platform: Arc<dyn Platform>,
        options: &MountOptions,
        open: &[u64],
    ) -> Result<(Self, Vec<Node>)> {
        Self::mount_keeping(media, platform, options, &open.iter().copied().collect())
    }
}
