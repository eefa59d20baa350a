//! The superblock, in the first and the last block of every image. After mkfs only its version
//! and its features change. Each lies in one aligned word whose change keeps the CRC right, so a
//! crash cannot leave a copy invalid.

use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::RawTime;
use crate::checksum::crc32c;
use crate::limits::PAGE_SIZE;
use crate::{Error, Protection, Result, Structure, Timestamp};

pub(crate) const SUPERBLOCK_SIZE: usize = 128;
pub(crate) const MAGIC_SIZE: usize = 8;
const MAGIC: [u8; MAGIC_SIZE] = *b"NOVA-rs\0";
/// What mkfs writes.
pub(crate) const FIRST_VERSION: u32 = 1;
/// An image has this version from its first feature on.
const VERSION: u32 = 2;

bitflags::bitflags! {
    /// What an image uses beyond version 1 of the format. Each is turned on when first needed.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Features: u32 {
        /// Empty pages of inode tables have been given back.
        const SPARSE_TABLES = 1;
    }
}

impl Features {
    /// The flags, then their remainder, which cancels what they would do to the superblock's CRC.
    fn encode(self) -> u64 {
        let remainder = crc32c(&self.bits().to_le_bytes()) ^ crc32c(&[0; 4]);
        u64::from(remainder) << 32 | u64::from(self.bits())
    }
}

/// What an image's superblock says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ImageInfo {
    /// The format's version.
    pub version: u32,
    /// What a build must know to open the image.
    pub features: Features,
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
    pub(crate) fn with(self, feature: Features) -> Self {
        Self {
            version: VERSION,
            features: self.features | feature,
            ..self
        }
    }

    /// Whether the two could be the copies that a crash left as a feature was being turned on.
    pub(crate) fn is_same_but_for_features(&self, other: &Self) -> bool {
        self.with(other.features) == other.with(self.features)
    }

    pub(crate) fn encode(&self) -> [u8; SUPERBLOCK_SIZE] {
        let mut raw = RawSuperblock {
            magic: MAGIC,
            version: self.version.into(),
            features: self.features.encode().into(),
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
        let version = raw.version.get();
        if !(FIRST_VERSION..=VERSION).contains(&version) {
            return Err(Error::UnknownVersion(version));
        }
        let features = Features::from_bits_truncate(raw.features.get() as u32);
        if raw.features != features.encode() {
            return Err(Error::UnknownFeatures(
                raw.features.get() ^ features.encode(),
            ));
        }

        Ok(Self {
            version,
            features,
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn flags_of_any_kind_leave_the_crc_as_it_was() {
        let mut bytes = [7; SUPERBLOCK_SIZE];
        let crcs = [0, 1, 2, 0x8000_0001].map(|bits| {
            let features = Features::from_bits_retain(bits).encode();
            bytes[16..24].copy_from_slice(&features.to_le_bytes());
            crc32c(&bytes[CHECKED_FROM..])
        });
        assert_eq!(crcs, [crcs[0]; 4]);
    }
}
