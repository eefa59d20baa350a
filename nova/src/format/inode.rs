//! An inode: four words that change in place, then what the file was born with. Every later
//! change is in its log.

use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::{Epoch, FIRST_EPOCH, LAST_EPOCH, PAGE, RawTime, SNAPSHOTS_INO};
use crate::checksum::crc32c_at;
use crate::{FileKind, Timestamp};

pub(crate) const INODE_SIZE: usize = 128;
pub(crate) const INODES_PER_PAGE: u64 = (PAGE / INODE_SIZE) as u64;

/// The word that holds [`FREE`] or [`IN_USE`]. Nothing else in a free inode has any meaning.
pub(crate) const STATE: u64 = 0;
/// The word that holds the end of the committed log, as a count of lines; 0 if there is no log.
pub(crate) const TAIL: u64 = 8;
/// The link to the first log page. It means nothing while the tail is 0.
pub(crate) const HEAD: u64 = 16;
/// Where the [`Birth`] record starts.
pub(crate) const BIRTH: u64 = 32;
pub(crate) const BIRTH_SIZE: usize = INODE_SIZE - BIRTH as usize;

pub(crate) const FREE: u64 = 0;
pub(crate) const IN_USE: u64 = 1;

/// The permission, set-id and sticky bits of a mode.
pub(crate) const PERMISSION_BITS: u32 = 0o7777;

/// The part of an inode that never changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Birth {
    pub kind: FileKind,
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    /// 1, or 0 for a file made without a name.
    pub links: u32,
    /// A directory's parent; the root is its own. 0 for other files.
    pub parent: u64,
    pub device: u64,
    pub generation: u32,
    pub epoch: Epoch,
    pub time: Timestamp,
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct RawBirth {
    crc: U32,
    mode: U32,
    uid: U32,
    gid: U32,
    links: U32,
    generation: U32,
    parent: U64,
    device: U64,
    epoch: U32,
    time: RawTime,
    reserved: [u8; 40],
}

const _: () = assert!(size_of::<RawBirth>() == BIRTH_SIZE);

impl Birth {
    /// The record for the place whose primary copy is at byte `offset`.
    pub fn encode(&self, offset: u64, checksummed: bool) -> [u8; BIRTH_SIZE] {
        let mut raw = RawBirth {
            mode: (self.kind.mode_bits() | self.mode).into(),
            uid: self.uid.into(),
            gid: self.gid.into(),
            links: self.links.into(),
            generation: self.generation.into(),
            parent: self.parent.into(),
            device: self.device.into(),
            epoch: self.epoch.into(),
            time: RawTime::new(self.time),
            ..RawBirth::new_zeroed()
        };
        if checksummed {
            raw.crc = crc32c_at(offset, &raw.as_bytes()[4..]).into();
        }
        zerocopy::transmute!(raw)
    }

    pub fn decode(bytes: &[u8], offset: u64, checksummed: bool) -> Option<Self> {
        let (raw, _) = RawBirth::ref_from_prefix(bytes).ok()?;
        if checksummed && raw.crc != crc32c_at(offset, &raw.as_bytes()[4..]) {
            return None;
        }
        let birth = Self {
            kind: FileKind::from_mode(raw.mode.get())?,
            mode: raw.mode.get() & PERMISSION_BITS,
            uid: raw.uid.get(),
            gid: raw.gid.get(),
            links: raw.links.get(),
            parent: raw.parent.get(),
            device: raw.device.get(),
            generation: raw.generation.get(),
            epoch: raw.epoch.get(),
            time: raw.time.get()?,
        };
        let in_range = birth.links <= 1
            && birth.parent < SNAPSHOTS_INO
            && (FIRST_EPOCH..=LAST_EPOCH).contains(&birth.epoch);
        in_range.then_some(birth)
    }
}
