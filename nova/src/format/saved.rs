//! The records of a checkpoint: what recovery would work out, saved at unmount so that the next
//! mount need not.

use core::ops::Range;

use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::Epoch;

pub(crate) const RECORD_SIZE: usize = 16;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Record {
    FreeBlocks(Range<u64>),
    /// Free slots in one lane's inode table.
    FreeInodes {
        lane: u32,
        indexes: Range<u64>,
    },
    /// The `Held` records up to the next of these belong to this snapshot.
    Manifest(Epoch),
    /// Something that has left the live tree, and the epoch that it dates from.
    Held {
        what: Held,
        born: Epoch,
    },
}

/// What a snapshot can keep from being freed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Held {
    Blocks(Range<u64>),
    /// An inode with no links left, with the number of blocks that its log takes.
    Inode {
        ino: u64,
        log_blocks: u32,
    },
    /// Entries in this inode's log.
    Entries {
        ino: u64,
    },
}

/// A [`Record`] in its 16 bytes. Manifests keep this form in DRAM too.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub(crate) struct PackedRecord {
    /// The kind in the top byte, and a block, inode or index below it.
    start: U64,
    count: U32,
    /// An epoch or a lane.
    tag: U32,
}

const _: () = assert!(size_of::<PackedRecord>() == RECORD_SIZE);
const KIND_SHIFT: u32 = 56;

impl Record {
    /// Ranges must be shorter than 2³².
    pub fn pack(&self) -> PackedRecord {
        let length = |range: &Range<u64>| (range.end - range.start) as u32;
        let (kind, start, count, tag): (u64, _, _, _) = match *self {
            Self::FreeBlocks(ref blocks) => (1, blocks.start, length(blocks), 0),
            Self::FreeInodes { lane, ref indexes } => (2, indexes.start, length(indexes), lane),
            Self::Manifest(id) => (3, 0, 0, id),
            Self::Held {
                what: Held::Blocks(ref blocks),
                born,
            } => (4, blocks.start, length(blocks), born),
            Self::Held {
                what: Held::Inode { ino, log_blocks },
                born,
            } => (5, ino, log_blocks, born),
            Self::Held {
                what: Held::Entries { ino },
                born,
            } => (6, ino, 0, born),
        };
        PackedRecord {
            start: (kind << KIND_SHIFT | start).into(),
            count: count.into(),
            tag: tag.into(),
        }
    }
}

impl PackedRecord {
    /// The record, if its kind is known. Its numbers are not checked against the image.
    pub fn unpack(&self) -> Option<Record> {
        let (start, count, tag) = (
            self.start.get() % (1 << KIND_SHIFT),
            self.count.get(),
            self.tag.get(),
        );
        let range = start..start + u64::from(count);
        Some(match self.start.get() >> KIND_SHIFT {
            1 => Record::FreeBlocks(range),
            2 => Record::FreeInodes {
                lane: tag,
                indexes: range,
            },
            3 => Record::Manifest(tag),
            4 => Record::Held {
                what: Held::Blocks(range),
                born: tag,
            },
            5 => Record::Held {
                what: Held::Inode {
                    ino: start,
                    log_blocks: count,
                },
                born: tag,
            },
            6 => Record::Held {
                what: Held::Entries { ino: start },
                born: tag,
            },
            _ => return None,
        })
    }
}
