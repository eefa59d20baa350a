//! What can be wrong with an image: a [`Problem`] for people, and inside the checker a
//! [`Finding`], which also says how to put it right.

use alloc::vec::Vec;
use core::fmt;
use core::ops::Range;

use super::history::View;
use crate::format::entry::Contents;
use crate::format::geometry::SystemLog;
use crate::format::{Epoch, Pair};
use crate::{Features, Structure};

/// A broken invariant, and the file that it concerns.
#[derive(Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Problem {
    /// What is wrong.
    pub fault: Fault,
    /// The file's inode number, if a file is concerned.
    pub ino: Option<u64>,
    /// One of its paths, if it has any: under `/.snapshots` if only a snapshot is concerned.
    pub path: Option<Vec<u8>>,
}

impl fmt::Debug for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(path) = &self.path {
            write!(f, "{} ", path.escape_ascii())?;
        }
        if let Some(ino) = self.ino {
            write!(f, "(inode {ino}) ")?;
        }
        write!(f, "{}", self.fault)
    }
}

/// The kinds of broken invariant. Offsets are bytes of the image, and blocks are 4 KiB of it.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[expect(missing_docs, reason = "each variant's message is its description")]
pub enum Fault {
    #[error("one copy of the {what} at {offset:#x} is damaged")]
    BadCopy { what: Structure, offset: u64 },
    #[error("the {what} at {offset:#x} has no usable copy")]
    LostMetadata { what: Structure, offset: u64 },
    #[error("the copies at {primary:#x} and {replica:#x} lie within one dead zone")]
    DeadZone { primary: u64, replica: u64 },
    #[error("page {page} is damaged, within what its parity and checksums cover")]
    BadPage { page: u64 },
    #[error("page {page} is damaged beyond repair")]
    LostPage { page: u64 },
    #[error("pages {pages:?} are in blocks that something else owns")]
    SharedBlocks { pages: Range<u64> },
    #[error("pages {pages:?} are in a snapshot, yet open to stores")]
    ExposedInSnapshot { pages: Range<u64> },
    #[error("a symbolic link has no target")]
    NoTarget,
    #[error("the name leads to no file of its type")]
    DanglingName,
    #[error("the name is reserved, or shares its place in listings with another")]
    ClashingName,
    #[error("a directory has a second name")]
    SecondName,
    #[error("a directory lies within itself")]
    Cycle,
    #[error("no directory names the file")]
    Unreachable,
    #[error("the link count is {recorded}, but the names number {names}")]
    LinkCount { recorded: u32, names: u64 },
    #[error("the parent is recorded as inode {recorded}, but is inode {actual}")]
    WrongParent { recorded: u64, actual: u64 },
    #[error("two snapshots have one name or one id")]
    DuplicateSnapshot,
    #[error("blocks {blocks:?} are neither in use nor saved as free")]
    LeakedBlocks { blocks: Range<u64> },
    #[error("blocks {blocks:?} are in use, yet saved as free")]
    FreeBlocksInUse { blocks: Range<u64> },
    #[error("the free inodes saved for lane {lane} are not those that are free")]
    WrongFreeInodes { lane: u32 },
    #[error("the saved manifests are not what the snapshots hold")]
    WrongManifests,
    #[error("the image is marked as unmounted, yet needs recovery")]
    StaleCheckpoint,
    #[error("the image uses a feature that its superblock does not declare")]
    UndeclaredFeature,
}

impl Fault {
    /// Whether repairing it gives up some of a file's contents, attributes or names, or a snapshot.
    pub fn loses_data(&self) -> bool {
        match self {
            Self::LostMetadata { what, .. } => {
                !matches!(what, Structure::Checkpoint | Structure::Journal)
            }
            Self::LostPage { .. }
            | Self::SharedBlocks { .. }
            | Self::NoTarget
            | Self::DanglingName
            | Self::DuplicateSnapshot => true,
            _ => false,
        }
    }
}

/// What a structure belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Owner {
    Image,
    System(SystemLog),
    File(u64),
}

pub(super) struct Finding {
    pub fault: Fault,
    pub owner: Owner,
    /// The newest view that it affects, if not all.
    pub view: Option<View>,
    pub remedy: Remedy,
}

#[derive(Clone, Debug)]
pub(super) enum Remedy {
    /// Nothing but to drop the checkpoint and settle the journals, as every repair does.
    Recover,
    Copy {
        from: u64,
        to: u64,
        length: usize,
    },
    /// Declare it in the superblock.
    Enable {
        feature: Features,
    },
    /// Zero a line that cannot be loaded.
    Erase {
        offset: u64,
    },
    /// Put entries that do nothing, of these epochs, over lines of a log. It takes no space.
    Blank {
        lines: Vec<(Pair, Epoch)>,
    },
    /// Write the owner's log afresh, from the entries that can be read.
    Rewrite,
    /// Make a hole of the pages that are mapped from `block` on, or give them other contents.
    Remap {
        pages: Range<u64>,
        block: u64,
        to: Option<Contents>,
    },
    /// Remove the name, with this cookie, that a directory has for the owner.
    Unbind {
        directory: u64,
        cookie: u64,
    },
    /// Name the owner in `lost+found`, in these views.
    Adopt {
        views: Range<View>,
    },
    /// Record the link counts and the parents that the owner's names imply.
    Relink,
    /// Make a page agree with its checksums and parity.
    Mend {
        block: u64,
    },
    None,
}

/// The order of repairs. Each stage counts on the earlier ones being done.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Stage {
    Copies,
    Logs,
    Names,
    Orphans,
    Links,
    Data,
}

impl Remedy {
    pub fn stage(&self) -> Option<Stage> {
        Some(match self {
            Self::Recover | Self::Copy { .. } | Self::Enable { .. } | Self::Erase { .. } => {
                Stage::Copies
            }
            Self::Blank { .. } | Self::Rewrite | Self::Remap { .. } => Stage::Logs,
            Self::Unbind { .. } => Stage::Names,
            Self::Adopt { .. } => Stage::Orphans,
            Self::Relink => Stage::Links,
            Self::Mend { .. } => Stage::Data,
            Self::None => return None,
        })
    }
}
