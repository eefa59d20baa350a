//! A log page: 63 lines of entries, then a line with the link to the next page.
//!
//! A link is two words, the block numbers of a page's primary and of its replica (0 if none).
//! The link of the page that holds the tail means nothing.

use super::{PAGE, Pair, word};
use crate::limits::PAGE_SIZE;
use crate::media::LINE;

/// The bytes of a page that can hold entries. The link follows them.
pub(crate) const ENTRY_SPACE: usize = PAGE - LINE as usize;
pub(crate) const LINK_SIZE: usize = 16;

/// Where the link to the page after `page` is.
pub(crate) fn next_link(page: Pair) -> Pair {
    page.at(ENTRY_SPACE as u64)
}

/// The link to `target`, as stored at `link`.
pub(crate) fn encode_link(target: Pair, link: Pair) -> [u8; LINK_SIZE] {
    let primary = word::encode(target.primary / PAGE_SIZE, link.primary);
    let replica = word::encode(target.replica / PAGE_SIZE, link.primary + 8);
    zerocopy::transmute!([primary, replica])
}

/// The value of a tail that ends `used` bytes into `page`.
pub(crate) fn tail_value(page: Pair, used: usize) -> u64 {
    (page.primary + used as u64) / LINE
}

/// The offset of the primary page that a tail is in, and the bytes used there.
pub(crate) fn split_tail(value: u64) -> (u64, usize) {
    let end = value * LINE;
    (end - end % PAGE_SIZE, (end % PAGE_SIZE) as usize)
}
