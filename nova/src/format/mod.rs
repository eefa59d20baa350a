//! The structures on the media, as `docs/format.md` specifies them. This module only encodes,
//! decodes and validates: it never touches the media.

pub(crate) mod entry;
mod entry_layout;
pub(crate) mod geometry;
pub(crate) mod inode;
pub(crate) mod journal;
pub(crate) mod label;
pub(crate) mod log_page;
pub(crate) mod saved;
pub(crate) mod superblock;
pub(crate) mod word;

use zerocopy::little_endian::{I64, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::Timestamp;

/// [`PAGE_SIZE`](crate::limits::PAGE_SIZE), for indexing buffers.
pub(crate) const PAGE: usize = 4096;
/// Blocks in a 2 MiB huge page.
pub(crate) const HUGE_BLOCKS: u64 = 512;

/// The span between two snapshots. A snapshot's id is the epoch that it ended.
pub(crate) type Epoch = u32;
/// An inode number takes this many bits. A snapshot's id goes above them, in its files' numbers.
pub(crate) const INO_BITS: u32 = 34;
/// The epoch of a new image. No snapshot has id 0, which stands for the live tree.
pub(crate) const FIRST_EPOCH: Epoch = 1;
pub(crate) const LAST_EPOCH: Epoch = (1 << (64 - INO_BITS)) - 1;

pub(crate) const ROOT_INO: u64 = 1;
/// The number of `.snapshots`, which has no inode on the media. Real inodes are below it.
pub(crate) const SNAPSHOTS_INO: u64 = (1 << INO_BITS) - 1;

/// The byte offsets of the two copies of some metadata.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Pair {
    pub primary: u64,
    /// 0 if there is no second copy.
    pub replica: u64,
}

impl Pair {
    pub const fn single(primary: u64) -> Self {
        Self {
            primary,
            replica: 0,
        }
    }

    pub fn has_replica(self) -> bool {
        self.replica != 0
    }

    /// The place `bytes` further on in each copy.
    pub fn at(self, bytes: u64) -> Self {
        let replica = if self.has_replica() {
            self.replica + bytes
        } else {
            0
        };
        Self {
            primary: self.primary + bytes,
            replica,
        }
    }

    /// The offset of each copy that exists.
    pub fn copies(self) -> impl Iterator<Item = u64> {
        core::iter::once(self.primary).chain(self.has_replica().then_some(self.replica))
    }
}

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct RawTime {
    nanoseconds: U32,
    seconds: I64,
}

impl RawTime {
    fn new(time: Timestamp) -> Self {
        Self {
            nanoseconds: time.nanoseconds.into(),
            seconds: time.seconds.into(),
        }
    }

    fn get(self) -> Option<Timestamp> {
        let time = Timestamp {
            seconds: self.seconds.get(),
            nanoseconds: self.nanoseconds.get(),
        };
        time.is_valid().then_some(time)
    }
}

/// Whether a directory or the list of snapshots may hold this name.
pub(crate) fn is_valid_name(name: &[u8]) -> bool {
    (1..=crate::limits::MAX_NAME).contains(&name.len())
        && !matches!(name, b"." | b"..")
        && !name.iter().any(|&byte| byte == b'/' || byte == 0)
}
