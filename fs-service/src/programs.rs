//! The files that are running as programs. Their code is mapped from the media, so a write would
//! change it under them.

use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

use hashbrown::HashMap;
use nova_protocol::O_PROGRAM;
use runtime::sync::Mutex;

use crate::handles::{Handle, Handles};

#[derive(Default)]
pub struct Programs {
    /// For each file, how many handles have it open with `O_PROGRAM`.
    handles: Mutex<HashMap<u64, usize>>,
    /// Spares an open the lock while nothing runs.
    any: AtomicBool,
}

impl Programs {
    /// Those that the last instance left.
    pub fn of(handles: &Handles) -> Self {
        let programs = Self::default();
        let running = handles.all().filter(|handle| handle.has(O_PROGRAM));
        running.for_each(|handle| programs.add(handle));
        programs
    }

    #[inline]
    pub fn any(&self) -> bool {
        self.any.load(Relaxed)
    }

    pub fn contains(&self, ino: u64) -> bool {
        self.handles.lock().contains_key(&ino)
    }

    pub fn add(&self, handle: Handle) {
        let mut handles = self.handles.lock();
        *handles.entry(handle.record.ino.load(Relaxed)).or_default() += 1;
        self.any.store(true, Relaxed);
    }

    pub fn remove(&self, handle: Handle) {
        let (mut handles, ino) = (self.handles.lock(), handle.record.ino.load(Relaxed));
        if let Some(count @ 2..) = handles.remove(&ino) {
            handles.insert(ino, count - 1);
        }
        self.any.store(!handles.is_empty(), Relaxed);
    }
}
