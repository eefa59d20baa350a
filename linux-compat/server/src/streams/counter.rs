//! The counter behind an `eventfd`.

use core::cell::Cell;

use runtime::Error;
use runtime::error::EINVAL;

use super::{READABLE, WRITABLE, when};
use crate::call::{Answer, Call, Result, Unanswered, require};

const WORD: usize = size_of::<u64>();
const MAX_VALUE: u64 = u64::MAX - 1;

pub struct Counter {
    value: Cell<u64>,
    /// Whether a read takes one, and not everything.
    is_semaphore: bool,
    pub news: Cell<u64>,
}

impl Counter {
    pub fn new(value: u32, is_semaphore: bool) -> Self {
        Self {
            value: Cell::new(value.into()),
            is_semaphore,
            news: Cell::new(0),
        }
    }

    pub fn read(&self, call: &mut Call) -> Result {
        let room = call.request.payload_mut().first_chunk_mut();
        let room = room.ok_or(Error::new(EINVAL))?;
        let taken = match self.value.get() {
            0 => return Err(Unanswered::Wait),
            _ if self.is_semaphore => 1,
            value => value,
        };
        *room = taken.to_ne_bytes();
        self.set(self.value.get() - taken)
    }

    pub fn write(&self, call: &Call) -> Result {
        let word = call.request.payload().first_chunk();
        let added = u64::from_ne_bytes(*word.ok_or(Error::new(EINVAL))?);
        require(added <= MAX_VALUE, EINVAL)?;
        match added <= MAX_VALUE - self.value.get() {
            true => self.set(self.value.get() + added),
            false => Err(Unanswered::Wait),
        }
    }

    fn set(&self, value: u64) -> Result {
        self.value.set(value);
        self.news.update(|count| count + 1);
        Ok(Answer::Value(WORD))
    }

    pub fn events(&self) -> u32 {
        when(self.value.get() != 0, READABLE) | when(self.value.get() < MAX_VALUE, WRITABLE)
    }
}
