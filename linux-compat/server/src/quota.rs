//! Limits on what clients can make the server keep. Each such thing holds a [`Share`].

use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::call::{Result, fail};

pub struct Quota {
    left: AtomicUsize,
    errno: i32,
}

/// One unit of a [`Quota`], until it is dropped.
pub struct Share(&'static Quota);

impl Quota {
    /// Past `limit`, taking a share fails with `errno`.
    pub const fn new(limit: usize, errno: i32) -> Self {
        let left = AtomicUsize::new(limit);
        Self { left, errno }
    }

    pub fn take(&'static self) -> Result<Share> {
        match (self.left).fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1)) {
            Ok(_) => Ok(Share(self)),
            Err(_) => fail(self.errno),
        }
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.0.left.fetch_add(1, Relaxed);
    }
}
