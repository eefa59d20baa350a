//! The boot archive: the runner calls [`write()`], and init calls [`read`].
//!
//! Each entry's contents start on a page, so that init can pass on a capability for that entry
//! alone. The first entry is init itself, which the kernel expects at offset 0. After the contents
//! come a fixed-size record for each entry, and their count in the last eight bytes.

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

use alloc::vec::Vec;
use core::ops::Range;

/// The entry that the shell is to run, if the job is a program.
pub const PROGRAM: &str = "program";
/// One entry for each of the shell's arguments, in order.
pub const ARGUMENT: &str = "argument";
pub const MOUNT_OPTIONS: &str = "mount-options";
/// If present, programs see the file system inside a larger tree, as Linux programs do.
pub const NESTED: &str = "nested";
/// If present, init only describes the CPU, and touches no NVDIMM.
pub const PROBE: &str = "probe";

const PAGE: usize = 4096;
const NAME: usize = 16;
const RECORD: usize = NAME + 16;

/// Names are at most 16 bytes, and may repeat. Arguments are packed, since none is passed alone.
pub fn write<'a>(entries: impl IntoIterator<Item = (&'a str, &'a [u8])>) -> Vec<u8> {
    let (mut archive, mut records) = (Vec::new(), Vec::new());
    let mut packing = false;
    for (name, contents) in entries {
        if !(packing && name == ARGUMENT) {
            archive.resize(archive.len().next_multiple_of(PAGE), 0);
        }
        packing = name == ARGUMENT;
        let mut padded = [0; NAME];
        padded[..name.len()].copy_from_slice(name.as_bytes());
        records.extend(padded);
        records.extend(archive.len().to_le_bytes());
        archive.extend_from_slice(contents);
        records.extend(archive.len().to_le_bytes());
    }
    records.extend((records.len() / RECORD).to_le_bytes());
    // The count must end a page, as init sees the archive in whole pages.
    let start = archive.len().next_multiple_of(PAGE);
    archive.resize(
        start + records.len().next_multiple_of(PAGE) - records.len(),
        0,
    );
    archive.extend(records);
    archive
}

/// Where the contents of each entry called `name` lie.
pub fn read<'a>(archive: &'a [u8], name: &'a str) -> impl Iterator<Item = Range<usize>> + 'a {
    let word = |bytes: &[u8]| {
        bytes
            .last_chunk()
            .map_or(0, |word| usize::from_le_bytes(*word))
    };
    let records = archive[..archive.len().saturating_sub(8)].rchunks_exact(RECORD);
    records
        .take(word(archive))
        .rev()
        .filter(|record| record[..NAME].split(|&byte| byte == 0).next() == Some(name.as_bytes()))
        .map(move |record| word(&record[..NAME + 8])..word(record))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn entries_come_back_in_order_and_on_their_own_pages() {
        let entries: [(_, &[u8]); 5] = [
            ("init", b"ELF"),
            (ARGUMENT, b"a\0"),
            (ARGUMENT, b""),
            (ARGUMENT, b"c"),
            (PROGRAM, b"p"),
        ];
        let archive = write(entries);
        let ranges = |name| Vec::from_iter(read(&archive, name));
        assert!(archive.starts_with(b"ELF"));
        assert_eq!(archive.len(), 4 * PAGE);
        assert_eq!(ranges(ARGUMENT), [4096..4098, 4098..4098, 4098..4099]);
        assert_eq!(read(&archive, PROGRAM).next(), Some(8192..8193));
        assert_eq!(archive[8192], b'p');
        assert!(ranges("arg").is_empty());
    }
}
