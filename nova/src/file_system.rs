//! The public face of a mounted image. Its operations are in `ops`, `mapping`, `snapshot` and
//! `scrub`; this file has its beginning, its end and its statistics.

use alloc::collections::BTreeSet;
use alloc::string::String;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::fmt;
use core::sync::atomic::Ordering;

use crate::format::inode::INODES_PER_PAGE;
use crate::format::{ROOT_INO, SNAPSHOTS_INO};
use crate::store::Store;
use crate::volume::Volume;
use crate::{
    Activity, Counters, Error, ImageInfo, Media, MountOptions, Node, Platform, Protection, Result,
    Structure, Usage,
};

/// A mounted image. Dropping it without [`unmount`](Self::unmount) loses nothing that a call has
/// returned, but makes the next mount recover.
///
/// Paths are bytes, and relative to a directory `at`. Absolute ones start at [`root`](Self::root).
///
/// ```
/// use std::sync::Arc;
/// use nova::{Credentials, FileSystem, FormatOptions, HostPlatform, Image, MountOptions, NewFile};
///
/// # let folder = tempfile::tempdir()?;
/// # let path = folder.path().join("nova.img");
/// let (image, platform) = (Arc::new(Image::create(path, 64 << 20, true)?), Arc::new(HostPlatform));
/// nova::format(image.clone(), platform.clone(), &FormatOptions::default())?;
///
/// let fs = FileSystem::mount(image, platform, &MountOptions::default())?;
/// let file = fs.create(fs.root(), b"greeting", NewFile::File, 0o644, &Credentials::ROOT)?;
/// fs.write(&file, 0, b"hello", &Credentials::ROOT)?;
/// assert_eq!(fs.stat(&file)?.size, 5);
/// fs.unmount()?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct FileSystem {
    pub(crate) root: Node,
    pub(crate) snapshots_directory: Node,
    pub(crate) volume: Arc<Volume>,
}

impl fmt::Debug for FileSystem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("FileSystem").field(&self.info()).finish()
    }
}

impl FileSystem {
    /// Mounts an image, and recovers it first if it was not unmounted.
    pub fn mount(
        media: Arc<dyn Media>,
        platform: Arc<dyn Platform>,
        options: &MountOptions,
    ) -> Result<Self> {
        Ok(Self::mount_keeping(media, platform, options, &BTreeSet::new())?.0)
    }

    /// Returns as well the files in `open` that have no name, which recovery has spared.
    pub(crate) fn mount_keeping(
        media: Arc<dyn Media>,
        platform: Arc<dyn Platform>,
        options: &MountOptions,
        open: &BTreeSet<u64>,
    ) -> Result<(Self, Vec<Node>)> {
        let geometry = crate::mount::read_geometry(&*media)?;
        if options.relaxed && geometry.info.protection == Protection::Full {
            return Err(Error::Invalid(
                "relaxed mode cannot keep checksums right: it needs an image protected as none or metadata",
            ));
        }
        if options.write_protect {
            if !media.can_write_protect() {
                return Err(Error::Unsupported(
                    "write protection needs memory protection keys, and there are none",
                ));
            }
            media.set_writable(false);
        }
        let mut store = Store::new(media, platform, geometry, options.write_protect);
        store.instrument(options);
        store.repair_superblock();
        let (volume, orphans) = Volume::open(store, options, open)?;
        let root = volume.inode(ROOT_INO).and_then(|root| {
            let parent = volume.read(&root)?.file.parent;
            if root.is_directory() && parent == ROOT_INO {
                Ok(root)
            } else {
                Err(Error::Stale)
            }
        });
        let root = root.map_err(|error| match error {
            Error::Stale => Structure::Inode
                .damaged_at(volume.at_inode(ROOT_INO, Ok).unwrap_or_default().primary),
            other => other,
        })?;
        if !options.read_only {
            volume.handle_media_errors(volume.store.media.poisoned());
            volume.shrink_tables();
        }
        Ok((
            Self {
                root,
                snapshots_directory: volume.snapshots_directory(),
                volume,
            },
            orphans,
        ))
    }

    /// Frees files that have no name, and saves what lets the next mount skip recovery.
    pub fn unmount(self) -> Result<()> {
        self.volume.close()
    }

    /// The root directory, whose inode number is 1.
    pub fn root(&self) -> &Node {
        &self.root
    }

    /// The file with this inode number. Numbers are reused: compare [`generation`] if that matters.
    ///
    /// [`generation`]: crate::Stat::generation
    pub fn node(&self, ino: u64) -> Result<Node> {
        if ino == SNAPSHOTS_INO {
            return Ok(self.snapshots_directory.clone());
        }
        let node = self.volume.inode(ino)?;
        self.volume.read(&node)?;
        Ok(node)
    }

    /// What the superblock says.
    pub fn info(&self) -> ImageInfo {
        *self.volume.store.superblock.read(self.volume.platform())
    }

    /// How full the file system is.
    pub fn usage(&self) -> Usage {
        let Volume {
            store,
            space,
            lanes,
            snapshots,
            ..
        } = &*self.volume;
        let copies = 1 + u64::from(store.geometry.replicated());
        let (mut table_pages, mut free_slots) = (0, 0);
        for lane in lanes {
            let table = lane.table.read(store.platform());
            table_pages += table.runs.pages().count();
            free_slots += table.free.count();
        }
        let free_blocks = space.available(store);
        Usage {
            blocks: store.geometry.pool.end - store.geometry.pool.start,
            free_blocks,
            inode_table_blocks: table_pages * copies,
            inodes: table_pages * INODES_PER_PAGE - free_slots,
            free_inodes: free_slots + free_blocks / copies * INODES_PER_PAGE,
            manifest_bytes: snapshots.manifest_bytes(store.platform()),
        }
    }

    /// What has happened since the mount, or since the last rollback.
    pub fn counters(&self) -> Counters {
        let (volume, tallies) = (&self.volume, &self.volume.store.tallies);
        let cleaned = || {
            volume
                .lanes
                .iter()
                .map(|lane| lane.journal.read(volume.platform()).cleaned)
        };
        Counters {
            recovered: volume.recovered.load(Ordering::Relaxed),
            metadata_repaired: tallies.metadata_repaired.get(),
            metadata_lost: tallies.metadata_lost.get(),
            data_repaired: tallies.data_repaired.get(),
            data_lost: tallies.data_lost.get(),
            bad_blocks: volume
                .store
                .bad_blocks_in(&volume.store.geometry.pool)
                .len() as u64,
            fast_cleaned_pages: cleaned().map(|pages| pages.fast).sum(),
            thorough_cleaned_pages: cleaned().map(|pages| pages.thorough).sum(),
            cached_inodes: volume.cached_inodes() as u64,
            dram_bytes: volume.budget.used_exactly() as u64,
        }
    }

    /// Gives up all the DRAM that the logs can give back, for when others need it.
    pub fn shed(&self) {
        self.volume.shed_everything();
        self.volume.platform().release_memory();
    }

    /// What has been done since the mount or the last rollback, if [`MountOptions::counters`] is set.
    pub fn activity(&self) -> Option<Activity> {
        let store = &self.volume.store;
        Some(store.meter.as_ref()?.activity(store.platform()))
    }

    /// Runs `work` as one operation of [`activity`](Self::activity) and [`trace`](Self::trace).
    /// The caller draws the bounds, so that calls which nobody measures pay nothing.
    pub fn measure<T>(&self, name: &'static str, work: impl FnOnce() -> T) -> T {
        let store = &self.volume.store;
        match &store.meter {
            Some(meter) => meter.measure(store.platform(), name, work),
            None => work(),
        }
    }

    /// The latest operations given to [`measure`](Self::measure), if [`MountOptions::trace`] is
    /// set. The text is JSON in the Trace Event Format, which Perfetto opens.
    pub fn trace(&self) -> Option<String> {
        let store = &self.volume.store;
        store.meter.as_ref()?.trace(store.platform())
    }

    /// What `fsync` does. Calls are durable already, so this is for stores through mappings, and
    /// for images in ordinary files.
    pub fn sync(&self, node: &Node) -> Result<()> {
        self.sync_mapped(node, crate::mapping::ALL_PAGES)?;
        self.volume.store.media.sync()
    }

    /// [`sync`](Self::sync) for every file. It costs by the files that have been stored to.
    pub fn sync_all(&self) -> Result<()> {
        if !self.volume.options.read_only {
            self.volume.with_space(|| self.volume.seal_all())?;
        }
        self.volume.store.media.sync()
    }
}
