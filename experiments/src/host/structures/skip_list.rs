//! A skip list. A put fills a free node, and commits by pointing one link of the lowest level at
//! it. The levels above only speed a search, so they are never flushed, and opening rebuilds them.
//!
//! ```text
//! | the head | nodes: key, value, a link for each level ...
//! ```

use anyhow::{Context, Result};

use super::region::{Census, Region};
use super::{ENTRY, Index, KEY, NEXT, VALUE, Value, scramble};

const NODE: u64 = 256;
const HEAD: u64 = 0;
const LEVELS: usize = 12;

pub struct SkipList {
    region: Region,
    free: Vec<u64>,
}

fn link(node: u64, level: usize) -> u64 {
    node + NEXT + 8 * level as u64
}

/// A quarter of each level goes on to the next. It follows from the key, so it need not be stored.
fn height(key: u64) -> usize {
    LEVELS.min(1 + scramble(key).trailing_zeros() as usize / 2)
}

impl SkipList {
    /// The last node before the key on each level, and the key's own node.
    fn find(&self, key: u64) -> Result<([u64; LEVELS], Option<u64>)> {
        let (mut before, mut node, mut found) = ([HEAD; LEVELS], HEAD, None);
        for level in (0..LEVELS).rev() {
            while let next @ 1.. = self.region.word(link(node, level))? {
                let next_key = self.region.word(next + KEY)?;
                if next_key >= key {
                    found = (next_key == key).then_some(next);
                    break;
                }
                node = next;
            }
            before[level] = node;
        }
        Ok((before, found))
    }
}

impl Index for SkipList {
    const NAME: &str = "skip list";

    fn size(slots: u64) -> u64 {
        (1 + slots) * NODE
    }

    fn open(region: Region, slots: u64) -> Result<Self> {
        let (mut census, mut last) = (Census::new(NODE, NODE, slots), [HEAD; LEVELS]);
        while let node @ 1.. = region.word(link(last[0], 0))? {
            census.reach(node)?;
            let height = height(region.word(node + KEY)?);
            (1..height).for_each(|level| region.set_word(link(last[level], level), node));
            last[..height].fill(node);
        }
        (1..LEVELS).for_each(|level| region.set_word(link(last[level], level), 0));
        Ok(Self {
            region,
            free: census.free_slots(),
        })
    }

    fn put(&mut self, key: u64, value: &Value) -> Result<()> {
        let ((before, old), region) = (self.find(key)?, &self.region);
        let before = &before[..height(key)];
        let new = self.free.pop().context("the skip list is full")?;
        region.set_word(new + KEY, key);
        region.store(new + VALUE, value);
        for (level, &node) in before.iter().enumerate() {
            let next = region.word(link(old.unwrap_or(node), level))?;
            region.set_word(link(new, level), next);
        }
        region.persist(new, ENTRY);
        // Commit point: the store on level 0.
        for (level, &node) in before.iter().enumerate() {
            region.set_word(link(node, level), new);
        }
        region.persist(link(before[0], 0), 8);
        self.free.extend(old);
        Ok(())
    }

    fn get(&self, key: u64) -> Result<Option<Value>> {
        let (_, found) = self.find(key)?;
        found.map(|node| self.region.load(node + VALUE)).transpose()
    }
}
