//! The records in the bodies of extensions. All are little-endian, and may lie at any alignment.

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use crate::{KEEP, MAX_NAME};

/// A moment, counted from the start of 1970 in UTC.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    FromBytes,
    IntoBytes,
    Immutable,
    KnownLayout,
)]
#[repr(C)]
pub struct Time {
    /// Whole seconds, negative before 1970.
    pub seconds: i64,
    /// The rest, below one billion.
    pub nanoseconds: i64,
}

impl Time {
    /// In [`Changes`], the service's clock. This is Linux's `UTIME_NOW`.
    pub const NOW: Self = Self::new(0, (1 << 30) - 1);
    /// In [`Changes`], a time that stays as it is. This is Linux's `UTIME_OMIT`.
    pub const KEEP: Self = Self::new(0, (1 << 30) - 2);

    /// The moment so long after the start of 1970.
    pub const fn new(seconds: i64, nanoseconds: i64) -> Self {
        Self {
            seconds,
            nanoseconds,
        }
    }
}

/// All that is known of a file. Redox's `Stat` lacks the device, the birth and times before 1970.
#[derive(Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Attributes {
    /// The inode number. The same file has another in each snapshot.
    pub ino: u64,
    /// The length in bytes.
    pub size: u64,
    /// The space that its data takes, in units of 512 bytes.
    pub blocks: u64,
    /// A device node's number.
    pub device: u64,
    /// The type and the permissions, as in `st_mode`.
    pub mode: u32,
    /// The number of names.
    pub links: u32,
    /// The owner.
    pub uid: u32,
    /// The group.
    pub gid: u32,
    /// When it was last read, by the rules of `relatime`.
    pub accessed: Time,
    /// When its contents last changed.
    pub modified: Time,
    /// When its contents or attributes last changed.
    pub changed: Time,
    /// When it was made.
    pub created: Time,
}

/// New attributes for a file, all set in one commit.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Changes {
    /// A moment, [`Time::NOW`] or [`Time::KEEP`].
    pub accessed: Time,
    /// A moment, [`Time::NOW`] or [`Time::KEEP`].
    pub modified: Time,
    /// The permission, set-id and sticky bits, or [`KEEP`].
    pub mode: u32,
    /// The owner, or [`KEEP`].
    pub uid: u32,
    /// The group, or [`KEEP`].
    pub gid: u32,
    /// Zero.
    pub reserved: u32,
}

impl Changes {
    /// Changes that leave everything as it is.
    pub const NONE: Self = Self {
        accessed: Time::KEEP,
        modified: Time::KEEP,
        mode: KEEP,
        uid: KEEP,
        gid: KEEP,
        reserved: 0,
    };
}

/// How full the file system is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Usage {
    /// The size of a block in bytes.
    pub block_size: u64,
    /// Blocks that can hold data, logs or inode tables.
    pub blocks: u64,
    /// Of those, the free ones.
    pub free_blocks: u64,
    /// Inodes in use.
    pub inodes: u64,
    /// How many more inodes would fit, if nothing else grew.
    pub free_inodes: u64,
    /// The DRAM that snapshot manifests take, in bytes.
    pub manifest_bytes: u64,
}

/// What has happened since the mount.
#[derive(Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Counters {
    /// 1 if the mount had to recover from a crash.
    pub recovered: u64,
    /// Machine checks that named a byte of the media.
    pub machine_checks: u64,
    /// Copies of metadata rewritten from the other copy.
    pub metadata_repaired: u64,
    /// Times that no copy of some metadata could be used.
    pub metadata_lost: u64,
    /// Pages of data whose bytes, checksums or parity were rewritten.
    pub data_repaired: u64,
    /// Times that a page of data was found beyond repair.
    pub data_lost: u64,
    /// Blocks known to be bad, from this mount or earlier ones.
    pub bad_blocks: u64,
    /// Handles open now, over all clients.
    pub handles: u64,
    /// Mappings that exist now, over all clients.
    pub mappings: u64,
    /// Locks held now, over all clients.
    pub locks: u64,
    /// Requests that wait for a lock or a scrub now.
    pub waiting: u64,
    /// How often the service has been started again since the boot. Each start is a new mount.
    pub restarts: u64,
}

/// One counter of the service's activity.
#[derive(Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Count {
    /// How many since the mount.
    pub value: u64,
    /// Of what, padded with NULs.
    pub name: [u8; 56],
}

/// An advisory lock on some bytes of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Lock {
    /// The first byte.
    pub start: u64,
    /// The byte after the last. `u64::MAX` covers whatever the file may grow to.
    pub end: u64,
    /// In an answer, the process that took it.
    pub pid: u64,
    /// A [`LockKind`](crate::LockKind).
    pub kind: u32,
    /// 1 for a lock of `flock`, 0 for one of `fcntl`. The two families never conflict.
    pub flock: u32,
}

/// One snapshot in a listing.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct SnapshotRecord {
    /// Its number. Later snapshots have higher ones.
    pub id: u64,
    /// When it was taken.
    pub taken: Time,
    /// The bytes that deleting only it would free.
    pub exclusive_bytes: u64,
    /// How much of `name` counts.
    pub name_length: u8,
    /// Its name under `.snapshots`.
    pub name: [u8; MAX_NAME],
}

/// What a scrub went through.
#[derive(Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct ScrubTotals {
    /// Inodes verified.
    pub inodes: u64,
    /// Pages of data verified.
    pub pages: u64,
    /// Errors found and repaired.
    pub repaired: u64,
    /// Errors beyond repair.
    pub damaged: u64,
}

/// Something that a scrub could not repair.
#[derive(Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Damage {
    /// The file.
    pub ino: u64,
    /// The page that lost its data, or [`Damage::METADATA`].
    pub page: u64,
}

impl Damage {
    /// Stands for the page when the file's inode or log is what is damaged.
    pub const METADATA: u64 = u64::MAX;
}

const _: () = {
    assert!(size_of::<Attributes>() == 112);
    assert!(size_of::<Changes>() == 48);
    assert!(size_of::<SnapshotRecord>() == 288);
};
