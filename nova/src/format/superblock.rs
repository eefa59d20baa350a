//! The superblock, in the first and the last block of every image. It never changes after mkfs.

use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::RawTime;
use crate::checksum::crc32c;
use crate::limits::PAGE_SIZE;
use crate::{Error, Protection, Result, Structure, Timestamp};

pub(crate) const SUPERBLOCK_SIZE: usize = 128;
pub(crate) const MAGIC_SIZE: usize = 8;
const MAGIC: [u8; MAGIC_SIZE] = *b"NOVA-rs\0";
pub(crate) const VERSION: u32 = 1;

/// What an image's superblock says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ImageInfo {
    /// The format's version.
    pub version: u32,
    /// Drawn at random by mkfs.
    pub id: [u8; 16],
    /// The size in bytes.
    pub size: u64,
    /// The redundancy that it keeps.
    pub protection: Protection,
    /// The number of lanes.
    pub lanes: u32,
    /// The least distance in bytes between the two copies of any metadata.
    pub dead_zone: u64,
    /// When it was formatted.
    pub created: Timestamp,
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct RawSuperblock {
    magic: [u8; 8],
    /// Covers everything after it, in this version and in any later one.
    crc: U32,
    version: U32,
    /// Each set bit is a feature that a reader must know. None is defined.
    features: U64,
    id: [u8; 16],
    blocks: U64,
    dead_zone_blocks: U64,
    lanes: U32,
    protection: U32,
    created: RawTime,
    reserved: [u8; 52],
}

const _: () = assert!(size_of::<RawSuperblock>() == SUPERBLOCK_SIZE);
const CHECKED_FROM: usize = core::mem::offset_of!(RawSuperblock, version);

impl ImageInfo {
    pub(crate) fn encode(&self) -> [u8; SUPERBLOCK_SIZE] {
        let mut raw = RawSuperblock {
            magic: MAGIC,
            version: self.version.into(),
            id: self.id,
            blocks: (self.size / PAGE_SIZE).into(),
            dead_zone_blocks: (self.dead_zone / PAGE_SIZE).into(),
            lanes: self.lanes.into(),
            protection: (self.protection as u32).into(),

            created: RawTime::new(self.created),
            ..RawSuperblock::new_zeroed()
        };
        raw.crc = crc32c(&raw.as_bytes()[CHECKED_FROM..]).into();
        zerocopy::transmute!(raw)
    }

    /// Decodes the copy found at byte `offset`. `Geometry::new` checks that its numbers fit.
    pub(crate) fn decode(bytes: [u8; SUPERBLOCK_SIZE], offset: u64) -> Result<Self> {
        let raw: RawSuperblock = zerocopy::transmute!(bytes);
        let damaged = Structure::Superblock.damaged_at(offset);
        if raw.magic != MAGIC {
            return Err(Error::NotAnImage);
        }
        if raw.crc != crc32c(&bytes[CHECKED_FROM..]) {
            return Err(damaged);
        }
        if raw.version != VERSION {
            return Err(Error::UnknownVersion(raw.version.get()));
        }
        if raw.features != 0 {
            return Err(Error::UnknownFeatures(raw.features.get()));
        }

        Ok(Self {
            version: VERSION,
            id: raw.id,
            size: raw.blocks.get().checked_mul(PAGE_SIZE).ok_or(damaged)?,
            protection: *Protection::ALL
                .get(raw.protection.get() as usize)
                .ok_or(damaged)?,
            lanes: raw.lanes.get(),
            dead_zone: raw
                .dead_zone_blocks
                .get()
                .checked_mul(PAGE_SIZE)
                .ok_or(damaged)?,
            created: raw.created.get().ok_or(damaged)?,
        })
    }
}
