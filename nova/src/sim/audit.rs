//! Checks on an image that do not involve the model.

use alloc::sync::Arc;

use super::failure::{Checked, Failure, ensure};
use super::{Machine, SimMedia, SimPlatform};
use crate::{FileSystem, MountOptions, Usage};

/// Checks that `media` passes fsck, that a copy of it mounts, and that nothing in it needs repair.
pub fn check_image(media: &SimMedia) -> Result<(), Failure> {
    expect_clean_fsck(media)?;
    expect_clean_scrub(&mount(media.fork())?)
}

pub(super) fn expect_clean_fsck(media: &SimMedia) -> Checked {
    let problems = crate::check::check(media)?.problems;
    ensure!(problems.is_empty(), "fsck found {problems:#?}");
    Ok(())
}

fn mount(media: Arc<SimMedia>) -> crate::Result<FileSystem> {
    FileSystem::mount(
        media,
        SimPlatform::at(Default::default()),
        &MountOptions::default(),
    )
}

fn expect_clean_scrub(fs: &FileSystem) -> Checked {
    let report = fs.scrub(|_, _| {})?;
    ensure!(
        report.repaired == 0 && report.damaged.is_empty(),
        "scrub found faults: {report:?}"
    );
    Ok(())
}

pub(super) fn audit(machine: &Machine) -> Checked {
    let fs = machine.fs();
    while fs.reclaim()? {}
    expect_clean_scrub(fs)?;
    let image = machine.media().power_cut();
    expect_clean_fsck(&image)?;
    // Recovery works out afresh what is free, and refuses a block that has two owners.
    let recovered = mount(image)?;
    let counts = |usage: Usage| (usage.free_blocks, usage.inodes);
    let (kept, afresh) = (counts(fs.usage()), counts(recovered.usage()));
    ensure!(
        kept == afresh || machine.model.has_open_files(),
        "free blocks and used inodes are {kept:?}, but {afresh:?} after a recovery"
    );
    Ok(())
}
