//! fsck: [`check`] verifies every invariant of an image, [`repair`] restores them, and
//! [`inode_log`] lists what one inode holds.
//!
//! The checker makes its own walk of the media. It shares only the codecs with the mounted file
//! system, so that a mistake in replay or recovery cannot hide itself. It never stores, and its
//! cost follows what is in use. An image left by a crash has no problem: the checker sees it as
//! recovery would leave it.
//!
//! ```
//! # fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # use std::sync::Arc;
//! # let path = std::env::temp_dir().join(format!("nova-check-{}.img", std::process::id()));
//! # let image = Arc::new(nova::Image::create(&path, 32 << 20, true)?);
//! # std::fs::remove_file(path)?;
//! # nova::format(image.clone(), Arc::new(nova::HostPlatform), &Default::default())?;
//! let report = nova::check::check(&*image)?;
//! assert!(report.is_clean(), "{:#?}", report.problems);
//! # Ok(()) }
//! ```

mod blocks;
mod checkpoint;
mod history;
mod inspect;
mod log;
mod problem;
mod reader;
mod repair;
mod scan;
#[cfg(all(test, feature = "std"))]
mod tests;
mod tree;

use alloc::vec::Vec;

pub use blocks::SpaceUse;
pub use inspect::{Field, InodeLog, LogEntry, Place, inode_log};
pub use problem::{Fault, Problem};
pub use repair::repair;

use crate::{ImageInfo, Media, Result, SnapshotInfo};
use scan::Scan;

/// The most problems that a [`Report`] lists.
const MAX_LISTED: usize = 1000;

/// How much of an image to read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Depth {
    /// All metadata.
    Metadata,
    /// That, and file data with its checksums and parity.
    Data,
}

/// What a check found.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Report {
    /// The superblock.
    pub info: ImageInfo,
    /// If not, the next mount recovers. That is no problem.
    pub cleanly_unmounted: bool,
    /// The files of every kind in the live tree, the root included.
    pub files: u64,
    /// What the image's bytes are used for.
    pub space: SpaceUse,
    /// The snapshots, oldest first.
    pub snapshots: Vec<SnapshotInfo>,
    /// The first thousand problems.
    pub problems: Vec<Problem>,
    /// How many problems there are in all.
    pub problem_count: u64,
}

impl Report {
    /// Whether every invariant holds.
    pub fn is_clean(&self) -> bool {
        self.problem_count == 0
    }
}

/// Checks all of an image that is not being changed. It fails only if there is no superblock that
/// this build can use.
pub fn check(media: &dyn Media) -> Result<Report> {
    check_with(media, Depth::Data, |_, _| {})
}

/// As [`check`], to a chosen depth. `progress` gets the work done and the total, first for the
/// inodes and then for the data.
pub fn check_with(
    media: &dyn Media,
    depth: Depth,
    mut progress: impl FnMut(u64, u64),
) -> Result<Report> {
    let scan = Scan::of(media, depth, &mut progress)?;
    let findings = &scan.reader.findings;
    Ok(Report {
        info: scan.reader.geometry.info,
        cleanly_unmounted: scan.reader.has_checkpoint,
        files: scan.files.values().filter(|file| file.is_linked()).count() as u64,
        space: scan.space_use(),
        snapshots: scan.snapshot_list(),
        problems: findings
            .iter()
            .take(MAX_LISTED)
            .map(|found| scan.describe(found))
            .collect(),
        problem_count: scan.reader.finding_count,
    })
}
