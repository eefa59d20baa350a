//! How other threads tell the server's own what they have waited for.

use alloc::collections::VecDeque;
use alloc::vec::Vec;

use runtime::Fd;
use runtime::process::ExitStatus;
use runtime::sync::{Condvar, Mutex};

pub enum Event {
    /// A process has ended.
    Ended(u32, ExitStatus),
    /// Bytes of standard input; none at its end.
    Input(Vec<u8>),
    /// The user pressed Ctrl-C.
    Interrupt,
}

pub struct Events {
    queue: Mutex<VecDeque<Event>>,
    /// A handle on the server's own scheme, which is all that the server waits for.
    doorbell: Fd,
}

impl Events {
    pub fn new(doorbell: Fd) -> Self {
        let queue = Mutex::default();
        Self { queue, doorbell }
    }

    /// Returns once the server has acted on it.
    pub fn post(&self, event: Event) {
        self.queue.lock().push_back(event);
        // It fails only once the server is ending.
        _ = self.doorbell.sync();
    }

    pub fn take(&self) -> Option<Event> {
        self.queue.lock().pop_front()
    }
}

/// Work that the server hands to another thread.
pub struct Inbox<T> {
    queue: Mutex<VecDeque<T>>,
    arrived: Condvar,
}

impl<T> Inbox<T> {
    pub const fn new() -> Self {
        Self {
            queue: Mutex::new(VecDeque::new()),
            arrived: Condvar::new(),
        }
    }

    pub fn put(&self, work: T) {
        self.queue.lock().push_back(work);
        self.arrived.notify_one();
    }

    pub fn wait(&self) -> T {
        let mut queue = self.queue.lock();
        loop {
            match queue.pop_front() {
                Some(work) => return work,
                None => self.arrived.wait(&mut queue),
            }
        }
    }
}
