//! Waiting until a condition holds. Whoever makes it true then calls [`WaitQueue::wake_all`].

#![forbid(unsafe_code)]

use abi::Result;
use alloc::sync::Arc;
use alloc::vec::Vec;

use super::thread::{self, Thread};
use crate::sync::SpinLock;

pub struct WaitQueue(SpinLock<Vec<Arc<Thread>>>);

impl WaitQueue {
    pub const fn new() -> Self {
        Self(SpinLock::new(Vec::new()))
    }

    /// Waits until `poll` gives a value, or fails with `EINTR` or `ETIMEDOUT`.
    pub fn wait<T>(&self, deadline: u64, mut poll: impl FnMut() -> Option<T>) -> Result<T> {
        let thread = thread::current();
        self.0.lock().push(thread.share());
        let result = loop {
            if let Some(value) = poll() {
                break Ok(value);
            }
            if let Err(error) = thread.sleep(deadline) {
                break Err(error);
            }
        };
        self.0.lock().retain(|waiter| waiter.id != thread.id);
        result
    }

    pub fn wake_all(&self) {
        self.0.lock().iter().for_each(|thread| thread.wake());
    }
}
