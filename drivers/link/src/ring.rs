//! A queue of messages in shared words, for one sender and one receiver at a time.
//!
//! A message is a header word (kind and length) and its bytes, padded to whole words.

use alloc::vec::Vec;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};

/// The most bytes in one message.
pub const MAX_PAYLOAD: usize = 64 << 10;

/// The other side wrote something that is not a message.
#[derive(Debug, PartialEq, Eq)]
pub struct Corrupt;

#[derive(Clone, Copy)]
pub struct Ring<'a> {
    /// Words pushed and popped since the start.
    pushed: &'a AtomicU64,
    popped: &'a AtomicU64,
    sender_waits: &'a AtomicU64,
    slots: &'a [AtomicU64],
}

impl<'a> Ring<'a> {
    pub(crate) fn new(words: &'a [AtomicU64]) -> Self {
        Self {
            pushed: &words[0],
            popped: &words[1],
            sender_waits: &words[2],
            slots: &words[3..],
        }
    }

    /// Whether the sender found the ring full since the last call, and so must be woken.
    pub fn take_waiting_sender(self) -> bool {
        self.sender_waits.swap(0, SeqCst) != 0
    }

    pub(crate) fn push(self, kind: u8, payload: &[u8]) -> bool {
        assert!(payload.len() <= MAX_PAYLOAD);
        let start = self.pushed.load(Relaxed);
        let end = start + words_for(payload.len());
        let fits = || end.wrapping_sub(self.popped.load(SeqCst)) <= self.slots.len() as u64;
        if !fits() {
            self.sender_waits.store(1, SeqCst);
            // The receiver may have emptied the ring just before it could see the flag.
            if !fits() {
                return false;
            }
        }

        let (whole, rest) = payload.as_chunks();
        let mut last = [0; 8];
        last[..rest.len()].copy_from_slice(rest);
        let header = ((payload.len() as u64) << 8 | u64::from(kind)).to_le_bytes();
        let words = [&header].into_iter().chain(whole).chain([&last]);
        for (slot, word) in self.slots_between(start, end).zip(words) {
            slot.store(u64::from_le_bytes(*word), Relaxed);
        }
        self.pushed.store(end, SeqCst);
        true
    }

    /// Returns the kind of the next message, and puts its bytes in `payload`.
    pub(crate) fn pop(self, payload: &mut Vec<u8>) -> Result<Option<u8>, Corrupt> {
        let start = self.popped.load(Relaxed);
        let available = self.pushed.load(SeqCst).wrapping_sub(start);
        if available == 0 {
            return Ok(None);
        }
        let header = self.slots[self.index(start)].load(Relaxed);
        let length = (header >> 8) as usize;
        if length > MAX_PAYLOAD || words_for(length) > available {
            return Err(Corrupt);
        }
        let end = start.checked_add(words_for(length)).ok_or(Corrupt)?;

        payload.clear();
        for slot in self.slots_between(start + 1, end) {
            payload.extend_from_slice(&slot.load(Relaxed).to_le_bytes());
        }
        payload.truncate(length);
        self.popped.store(end, SeqCst);
        Ok(Some(header as u8))
    }

    fn index(self, position: u64) -> usize {
        (position % self.slots.len() as u64) as usize
    }

    fn slots_between(self, start: u64, end: u64) -> impl Iterator<Item = &'a AtomicU64> {
        let (wrapped, first) = self.slots.split_at(self.index(start));
        first.iter().chain(wrapped).take((end - start) as usize)
    }
}

fn words_for(payload_length: usize) -> u64 {
    1 + payload_length.div_ceil(8) as u64
}

#[cfg(test)]
mod tests {
    use super::*;

    fn memory() -> [AtomicU64; 16] {
        [const { AtomicU64::new(0) }; 16]
    }

    #[test]
    fn messages_of_every_length_survive_wrapping_around() {
        let memory = memory();
        let ring = Ring::new(&memory);
        let mut received = Vec::new();
        for length in 0..=96 {
            let sent: Vec<u8> = (0..length).map(|byte| byte ^ length).collect();
            assert!(ring.push(length, &sent));
            assert_eq!(ring.pop(&mut received), Ok(Some(length)));
            assert_eq!(received, sent);
            assert_eq!(ring.pop(&mut received), Ok(None));
        }
    }

    #[test]
    fn a_full_ring_refuses_and_asks_for_a_wake_up() {
        let memory = memory();
        let ring = Ring::new(&memory);
        assert!(ring.push(1, &[7; 96]));
        assert!(!ring.take_waiting_sender());
        assert!(!ring.push(2, &[]));
        assert_eq!(ring.pop(&mut Vec::new()), Ok(Some(1)));
        assert!(ring.take_waiting_sender());
        assert!(ring.push(2, &[]));
    }

    #[test]
    fn a_length_past_what_was_pushed_is_corrupt() {
        let memory = memory();
        let ring = Ring::new(&memory);
        assert!(ring.push(1, &[7; 8]));
        for length in [9, u64::MAX >> 8] {
            ring.slots[0].store(length << 8, Relaxed);
            assert_eq!(ring.pop(&mut Vec::new()), Err(Corrupt));
        }
    }
}
