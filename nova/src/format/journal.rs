//! A lane's undo journal: a word that numbers the last retired transaction, then one record.
//!
//! The record is pending if its checksum is right and its number follows the retired one. It
//! holds the old bytes of every place that its transaction changes.

use alloc::vec::Vec;

use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::{Pair, word};
use crate::checksum::crc32c_at;

pub(crate) const JOURNAL_SIZE: u64 = 16 << 10;
/// The word that holds the number of the last transaction that was retired.
pub(crate) const RETIRED: u64 = 0;
/// Where the record starts.
pub(crate) const RECORD: u64 = 64;
pub(crate) const MAX_RECORD_SIZE: usize = (JOURNAL_SIZE - RECORD) as usize;
pub(crate) const RECORD_HEADER_SIZE: usize = size_of::<RecordHeader>();

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct RecordHeader {
    /// Present in every mode: it is what tells a whole record from a torn one.
    crc: U32,
    length: U32,
    sequence: U64,
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct PatchHeader {
    /// The number of bytes that follow in the top 16 bits, and the primary's offset below.
    primary_and_length: U64,
    replica: U64,
}

const _: () = assert!(size_of::<RecordHeader>() == 16 && size_of::<PatchHeader>() == 16);
const LENGTH_SHIFT: u32 = 48;

pub(crate) fn next_sequence(retired: u64) -> u64 {
    (retired + 1) & word::MAX_VALUE
}

/// Adds to a list of patches the bytes for one place.
pub(crate) fn push_patch(patches: &mut Vec<u8>, place: Pair, bytes: &[u8]) {
    let header = PatchHeader {
        primary_and_length: ((bytes.len() as u64) << LENGTH_SHIFT | place.primary).into(),
        replica: place.replica.into(),
    };
    patches.extend_from_slice(header.as_bytes());
    patches.extend_from_slice(bytes);
}

/// The places and bytes in a list of patches, up to the first that is cut short.
pub(crate) fn patches(mut list: &[u8]) -> impl Iterator<Item = (Pair, &[u8])> {
    core::iter::from_fn(move || {
        let (header, rest) = PatchHeader::ref_from_prefix(list).ok()?;
        let packed = header.primary_and_length.get();
        let bytes;
        (bytes, list) = rest.split_at_checked((packed >> LENGTH_SHIFT) as usize)?;
        Some((
            Pair {
                primary: packed % (1 << LENGTH_SHIFT),
                replica: header.replica.get(),
            },
            bytes,
        ))
    })
}

/// Fills in the header at the start of `record`, whose patches follow it.
pub(crate) fn seal_record(record: &mut [u8], sequence: u64, offset: u64) {
    let header = RecordHeader {
        crc: 0.into(),
        length: (record.len() as u32).into(),
        sequence: sequence.into(),
    };
    record[..RECORD_HEADER_SIZE].copy_from_slice(header.as_bytes());
    let crc = crc32c_at(offset, &record[4..]);
    record[..4].copy_from_slice(&crc.to_le_bytes());
}

/// The length of the record that starts with `header`, if it claims to be number `sequence`.
pub(crate) fn record_length(header: &[u8], sequence: u64) -> Option<usize> {
    let (header, _) = RecordHeader::ref_from_prefix(header).ok()?;
    let length = header.length.get() as usize;
    (header.sequence == sequence && (RECORD_HEADER_SIZE..=MAX_RECORD_SIZE).contains(&length))
        .then_some(length)
}

/// The list of patches in `record`, if its checksum is right.
pub(crate) fn open_record(record: &[u8], offset: u64) -> Option<&[u8]> {
    let (header, list) = RecordHeader::ref_from_prefix(record).ok()?;
    (header.crc == crc32c_at(offset, &record[4..])).then_some(list)
}
