//! The label of a device that is one of several. It stands where a lone image has its superblock:
//! in the first block, and in the last.

use core::ops::Range;

use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::HUGE_BLOCKS;
use crate::checksum::crc32c;
use crate::limits::{MAX_DEVICES, PAGE_SIZE};

pub(crate) const LABEL_SIZE: usize = 64;
const MAGIC: [u8; 8] = *b"NOVA-set";
/// What each copy of the label takes from its device. The rest stays aligned for huge pages.
const MARGIN: u64 = HUGE_BLOCKS * PAGE_SIZE;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Label {
    /// The same on every device of one file system.
    pub set: [u8; 16],
    pub index: u32,
    pub count: u32,
    /// The size of this device in bytes.
    pub size: u64,
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct RawLabel {
    magic: [u8; 8],
    /// Covers everything after it.
    crc: U32,
    index: U32,
    set: [u8; 16],
    size: U64,
    count: U32,
    reserved: [u8; 20],
}

const _: () = assert!(size_of::<RawLabel>() == LABEL_SIZE);
const CHECKED_FROM: usize = core::mem::offset_of!(RawLabel, index);

impl Label {
    /// Where the two copies are, on a device of `size` bytes.
    pub fn places(size: u64) -> [u64; 2] {
        [0, (size - size % PAGE_SIZE).saturating_sub(PAGE_SIZE)]
    }

    /// The bytes of the device that the file system gets.
    pub fn contents(&self) -> Range<u64> {
        MARGIN..(self.size - self.size % MARGIN).saturating_sub(MARGIN)
    }

    pub fn encode(&self) -> [u8; LABEL_SIZE] {
        let mut raw = RawLabel {
            magic: MAGIC,
            crc: 0.into(),
            index: self.index.into(),
            set: self.set,
            size: self.size.into(),
            count: self.count.into(),
            reserved: [0; _],
        };
        raw.crc = crc32c(&raw.as_bytes()[CHECKED_FROM..]).into();
        zerocopy::transmute!(raw)
    }

    pub fn decode(bytes: [u8; LABEL_SIZE]) -> Option<Self> {
        let raw: RawLabel = zerocopy::transmute!(bytes);
        let label = Self {
            set: raw.set,
            index: raw.index.get(),
            count: raw.count.get(),
            size: raw.size.get(),
        };
        let valid = raw.magic == MAGIC
            && raw.crc == crc32c(&bytes[CHECKED_FROM..])
            && (2..=MAX_DEVICES).contains(&label.count)
            && label.index < label.count
            && !label.contents().is_empty();
        valid.then_some(label)
    }
}
