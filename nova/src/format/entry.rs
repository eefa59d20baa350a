//! Log entries, as the rest of the library sees them. A committed entry never changes.
//! `entry_layout` turns them into bytes and back.

use core::ops::Range;

use super::{Epoch, Pair};
use crate::{FileKind, Timestamp};

/// The most bytes of a value, or of saved records, that one entry carries.
pub(crate) const MAX_PIECE: usize = 960;
/// No entry is larger than this.
pub(crate) const MAX_ENTRY_SIZE: usize = 1280;
/// A symlink's target is stored as the value with this name, which no attribute can have.
pub(crate) const SYMLINK_TARGET: &[u8] = b"";

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Entry<'a> {
    /// Never lower than that of an earlier entry in the same log.
    pub epoch: Epoch,
    pub time: Timestamp,
    /// Which of the file's times become `time`.
    pub stamps: Stamps,
    pub body: Body<'a>,
}

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub(crate) struct Stamps: u8 {
        const ACCESSED = 1;
        const MODIFIED = 2;
        const CHANGED = 4;
        /// What a change to a file's or a directory's contents sets.
        const CONTENTS = Self::MODIFIED.bits() | Self::CHANGED.bits();
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Body<'a> {
    /// Only sets times.
    Stamp,
    /// Sets the size, and maps `pages` (which may be empty) to blocks, or to a hole.
    Extent {
        pages: Range<u64>,
        blocks: Option<Blocks>,
        size: u64,
    },
    /// Binds a name in a directory, or removes it.
    Name {
        name: &'a [u8],
        child: Option<Child>,
    },
    Owner {
        mode: u32,
        uid: u32,
        gid: u32,
    },
    /// The count of names, and a directory's parent. A directory has 1 link, or 0 once removed.
    Links {
        links: u32,
        parent: u64,
    },
    /// A piece of an extended attribute or of a symlink's target. The piece at offset 0 replaces
    /// the value, and the others follow it directly.
    Value {
        name: &'a [u8],
        offset: u32,
        bytes: &'a [u8],
    },
    DropValue {
        name: &'a [u8],
    },
    /// In the layout log: more pages for a lane's inode table, after its last.
    Table {
        lane: u32,
        start: Pair,
        pages: u32,
    },
    /// In the layout log: pages for a gap in a lane's inode table.
    TableAt {
        lane: u32,
        page: u32,
        pages: u32,
        start: Pair,
    },
    /// In the layout log: makes a gap of pages whose inodes are all free.
    DropTable {
        lane: u32,
        page: u32,
        pages: u32,
    },
    /// In the layout log: a block never to be allocated again, and whether its data is lost.
    BadBlock {
        block: u64,
        lost: bool,
    },
    /// In the snapshot log. The entry's own epoch is the one after `id`.
    Snapshot {
        id: Epoch,
        name: &'a [u8],
    },
    /// In the snapshot log. A rollback also discards all that was done in the epochs `ids`.
    DropSnapshots {
        ids: Range<Epoch>,
        rollback: bool,
    },
    /// In the checkpoint log: records, as `saved` defines them.
    Saved(&'a [u8]),
    /// The rest of this page is unused.
    End,
}

impl Body<'_> {
    /// The lane whose inode table it changes, if any.
    pub fn lane(&self) -> Option<usize> {
        match *self {
            Self::Table { lane, .. }
            | Self::TableAt { lane, .. }
            | Self::DropTable { lane, .. } => Some(lane as usize),
            _ => None,
        }
    }
}

/// Consecutive blocks that back consecutive pages of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Blocks {
    pub first: u64,
    pub contents: Contents,
}

/// What a file's blocks can be trusted to hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Contents {
    /// Data that matches its checksums and parity.
    Written = 1,
    /// Anything: the pages read as zeros.
    Unwritten = 2,
    /// Data that a client may be storing to, so its checksums and parity mean nothing.
    Exposed = 3,
}

/// What a name in a directory leads to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Child {
    pub ino: u64,
    pub kind: FileKind,
    /// The name's place in listings.
    pub cookie: u64,
}

/// `.` and `..` take the cookies below this one.
pub(crate) const FIRST_COOKIE: u64 = 3;
