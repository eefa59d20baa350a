//! The host's files as the guest gets them: the runner calls [`write()`], and Linux processes read
//! the result through [`HostFiles`].
//!
//! The bytes are a count, a record for each entry in order of path, the paths, then the contents.
//! A file's contents have whole pages to themselves, so that they can be mapped where they lie.

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

use alloc::collections::BTreeMap;
use alloc::vec::Vec;
use core::ops::Range;

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

/// The entries of what the runner passes to the Linux server, itself a boot archive.
pub mod bundle {
    /// The tree.
    pub const HOST_FILES: &str = "host-files";
    /// The program that loads a Linux program and handles its calls.
    pub const HANDLER: &str = "linux";
    /// The file service, to serve `/tmp`.
    pub const SERVICE: &str = "service";
}

const PAGE: usize = 4096;
const FILE_TYPE: u32 = 0o170_000;
/// The type bits of a regular file's mode.
pub const FILE: u32 = 0o100_000;
/// The type bits of a directory's mode.
pub const DIRECTORY: u32 = 0o040_000;
/// The type bits of a symlink's mode.
pub const SYMLINK: u32 = 0o120_000;

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C, packed)]
struct Record {
    path: [usize; 2],
    contents: [usize; 2],
    mtime: i64,
    mode: u32,
}

/// A file, directory or symlink to [`write()`].
pub struct Source {
    /// Its type and permissions, as in `st_mode`.
    pub mode: u32,
    /// When it last changed, in seconds since 1970.
    pub mtime: i64,
    /// A file's bytes, or a symlink's target.
    pub contents: Vec<u8>,
}

/// Lays out a tree. Paths are absolute and canonical, and every ancestor of one is there too.
pub fn write(tree: &BTreeMap<Vec<u8>, Source>) -> Vec<u8> {
    let mut bytes = Vec::from(tree.len().to_le_bytes());
    bytes.resize(bytes.len() + tree.len() * size_of::<Record>(), 0);
    let paths: Vec<_> = tree.keys().map(|path| add(&mut bytes, path, 1)).collect();
    let mut records = Vec::new();
    for (path, source) in paths.into_iter().zip(tree.values()) {
        let is_file = source.mode & FILE_TYPE == FILE;
        records.push(Record {
            path,
            contents: add(&mut bytes, &source.contents, if is_file { PAGE } else { 1 }),
            mtime: source.mtime,
            mode: source.mode,
        });
    }
    let records = records.as_bytes();
    bytes[size_of::<usize>()..][..records.len()].copy_from_slice(records);
    bytes
}

fn add(bytes: &mut Vec<u8>, part: &[u8], alignment: usize) -> [usize; 2] {
    let start = bytes.len().next_multiple_of(alignment);
    bytes.resize(start, 0);
    bytes.extend_from_slice(part);
    bytes.resize(bytes.len().next_multiple_of(alignment), 0);
    [start, start + part.len()]
}

/// A file, directory or symlink in the tree.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry<'a> {
    /// Its place in [`HostFiles::entries`]. The root's is 0.
    pub index: usize,
    /// Absolute, and free of symlinks, `.` and `..`.
    pub path: &'a [u8],
    /// Its type and permissions, as in `st_mode`.
    pub mode: u32,
    /// When it last changed, in seconds since 1970.
    pub mtime: i64,
    /// Where a file's bytes or a symlink's target lie.
    pub contents: Range<usize>,
}

impl Entry<'_> {
    /// [`FILE`], [`DIRECTORY`] or [`SYMLINK`].
    pub fn file_type(&self) -> u32 {
        self.mode & FILE_TYPE
    }
}

/// Reads what [`write()`] made.
#[derive(Clone, Copy)]
pub struct HostFiles<'a> {
    bytes: &'a [u8],
    records: &'a [Record],
}

impl<'a> HostFiles<'a> {
    /// Bytes that are too short for their records make an empty tree.
    pub fn new(bytes: &'a [u8]) -> Self {
        let records = usize::read_from_prefix(bytes)
            .ok()
            .and_then(|(count, rest)| <[Record]>::ref_from_prefix_with_elems(rest, count).ok())
            .map_or(&[][..], |(records, _)| records);
        Self { bytes, records }
    }

    /// The entry at an absolute, canonical path.
    pub fn get(self, path: &[u8]) -> Option<Entry<'a>> {
        let found = (self.records).binary_search_by_key(&path, |record| self.path(record));
        self.entry(found.ok()?)
    }

    /// The entry with this [`Entry::index`].
    pub fn entry(self, index: usize) -> Option<Entry<'a>> {
        let record = self.records.get(index)?;
        let [start, end] = record.contents;
        Some(Entry {
            index,
            path: self.path(record),
            mode: record.mode,
            mtime: record.mtime,
            contents: start..end,
        })
    }

    /// Every entry, in order of path, so each directory comes before what it holds.
    pub fn entries(self) -> impl Iterator<Item = Entry<'a>> {
        (0..).map_while(move |index| self.entry(index))
    }

    /// A file's bytes, or a symlink's target.
    pub fn contents(self, entry: &Entry) -> &'a [u8] {
        self.bytes.get(entry.contents.clone()).unwrap_or_default()
    }

    fn path(self, record: &Record) -> &'a [u8] {
        let [start, end] = record.path;
        self.bytes.get(start..end).unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn entries_are_found_by_path_and_files_have_their_own_pages() {
        let entries = [
            ("/", DIRECTORY, ""),
            ("/a", FILE, "text"),
            ("/b", SYMLINK, "a"),
        ];
        let bytes = write(&BTreeMap::from(entries.map(|(path, mode, contents)| {
            let contents = contents.into();
            (
                path.into(),
                Source {
                    mode,
                    mtime: -1,
                    contents,
                },
            )
        })));
        let files = HostFiles::new(&bytes);
        for (index, (path, mode, contents)) in entries.into_iter().enumerate() {
            let entry = files.get(path.as_bytes()).unwrap();
            assert_eq!((entry.index, entry.mode, entry.mtime), (index, mode, -1));
            assert_eq!(files.contents(&entry), contents.as_bytes());
        }
        assert_eq!(files.entry(1).unwrap().contents, PAGE..PAGE + 4);
        assert_eq!(files.entry(2).unwrap().contents.start, 2 * PAGE);
        assert_eq!(files.get(b"/c"), None);
        assert_eq!(HostFiles::new(&bytes[..20]).entries().count(), 0);
    }
}
