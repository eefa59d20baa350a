//! The floor of recovery: loads each inode and each log entry of a sound image, and checks nothing.
//! The offsets are those of `docs/format.md`.

use std::hint::black_box;
use std::ops::Range;

use nova::{Media, Memory};

const BLOCK: u64 = 4096;
const LINE: u64 = 64;
const INODE_SIZE: usize = 128;
const ENTRY_SPACE: usize = 4032;
const LAYOUT_INODE: u64 = BLOCK;
const TABLE_ENTRY: u8 = 8;
const END_ENTRY: u8 = 13;

/// The bytes of the media that hold inode tables.
pub fn tables(media: &Memory) -> Vec<Range<u64>> {
    let mut tables = Vec::new();
    walk_log(media, LAYOUT_INODE, &mut [0; ENTRY_SPACE], |mut entries| {
        while !entries.is_empty() && entries[4] != END_ENTRY {
            if entries[4] == TABLE_ENTRY {
                let (block, pages) = (number(&entries[24..32]), number(&entries[40..44]));
                tables.push(block * BLOCK..(block + pages) * BLOCK);
            }
            entries = &entries[number(&entries[6..8]).next_multiple_of(LINE) as usize..];
        }
    });
    tables
}

/// Returns how many of the table's inodes are in use.
pub fn load_files(media: &Memory, table: Range<u64>) -> usize {
    let (mut buffer, mut files) = ([0; ENTRY_SPACE], 0);
    for inode in table
        .step_by(INODE_SIZE)
        .filter(|&inode| word(media, inode) != 0)
    {
        black_box(load(media, inode, &mut buffer[..INODE_SIZE]));
        walk_log(media, inode, &mut buffer, |entries| _ = black_box(entries));
        files += 1;
    }
    files
}

/// Gives `visit` the entries of each page in turn.
fn walk_log(
    media: &Memory,
    inode: u64,
    buffer: &mut [u8; ENTRY_SPACE],
    mut visit: impl FnMut(&[u8]),
) {
    let (tail, mut link) = (word(media, inode + 8) * LINE, inode + 16);
    if tail == 0 {
        return;
    }
    loop {
        let page = word(media, link) * BLOCK;
        if page == tail - tail % BLOCK {
            return visit(load(media, page, &mut buffer[..(tail - page) as usize]));
        }
        visit(load(media, page, buffer));
        link = page + ENTRY_SPACE as u64;
    }
}

fn load<'a>(media: &Memory, offset: u64, into: &'a mut [u8]) -> &'a [u8] {
    media.load(offset, into).expect("DRAM is never poisoned");
    into
}

/// The value of a word, without its check bits.
fn word(media: &Memory, offset: u64) -> u64 {
    number(load(media, offset, &mut [0; 8])) & ((1 << 40) - 1)
}

fn number(bytes: &[u8]) -> u64 {
    let mut all = [0; 8];
    all[..bytes.len()].copy_from_slice(bytes);
    u64::from_le_bytes(all)
}
