//! A redo journal of whole blocks that all threads share: a model of Linux's JBD2.
//!
//! ```text
//! | the first live sequence number | descriptor, blocks, commit record | descriptor ...
//! ```
//!
//! Changed blocks stay in DRAM, and go to their homes only when the journal is full.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::ops::Range;
use std::sync::Arc;

use anyhow::{Result, ensure};
use nova::Media;

use super::Field;
use crate::host::PAGE;

const BLOCK: u64 = PAGE as u64;
/// Marks a commit record, which a block of the workload never starts with.
const COMMITTED: u64 = u64::from_le_bytes(*b"complete");

pub struct RedoJournal {
    media: Arc<dyn Media>,
    area: Range<u64>,
    tail: u64,
    sequence: u64,
    /// Each block that has been used, and whether it has changed since the last checkpoint.
    cache: HashMap<u64, (Box<[u8; PAGE]>, bool)>,
}

impl RedoJournal {
    /// Copies home every committed transaction. An area of zeros is an empty journal.
    pub fn open(media: Arc<dyn Media>, area: Range<u64>) -> Result<Self> {
        let mut journal = Self {
            sequence: words(&*load(&*media, area.start)?)[0],
            tail: area.start + BLOCK,
            cache: HashMap::new(),
            media,
            area,
        };
        while journal.replay_one()? {}
        // Skip a number, so that nothing can complete a transaction that the crash tore.
        journal.sequence += 1;
        journal.checkpoint();
        Ok(journal)
    }

    fn replay_one(&mut self) -> Result<bool> {
        if self.tail == self.area.end {
            return Ok(false);
        }
        let descriptor = words(&*load(&*self.media, self.tail)?);
        let count = descriptor[1].min(descriptor.len() as u64 - 2);
        let record = self.tail + (1 + count) * BLOCK;
        if descriptor[0] != self.sequence
            || record >= self.area.end
            || words(&*load(&*self.media, record)?)[..2] != [COMMITTED, self.sequence]
        {
            return Ok(false);
        }
        for (index, &home) in (1..=count).zip(&descriptor[2..]) {
            let block = load(&*self.media, self.tail + index * BLOCK)?;
            self.cache.insert(home, (block, true));
        }
        (self.tail, self.sequence) = (record + BLOCK, self.sequence + 1);
        Ok(true)
    }

    /// The fields lie in different blocks.
    pub fn commit(&mut self, fields: &[Field]) -> Result<()> {
        let count = fields.len() as u64;
        if self.tail + (2 + count) * BLOCK > self.area.end {
            self.checkpoint();
        }
        let homes = fields.iter().map(|(offset, _)| offset - offset % BLOCK);
        for (index, (home, (offset, bytes))) in (1..).zip(homes.clone().zip(fields)) {
            let (block, changed) = match self.cache.entry(home) {
                Entry::Occupied(known) => known.into_mut(),
                Entry::Vacant(room) => room.insert((load(&*self.media, home)?, false)),
            };
            *changed = true;
            block[(offset - home) as usize..][..bytes.len()].copy_from_slice(bytes);
            self.media.stream(self.tail + index * BLOCK, &**block);
        }
        self.write_block(self.tail, [self.sequence, count].into_iter().chain(homes));
        self.media.fence();
        // Commit point.
        let record = self.tail + (1 + count) * BLOCK;
        self.write_block(record, [COMMITTED, self.sequence]);
        self.media.fence();
        (self.tail, self.sequence) = (record + BLOCK, self.sequence + 1);
        Ok(())
    }

    /// Writes the changed blocks to their homes, and empties the journal.
    pub fn checkpoint(&mut self) {
        for (&home, (block, changed)) in &mut self.cache {
            if std::mem::take(changed) {
                self.media.stream(home, &**block);
            }
        }
        self.media.fence();
        self.write_block(self.area.start, [self.sequence]);
        self.media.fence();
        self.tail = self.area.start + BLOCK;
    }

    fn write_block(&self, offset: u64, words: impl IntoIterator<Item = u64>) {
        let mut block = [0; PAGE];
        for (room, word) in block.as_chunks_mut().0.iter_mut().zip(words) {
            *room = word.to_le_bytes();
        }
        self.media.stream(offset, &block);
    }
}

pub fn load(media: &dyn Media, offset: u64) -> Result<Box<[u8; PAGE]>> {
    let mut block = Box::new([0; PAGE]);
    let loaded = media.load(offset, &mut *block);
    ensure!(loaded.is_ok(), "the block at {offset:#x} is poisoned");
    Ok(block)
}

/// As many as a descriptor may have.
fn words(block: &[u8; PAGE]) -> [u64; 16] {
    std::array::from_fn(|index| u64::from_le_bytes(block.as_chunks().0[index]))
}
