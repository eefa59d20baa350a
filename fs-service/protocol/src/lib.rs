//! What the `nova` scheme adds to the Redox scheme protocol. The service and the client library
//! share these definitions, and `docs/service.md` describes them.
//!
//! An extension is a `SYS_CALL` on a handle. Its first metadata word is a [`Header`] and the other
//! two are its arguments. Its payload is a path, then a body that carries input, output or both.

#![no_std]
#![warn(missing_docs)]
#![forbid(unsafe_code)]

extern crate alloc;

mod records;

pub use records::*;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, TryFromBytes};

/// Where the scheme sits in the namespace. A path may start with this in place of `/`.
pub const MOUNT_POINT: &[u8] = b"/scheme/nova";
/// Where Linux programs find the instance that serves scratch memory.
pub const SCRATCH_POINT: &[u8] = b"/tmp";
/// The longest path or symlink target.
pub const MAX_PATH: usize = 4095;
/// The longest name of a file, a snapshot or an extended attribute.
pub const MAX_NAME: usize = 255;
/// The most handles that one process may have open.
pub const MAX_HANDLES: u32 = 65_536;
/// The most mappings that may exist of the handles that one process has opened.
pub const MAX_MAPPINGS: u32 = 65_536;
/// The most locks that the handles which one process has opened may own.
pub const MAX_LOCKS: u32 = 16_384;
/// The most requests of one process that may wait for a lock or a scrub.
pub const MAX_WAITING: u32 = 256;
/// The longest payload of a call. Reads and writes have no limit.
pub const MAX_PAYLOAD: usize = 1 << 20;
/// The room that a caller leaves in a body for the reason why its request failed.
pub const MAX_REASON: usize = 256;

/// The handle of the root directory, which exists before the service does.
pub const ROOT_HANDLE: u64 = 0;
/// The size of the memory in which the service keeps what must outlast it.
pub const STATE_SIZE: u64 = 128 << 20;

/// An `lseek` whence: the first byte at or after the offset that is not in a hole.
pub const SEEK_DATA: usize = 3;
/// An `lseek` whence: the first hole at or after the offset, or the end.
pub const SEEK_HOLE: usize = 4;
/// An open flag: make a file with no name, as if in the directory that the path names.
pub const O_TMPFILE: usize = 0x0100_0000;
/// An open flag: the file is run as a program, which the caller must be allowed. While the handle or
/// a mapping of it lasts, opening the file to change it fails with `ETXTBSY`, and the reverse too.
pub const O_PROGRAM: usize = 0x0010_0000;
/// An open flag, which `F_SETFL` changes too: reads through the handle leave the access time alone.
/// Only the file's owner and user 0 may set it. Redox's flags fill the 32 bits below.
pub const O_NOATIME: usize = 1 << 32;
/// An open flag, for the path `.`: open the handle's own file again, whether it has a name or not.
/// The caller needs the same rights to the file as for any open.
pub const O_REOPEN: usize = 1 << 33;
/// A `Frenameat` flag: fail if the new name exists.
pub const RENAME_NOREPLACE: u64 = 1;
/// A `Frenameat` flag: swap the two files.
pub const RENAME_EXCHANGE: u64 = 2;
/// In [`Changes`], an id or a mode that stays as it is.
pub const KEEP: u32 = u32::MAX;

/// The first metadata word of an extension.
#[derive(Clone, Copy, Debug, TryFromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Header {
    /// What to do.
    pub operation: Operation,
    /// Which file to do it to.
    pub subject: Subject,
    /// An [`Allocation`], an [`XattrMode`] or a truth value, as the operation says.
    pub variant: u16,
    /// How much of the payload is the path.
    pub path_length: u32,
}

impl Header {
    /// The header as a metadata word.
    #[inline]
    pub fn to_word(self) -> u64 {
        zerocopy::transmute!(self)
    }

    /// The header in a metadata word, if it holds one.
    pub fn from_word(word: u64) -> Option<Self> {
        zerocopy::try_transmute!(word).ok()
    }
}

/// The file that an extension acts on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable)]
#[repr(u8)]
pub enum Subject {
    /// The handle's own.
    Handle = 0,
    /// The one at the path, which starts at the handle. A final symlink is followed.
    Path = 1,
    /// The same, but a final symlink is not followed.
    Link = 2,
}

/// The extensions. `a` and `b` are the two arguments.
#[derive(Clone, Copy, Debug, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable)]
#[repr(u8)]
#[non_exhaustive]
pub enum Operation {
    /// Fills the body with [`Attributes`].
    Stat = 1,
    /// Applies the [`Changes`] in the body. If the variant is 1, that is a `chown` even if it keeps
    /// both owner and group.
    Change = 2,
    /// Checks the `rwx` bits in `a` against the caller.
    Access = 3,
    /// Makes a file of the type and mode in `a`. `b` is a device's number, the body a symlink's
    /// target.
    Create = 4,
    /// Fills the body with a symlink's target, and returns its length.
    ReadLink = 5,
    /// Gives the subject the name in the body, which starts at a second handle.
    Link = 6,
    /// Applies an [`Allocation`] to `b` bytes at offset `a`.
    Allocate = 7,
    /// The body starts with a name of `a` bytes. Puts the value after it, and returns its whole
    /// length even if only a part fits.
    GetXattr = 8,
    /// The body is a name of `a` bytes, then a value. Takes an [`XattrMode`].
    SetXattr = 9,
    /// The body is a name.
    RemoveXattr = 10,
    /// Fills the body with names that each end in NUL, and returns their whole length even if
    /// only a part fits.
    ListXattrs = 11,
    /// Fills the body with [`Usage`].
    Usage = 12,
    /// Fills the body with [`Counters`].
    Counters = 13,
    /// Fills the body with [`SnapshotRecord`]s whose ids are `a` or more, and returns how many.
    ListSnapshots = 14,
    /// Takes a snapshot. The body is a name of `a` bytes, then room for the reason of a failure.
    CreateSnapshot = 15,
    /// Deletes a snapshot. The body is as for `CreateSnapshot`.
    DeleteSnapshot = 16,
    /// Returns to a snapshot, discarding later ones if the variant is 1. The body is as for
    /// `CreateSnapshot`.
    Rollback = 17,
    /// Verifies and repairs everything. Fills the body with [`ScrubTotals`], then as many
    /// [`Damage`]s as fit. For user 0.
    Scrub = 18,
    /// Returns where on the media byte `a` of the file lies. For user 0.
    Locate = 19,
    /// Unmounts cleanly and ends the service. For user 0.
    Unmount = 20,
    /// Takes, changes or drops the [`Lock`] in the body, waiting for it if the variant is 1. Its
    /// owner is a second handle if there is one, and otherwise the file's.
    Lock = 21,
    /// The body is a [`Lock`], with an owner as for `Lock`, then room for another. Returns 0 if it
    /// could be taken, or else 1 and a lock that stands in its way. A byte of room after that is
    /// set to 1 if that lock's owner is a second handle.
    TestLock = 22,
    /// Does for every mapped file what `fsync` does for one.
    SyncAll = 23,
    /// Fills the body with as many [`Count`]s as fit, and returns how many. For user 0, on a mount
    /// with `counters` or `trace`.
    Activity = 24,
    /// Fills the body with the trace's text from byte `a`, and returns how much. Byte 0 takes a new
    /// copy, which lasts until a body is left short. For user 0, on a mount with `trace`.
    Trace = 25,
}

/// What a [`Lock`] keeps others from. The numbers are Linux's `l_type`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable)]
#[repr(u32)]
pub enum LockKind {
    /// From exclusive locks.
    Shared = 0,
    /// From all locks.
    Exclusive = 1,
    /// From nothing.
    Unlocked = 2,
}

/// What [`Operation::Allocate`] does to a range. The numbers are Linux's `fallocate` modes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable)]
#[repr(u16)]
#[non_exhaustive]
pub enum Allocation {
    /// Gives blocks to its holes, and grows the file to cover it.
    Allocate = 0,
    /// The same, leaving the size alone.
    AllocateKeepSize = 1,
    /// Zeroes it and frees its whole pages, leaving the size alone.
    PunchHole = 3,
    /// Zeroes and allocates it, and grows the file to cover it.
    ZeroRange = 16,
    /// The same, leaving the size alone.
    ZeroRangeKeepSize = 17,
}

/// Whether [`Operation::SetXattr`] expects the attribute to exist. The numbers are Linux's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable)]
#[repr(u16)]
pub enum XattrMode {
    /// Either way.
    Any = 0,
    /// It must not.
    Create = 1,
    /// It must.
    Replace = 2,
}

/// A record that travels in a body: any bytes make one, and it has no padding.
pub trait Record: FromBytes + IntoBytes + Immutable + KnownLayout {}

impl<T: FromBytes + IntoBytes + Immutable + KnownLayout> Record for T {}

/// The name of the descriptor under which the service gets NVDIMM `number`.
pub fn nvdimm_name(number: usize) -> alloc::string::String {
    match number {
        0 => "nvdimm".into(),
        _ => alloc::format!("nvdimm-{number}"),
    }
}
