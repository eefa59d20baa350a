//! The plain values that calls take and return.

use alloc::vec::Vec;

use crate::{Error, Result};

/// A moment, counted from the start of 1970 in UTC.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Timestamp {
    /// Whole seconds, negative before 1970.
    pub seconds: i64,
    /// The rest, below one billion.
    pub nanoseconds: u32,
}

impl Timestamp {
    /// Negative if the clock has been set back.
    pub(crate) fn nanoseconds_since(self, earlier: Self) -> i128 {
        let seconds = i128::from(self.seconds) - i128::from(earlier.seconds);
        seconds * 1_000_000_000 + i128::from(self.nanoseconds) - i128::from(earlier.nanoseconds)
    }

    pub(crate) fn is_valid(self) -> bool {
        self.nanoseconds < 1_000_000_000
    }
}

/// Who is asking.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Credentials<'a> {
    /// The user. User 0 passes every permission check.
    pub uid: u32,
    /// The group that new files get.
    pub gid: u32,
    /// Supplementary groups.
    pub groups: &'a [u32],
    /// Whether the caller passes every check as user 0 does. New files are still its own.
    pub privileged: bool,
}

impl<'a> Credentials<'a> {
    /// The superuser.
    pub const ROOT: Credentials<'static> = Credentials::new(0, 0, &[]);

    /// A user with a group and supplementary groups.
    pub const fn new(uid: u32, gid: u32, groups: &'a [u32]) -> Self {
        Self {
            uid,
            gid,
            groups,
            privileged: false,
        }
    }
}

/// The type of a file. Its number is the top four bits of a POSIX mode, and a `d_type`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[repr(u8)]
#[expect(missing_docs, reason = "the seven POSIX file types")]
pub enum FileKind {
    Fifo = 1,
    CharDevice = 2,
    Directory = 4,
    BlockDevice = 6,
    File = 8,
    Symlink = 10,
    Socket = 12,
}

impl FileKind {
    /// The type that a POSIX mode names, if any.
    pub fn from_mode(mode: u32) -> Option<Self> {
        Some(match mode >> 12 {
            1 => Self::Fifo,
            2 => Self::CharDevice,
            4 => Self::Directory,
            6 => Self::BlockDevice,
            8 => Self::File,
            10 => Self::Symlink,
            12 => Self::Socket,
            _ => return None,
        })
    }

    /// The type's bits in a POSIX mode.
    pub fn mode_bits(self) -> u32 {
        (self as u32) << 12
    }
}

/// What [`create`](crate::FileSystem::create) makes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum NewFile<'a> {
    /// An empty regular file.
    File,
    /// An empty directory.
    Directory,
    /// A symbolic link with this target.
    Symlink(&'a [u8]),
    /// A named pipe.
    Fifo,
    /// A socket's name.
    Socket,
    /// A character device with this number.
    CharDevice(u64),
    /// A block device with this number.
    BlockDevice(u64),
}

impl NewFile<'_> {
    /// What `mknod` makes for a type of file. Only a device uses the number.
    pub fn node(kind: Option<FileKind>, device: u64) -> Result<Self> {
        match kind {
            Some(FileKind::File) => Ok(Self::File),
            Some(FileKind::Fifo) => Ok(Self::Fifo),
            Some(FileKind::Socket) => Ok(Self::Socket),
            Some(FileKind::CharDevice) => Ok(Self::CharDevice(device)),
            Some(FileKind::BlockDevice) => Ok(Self::BlockDevice(device)),
            _ => Err(Error::Invalid("not a type of file that mknod makes")),
        }
    }
}

/// A file's attributes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stat {
    /// The inode number. The same file has another in each snapshot.
    pub ino: u64,
    /// Tells apart files that had the same number at different times.
    pub generation: u32,
    /// The file's type.
    pub kind: FileKind,
    /// The permission, set-id and sticky bits.
    pub mode: u32,
    /// The number of names; for a directory, two more than its subdirectories.
    pub links: u32,
    /// The owner.
    pub uid: u32,
    /// The group.
    pub gid: u32,
    /// A device node's number.
    pub device: u64,
    /// The length of a file or of a symlink's target. Directories report one page.
    pub size: u64,
    /// Pages of data allocated, not counting the file's log.
    pub pages: u64,
    /// When it was last read, by the rules of `relatime`.
    pub accessed: Timestamp,
    /// When its contents last changed.
    pub modified: Timestamp,
    /// When its contents or attributes last changed.
    pub changed: Timestamp,
    /// When it was made.
    pub created: Timestamp,
}

/// A new value for one of a file's times.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SetTime {
    /// The platform's clock. Anyone who may write the file may set both times to this.
    Now,
    /// A given moment. Only the owner may.
    To(Timestamp),
}

/// What [`set_attributes`](crate::FileSystem::set_attributes) changes, all in one commit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Changes {
    /// The permission, set-id and sticky bits.
    pub mode: Option<u32>,
    /// The owner.
    pub uid: Option<u32>,
    /// The group.
    pub gid: Option<u32>,
    /// Makes this a `chown` even if it names neither owner nor group. The file then still loses
    /// its privileges, and its change time moves.
    pub is_chown: bool,
    /// The access time.
    pub accessed: Option<SetTime>,
    /// The modification time.
    pub modified: Option<SetTime>,
}

/// One name in a directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct DirEntry<'a> {
    /// The name: any bytes but `/` and NUL.
    pub name: &'a [u8],
    /// The inode number.
    pub ino: u64,
    /// The file's type.
    pub kind: FileKind,
    /// Continues the listing after this name, however the directory has changed.
    pub cookie: u64,
}

bitflags::bitflags! {
    /// What a caller wants to do with a file.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Access: u32 {
        /// Read a file, or list a directory.
        const READ = 4;
        /// Write a file, or change a directory.
        const WRITE = 2;
        /// Run a file, or pass through a directory.
        const EXECUTE = 1;
    }

    /// How [`open`](crate::FileSystem::open) treats a path.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct OpenFlags: u32 {
        /// Check that the caller may read.
        const READ = 1;
        /// Check that the caller may write.
        const WRITE = 1 << 1;
        /// Make a regular file if there is none.
        const CREATE = 1 << 2;
        /// With `CREATE`, fail if the name exists. With `TEMPORARY`, forbid linking the file.
        const EXCLUSIVE = 1 << 3;
        /// Empty a regular file.
        const TRUNCATE = 1 << 4;
        /// Fail unless the path names a directory.
        const DIRECTORY = 1 << 5;
        /// Fail if the last component is a symlink.
        const NO_FOLLOW = 1 << 6;
        /// Make a file with no name, as if in the directory that the path names.
        const TEMPORARY = 1 << 7;
        /// Check that the caller owns the file, and so may read it without a trace.
        const NO_ATIME = 1 << 8;
    }
}

/// Whether a symlink at the end of a path is followed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Follow {
    /// Go on to its target, as `stat` does.
    Yes,
    /// Stop at the link, as `lstat` does.
    No,
}

/// What [`rename`](crate::FileSystem::rename) does about a file at the new name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum RenameMode {
    /// Replace it.
    Replace,
    /// Fail.
    NoReplace,
    /// Swap the two. Both must exist.
    Exchange,
}

/// What [`fallocate`](crate::FileSystem::fallocate) does to a range.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum FallocateMode {
    /// Give blocks to its holes, and grow the file to cover it.
    Allocate,
    /// The same, leaving the size alone.
    AllocateKeepSize,
    /// Zero it and free its whole pages, leaving the size alone.
    PunchHole,
    /// Zero it and allocate it, and grow the file to cover it.
    ZeroRange,
    /// The same, leaving the size alone.
    ZeroRangeKeepSize,
}

/// Whether [`set_xattr`](crate::FileSystem::set_xattr) expects the attribute to exist.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum XattrMode {
    /// Either way.
    Any,
    /// It must not.
    Create,
    /// It must.
    Replace,
}

/// How full the file system is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Usage {
    /// Blocks that can hold data, logs or inode tables.
    pub blocks: u64,
    /// Of those, the free ones, not counting the reserve for removals.
    pub free_blocks: u64,
    /// Of those, the ones that inode tables take. Those of their pages that become empty
    /// are given back, but for some 2% of all blocks.
    pub inode_table_blocks: u64,
    /// Inodes in use, counting those that only a snapshot or a handle keeps.
    pub inodes: u64,
    /// How many more inodes would fit, if nothing else grew.
    pub free_inodes: u64,
    /// The DRAM that snapshot manifests take, in bytes.
    pub manifest_bytes: u64,
}

/// What has happened since the mount.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counters {
    /// Whether the mount had to recover from a crash.
    pub recovered: bool,
    /// Copies of metadata rewritten from the other copy.
    pub metadata_repaired: u64,
    /// Times that no copy of some metadata could be used.
    pub metadata_lost: u64,
    /// Pages of data whose bytes, checksums or parity were rewritten.
    pub data_repaired: u64,
    /// Times that a page of data was found beyond repair.
    pub data_lost: u64,
    /// Blocks known to be bad, from this mount or earlier ones. They are never allocated again.
    pub bad_blocks: u64,
    /// Log pages freed without copying.
    pub fast_cleaned_pages: u64,
    /// Log pages freed by copying their live entries.
    pub thorough_cleaned_pages: u64,
    /// Inodes in the cache now.
    pub cached_inodes: u64,
    /// The bytes that count against the budget of DRAM now.
    pub dram_bytes: u64,
}

/// A snapshot, as [`snapshots`](crate::FileSystem::snapshots) lists it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SnapshotInfo {
    /// Its name under `.snapshots`.
    pub name: Vec<u8>,
    /// Its number. Later snapshots have higher ones, and none is used twice.
    pub id: u32,
    /// When it was taken.
    pub taken: Timestamp,
    /// The bytes of data, and of deleted files' logs, that deleting only it would free.
    pub exclusive_bytes: u64,
}
