//! The timer behind a `timerfd`. Expiries are counted when they are read, so an unread one is idle.

use core::cell::Cell;

use runtime::Error;
use runtime::abi::time::FOREVER;
use runtime::error::EINVAL;
use runtime::time::Instant;

use crate::call::{Answer, Call, DONE, Result, Unanswered};

pub struct Alarm {
    /// What its clock read at the boot. All times are in nanoseconds.
    epoch: u64,
    /// The first expiry that has not been read, on the monotonic clock.
    pub due: Cell<u64>,
    interval: Cell<u64>,
}

impl Alarm {
    pub fn new(epoch: u64) -> Self {
        Self {
            epoch,
            due: Cell::new(FOREVER),
            interval: Cell::new(0),
        }
    }

    pub fn set(&self, [value, interval]: [u64; 2], is_absolute: bool) -> Result {
        self.interval.set(interval);
        self.due.set(match value {
            0 => FOREVER,
            _ if is_absolute => value.saturating_sub(self.epoch),
            _ => value.saturating_add(Instant::now().as_nanos()),
        });
        Ok(DONE)
    }

    /// The unread expiries at `now`, and the time of the next.
    fn expiries(&self, now: u64) -> (u64, u64) {
        let (due, interval) = (self.due.get(), self.interval.get());
        match now.checked_sub(due) {
            None => (0, due),
            Some(_) if interval == 0 => (1, FOREVER),
            Some(late) => (
                1 + late / interval,
                now.saturating_add(interval - late % interval),
            ),
        }
    }

    /// The time until the next expiry, or 0 for none, and the interval.
    pub fn get(&self) -> [u64; 2] {
        let now = Instant::now().as_nanos();
        match self.expiries(now) {
            (_, FOREVER) => [0, self.interval.get()],
            (_, next) => [next - now, self.interval.get()],
        }
    }

    pub fn has_expired(&self) -> bool {
        self.due.get() <= Instant::now().as_nanos()
    }

    pub fn read(&self, call: &mut Call) -> Result {
        let room = call.request.payload_mut().first_chunk_mut();
        let room = room.ok_or(Error::new(EINVAL))?;
        let (count @ 1.., next) = self.expiries(Instant::now().as_nanos()) else {
            return Err(Unanswered::Wait);
        };
        *room = count.to_ne_bytes();
        self.due.set(next);
        Ok(Answer::Value(room.len()))
    }
}
