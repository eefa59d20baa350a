//! Shares one value among a fixed set of threads, and now and then gives it to one alone.
//!
//! Each thread locks only its own seat, so in the usual case no two write the same cache line.

use alloc::{boxed::Box, sync::Arc, vec::Vec};

use runtime::sync::{Mutex, MutexGuard};

#[repr(align(64))]
struct Seat<T>(Mutex<Option<Arc<T>>>);

pub struct Seats<T>(Box<[Seat<T>]>);

/// Keeps every other thread out.
pub struct AllSeats<'a, T>(Vec<MutexGuard<'a, Option<Arc<T>>>>);

impl<T> Seats<T> {
    pub fn new(value: T, count: usize) -> Self {
        let value = Arc::new(value);
        Self(
            (0..count)
                .map(|_| Seat(Mutex::new(Some(value.clone()))))
                .collect(),
        )
    }

    /// Runs `work` from one seat.
    #[inline]
    pub fn with<R>(&self, seat: usize, work: impl FnOnce(&T) -> R) -> R {
        work(
            self.0[seat]
                .0
                .lock()
                .as_ref()
                .expect("only a holder of all seats empties them"),
        )
    }

    /// Waits for each seat in order. The caller must not be in its own.
    pub fn take_all(&self) -> AllSeats<'_, T> {
        AllSeats(self.0.iter().map(|seat| seat.0.lock()).collect())
    }
}

impl<T> AllSeats<'_, T> {
    pub fn get(&self) -> &T {
        self.0[0].as_ref().expect("the value has not been removed")
    }

    /// Takes the value out. The seats must then never be released.
    pub fn remove(&mut self) -> T {
        let mut shares = self.0.iter_mut().filter_map(|seat| seat.take());
        shares
            .find_map(Arc::into_inner)
            .expect("the seats hold every share")
    }

    pub fn with_mut<R>(&mut self, work: impl FnOnce(&mut T) -> R) -> R {
        let mut value = self.remove();
        let result = work(&mut value);
        let value = Arc::new(value);
        self.0
            .iter_mut()
            .for_each(|seat| **seat = Some(value.clone()));
        result
    }
}
