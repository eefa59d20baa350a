//! A directory's names in order, however many there are. Call [`for_each_block`].
//!
//! If they do not fit in memory, the directory is listed several times. Each pass keeps the least
//! of the names that are left.

use alloc::vec::Vec;

use nova_client::ReadDir;

use crate::call::Outcome;
use crate::interrupt;
use crate::memory::Room;

/// Passes on the names that are `wanted`, at most `block` at a time.
pub fn for_each_block(
    mut listing: ReadDir,
    wanted: impl Fn(&[u8]) -> bool,
    block: usize,
    mut action: impl FnMut(&[&[u8]]) -> Outcome,
) -> Outcome {
    let (mut names, mut room) = (Names::default(), Room::default());
    // A pass is for the names from `floor` up to, but without, `ceiling`.
    let mut floor = Vec::new();
    loop {
        let mut ceiling: Option<Vec<u8>> = None;
        for entry in &mut listing {
            interrupt::check()?;
            let name = entry?.name;
            if wanted(&name) && name >= floor && ceiling.as_ref().is_none_or(|end| name < *end) {
                names.push(&name);
                if !room.holds(names.size()) {
                    ceiling = Some(names.drop_greatest());
                }
            }
        }
        let Names { bytes, starts } = &mut names;
        starts.sort_unstable_by_key(|&start| name_at(bytes, start));
        for starts in starts.chunks(block) {
            action(&Vec::from_iter(
                starts.iter().map(|&start| name_at(bytes, start)),
            ))?;
        }
        let Some(ceiling) = ceiling else {
            return Ok(());
        };
        floor = ceiling;
        bytes.clear();
        starts.clear();
        listing.seek(0);
    }
}

/// Packed, since an allocation for each would take several times the room, and so the passes.
#[derive(Default)]
struct Names {
    /// Each name's length, and then the name.
    bytes: Vec<u8>,
    starts: Vec<usize>,
}

impl Names {
    fn push(&mut self, name: &[u8]) {
        self.starts.push(self.bytes.len());
        self.bytes.push(name.len() as u8);
        self.bytes.extend_from_slice(name);
    }

    fn size(&self) -> usize {
        self.bytes.len() + size_of_val(&self.starts[..])
    }

    /// Drops a quarter of the names, and returns the least of those.
    fn drop_greatest(&mut self) -> Vec<u8> {
        let Self { bytes, starts } = self;
        let kept = starts.len() / 4 * 3;
        starts.select_nth_unstable_by_key(kept, |&start| name_at(bytes, start));
        let least_dropped = name_at(bytes, starts[kept]).to_vec();
        starts.truncate(kept);
        starts.sort_unstable();
        let mut end = 0;
        for start in starts {
            let length = 1 + usize::from(bytes[*start]);
            bytes.copy_within(*start..*start + length, end);
            (*start, end) = (end, end + length);
        }
        bytes.truncate(end);
        least_dropped
    }
}

fn name_at(bytes: &[u8], start: usize) -> &[u8] {
    &bytes[start + 1..][..bytes[start].into()]
}
