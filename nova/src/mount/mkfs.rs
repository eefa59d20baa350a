//! Formatting. The superblock's magic, one word, is erased first and written last, so a crash in
//! between leaves something that is plainly not an image.

use alloc::sync::Arc;

use crate::format::entry::{Body, Stamps};
use crate::format::geometry::{Geometry, SystemLog};
use crate::format::inode::TAIL;
use crate::format::superblock::{FIRST_VERSION, MAGIC_SIZE};
use crate::limits::PAGE_SIZE;
use crate::ops::create::NewInode;
use crate::space::Priority;
use crate::store::Store;
use crate::store::journal::Journal;
use crate::volume::Volume;
use crate::{Features, FileKind, FormatOptions, ImageInfo, Media, MountOptions, Platform, Result};

/// Makes an empty file system on all of `media`, whatever it holds now.
pub fn format(
    media: Arc<dyn Media>,
    platform: Arc<dyn Platform>,
    options: &FormatOptions,
) -> Result<()> {
    let info = ImageInfo {
        version: FIRST_VERSION,
        features: Features::empty(),
        id: zerocopy::transmute!([platform.random(), platform.random()]),
        size: media.size() - media.size() % PAGE_SIZE,
        protection: options.protection,
        lanes: options.lanes,
        dead_zone: options
            .dead_zone
            .checked_next_multiple_of(PAGE_SIZE)
            .unwrap_or(u64::MAX),
        created: platform.now(),
    };
    let store = Store::new(media, platform, Geometry::new(info)?, false);
    let superblock = store.geometry.superblock();
    store.write_copies(superblock, &[0; MAGIC_SIZE]);
    store.fence();

    let encoded = info.encode();
    let (magic, rest) = encoded.split_at(MAGIC_SIZE);
    store.write_copies(superblock.at(MAGIC_SIZE as u64), rest);

    (0..store.geometry.lanes()).for_each(|lane| Journal::format(&store, lane));
    for log in SystemLog::ALL {
        store.write_word(store.geometry.system_inode(log).at(TAIL), 0);
    }
    store.check_media()?;
    // What is there now opens as a crashed volume in which everything is free.
    let (volume, _) = Volume::open(store, &MountOptions::default(), &Default::default())?;
    populate(&volume, options)?;
    volume.close()?;

    // Commit point: either copy makes this an image.
    volume.store.write_copies(superblock, magic);
    volume.store.fence();
    volume.store.media.sync()
}

/// Makes the root. It and the snapshot log get their first pages now, because they never give
/// them back: an image that has been emptied then has as much free space as a new one.
fn populate(volume: &Volume, options: &FormatOptions) -> Result<()> {
    let (uid, gid) = (options.root_uid, options.root_gid);
    let new = NewInode {
        kind: FileKind::Directory,
        mode: 0o755,
        uid,
        gid,
        device: 0,
        target: None,
    };
    let root = volume.create_inode(0, &new, None)?;
    let mut state = volume.write(&root)?;
    let mut transaction = volume.begin(Priority::Normal);
    transaction.commit_to(
        &root,
        &mut state,
        &[transaction.entry(Stamps::CHANGED, Body::Stamp)],
    )?;
    let mut snapshot_log = volume.snapshots.log.write(volume.platform());
    snapshot_log.append_alone(
        &volume.store,
        &volume.space,
        Priority::Normal,
        [volume.system_entry(Body::Stamp)],
    )
}
