//! The memory that a structure lives in, and its slots of one size.

use std::ops::Range;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use nova::{FileSystem, Mapper, Media, Node};

use crate::host::PAGE;
use crate::host::ram::Ram;

/// A mapped file or plain DRAM, which starts as zeros. No access may cross a page.
pub struct Region {
    media: Arc<dyn Media>,
    /// The page table. DRAM has one too, so that both pay alike for it.
    frames: Vec<u64>,
    dram: Option<Ram>,
}

impl Region {
    pub fn in_dram(size: u64) -> Result<Self> {
        let ram = Ram::new(size.next_multiple_of(PAGE as u64) as usize)?;
        let frames = Vec::from_iter((0..size).step_by(PAGE));
        for &frame in &frames {
            ram.media().store(frame, &[0; PAGE]);
        }
        Ok(Self {
            media: ram.shared(),
            frames,
            dram: Some(ram),
        })
    }

    /// Faults in all of `file`, for writing. The mount's mapper must be [`Pinned`].
    pub fn map(fs: &FileSystem, media: Arc<dyn Media>, file: &Node) -> Result<Self> {
        let pages = fs.stat(file)?.size.div_ceil(PAGE as u64);
        let mut frames = vec![None; pages as usize];
        for page in 0..pages {
            if frames[page as usize].is_some() {
                continue;
            }
            fs.fault(file, page, page..pages, true, |runs| {
                for run in runs.iter().filter(|run| run.writable) {
                    let granted = &mut frames[run.page as usize..][..run.count as usize];
                    for (step, frame) in (0..).step_by(PAGE).zip(granted) {
                        *frame = run.offset.map(|offset| offset + step);
                    }
                }
            })?;
        }
        let frames: Option<_> = frames.into_iter().collect();
        Ok(Self {
            media,
            frames: frames.context("a fault did not grant its page")?,
            dram: None,
        })
    }

    fn locate(&self, at: u64) -> u64 {
        self.frames[at as usize / PAGE] + at % PAGE as u64
    }

    pub fn load<const N: usize>(&self, at: u64) -> Result<[u8; N]> {
        let mut bytes = [0; N];
        let loaded = self.media.load(self.locate(at), &mut bytes);
        ensure!(loaded.is_ok(), "byte {at} of the structure is poisoned");
        Ok(bytes)
    }

    pub fn word(&self, at: u64) -> Result<u64> {
        self.load(at).map(u64::from_le_bytes)
    }

    pub fn store(&self, at: u64, bytes: &[u8]) {
        self.media.store(self.locate(at), bytes);
    }

    pub fn set_word(&self, at: u64, word: u64) {
        self.store(at, &word.to_le_bytes());
    }

    /// The simulator knows each fence by the caller's line, and can then drop it.
    #[track_caller]
    pub fn persist(&self, at: u64, length: u64) {
        if self.dram.is_none() {
            self.media.flush(self.locate(at), length);
            self.media.fence();
        }
    }
}

/// The mapper of a mount that has no snapshots, and no call that changes a mapped file. A grant
/// then lasts, so it has nothing to take back.
pub struct Pinned;

impl Mapper for Pinned {
    fn revoke(&self, _: u64, _: Range<u64>) {}

    fn write_protect(&self, _: u64, _: Range<u64>) {}
}

/// Finds the free slots as those that no link reaches, so a crash can leak none.
pub struct Census {
    first: u64,
    size: u64,
    reached: Vec<bool>,
}

impl Census {
    pub fn new(first: u64, size: u64, count: u64) -> Self {
        Self {
            first,
            size,
            reached: vec![false; count as usize],
        }
    }

    /// Fails on a link that leads to no slot, or to one that another link leads to.
    pub fn reach(&mut self, slot: u64) -> Result<()> {
        let offset = slot.checked_sub(self.first);
        let offset = offset.filter(|offset| offset.is_multiple_of(self.size));
        let reached = offset.and_then(|offset| self.reached.get_mut((offset / self.size) as usize));
        ensure!(
            reached.is_some_and(|reached| !std::mem::replace(reached, true)),
            "the link to {slot:#x} is damaged"
        );
        Ok(())
    }

    /// The lowest is last.
    pub fn free_slots(self) -> Vec<u64> {
        let free = (0..self.reached.len()).filter(|&index| !self.reached[index]);
        free.rev()
            .map(|index| self.first + index as u64 * self.size)
            .collect()
    }
}
