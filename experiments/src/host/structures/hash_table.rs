//! A chained hash table. A put fills a free entry, and commits by pointing one link at it.
//!
//! ```text
//! | a link for each bucket | entries: key, value, link ...
//! ```

use anyhow::{Context, Result};

use super::region::{Census, Region};
use super::{ENTRY, Index, KEY, NEXT, VALUE, Value, scramble};

pub struct HashTable {
    region: Region,
    buckets: u64,
    free: Vec<u64>,
}

fn first_entry(buckets: u64) -> u64 {
    (buckets * 8).next_multiple_of(ENTRY)
}

impl HashTable {
    /// Where the link to the key's entry is or would be, and that entry or 0.
    fn find(&self, key: u64) -> Result<(u64, u64)> {
        let mut link = scramble(key) % self.buckets * 8;
        loop {
            let entry = self.region.word(link)?;
            if entry == 0 || self.region.word(entry + KEY)? == key {
                return Ok((link, entry));
            }
            link = entry + NEXT;
        }
    }
}

impl Index for HashTable {
    const NAME: &str = "hash table";

    fn size(slots: u64) -> u64 {
        first_entry(slots) + slots * ENTRY
    }

    fn open(region: Region, slots: u64) -> Result<Self> {
        let mut census = Census::new(first_entry(slots), ENTRY, slots);
        for bucket in 0..slots {
            let mut entry = region.word(bucket * 8)?;
            while entry != 0 {
                census.reach(entry)?;
                entry = region.word(entry + NEXT)?;
            }
        }
        Ok(Self {
            region,
            buckets: slots,
            free: census.free_slots(),
        })
    }

    fn put(&mut self, key: u64, value: &Value) -> Result<()> {
        let ((link, old), region) = (self.find(key)?, &self.region);
        let next = match old {
            0 => 0,
            _ => region.word(old + NEXT)?,
        };
        let new = self.free.pop().context("the hash table is full")?;
        region.set_word(new + KEY, key);
        region.store(new + VALUE, value);
        region.set_word(new + NEXT, next);
        region.persist(new, ENTRY);
        // Commit point.
        region.set_word(link, new);
        region.persist(link, 8);
        self.free.extend((old != 0).then_some(old));
        Ok(())
    }

    fn get(&self, key: u64) -> Result<Option<Value>> {
        match self.find(key)? {
            (_, 0) => Ok(None),
            (_, entry) => self.region.load(entry + VALUE).map(Some),
        }
    }
}
