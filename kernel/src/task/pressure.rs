//! What happens when RAM runs out: the hog ends, not whoever happened to ask next.
//!
//! Memory is taken under locks, where nothing can wait. So a refusal only marks the thread, and
//! [`with_room`], further out, ends the hog and tries again. The hog's own call gets `ENOMEM`.

#![forbid(unsafe_code)]

use abi::error::ENOMEM;
use abi::process::ExitStatus;
use abi::{PAGE_SIZE, Result};
use alloc::collections::BTreeMap;
use alloc::sync::Arc;
use core::ptr;
use core::sync::atomic::Ordering::Relaxed;

use super::process::{self, Process};
use super::{shortage, thread};
use crate::capability::{Capability, Resource};
use crate::device::clock::{self, SECOND};
use crate::file::File;
use crate::log;
use crate::memory::frame;
use crate::memory::heap::RECORD_BYTES;
use crate::sync::SpinLock;

/// How often to see whether the hog has gone.
const POLL: u64 = SECOND / 1000;
/// About what the kernel keeps for a thread.
const THREAD_BYTES: usize = 8 * PAGE_SIZE;

/// The id of the last hog to be ended. No other is chosen until it has gone.
static VICTIM: SpinLock<u64> = SpinLock::new(0);

/// Runs `attempt`, again if it failed only for RAM that another process had. Hold no lock.
#[inline]
pub fn with_room<T>(mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
    loop {
        match attempt() {
            Err(error) if error.errno == ENOMEM && relieve() => {}
            result => return result,
        }
    }
}

/// After an `ENOMEM`: says whether to try again, having waited for memory if that helps.
#[cold]
pub fn relieve() -> bool {
    let thread = thread::current();
    if !thread.lacked_ram.swap(false, Relaxed) || thread.is_killed() {
        return false;
    }
    let mut victim = VICTIM.lock();
    // In this order: a process frees its memory before it counts as ended.
    let is_dying = process::first_from(*victim).is_ok_and(|process| process.pid == *victim);
    if frame::has_room(0) {
        return true;
    }
    // A service sheds by itself, and may hold what its listener would wait for.
    if !is_dying && (thread.process.is_service() || !shortage::services_are_shedding()) {
        let Some(hog) = find_hog().filter(|hog| !Arc::ptr_eq(hog, &thread.process)) else {
            return false;
        };
        let status = ExitStatus::OutOfMemory;
        if hog.kill(status) {
            log!("process {} ({}) {status}", hog.pid, hog.name);
        }
        *victim = hog.pid;
    }
    drop(victim);
    // Unlike a sleep, this leaves an interruption for the program.
    thread.park(clock::now() + POLL, None);
    true
}

/// The largest process of the user who holds the most. Services have only their own limits.
fn find_hog() -> Option<Arc<Process>> {
    let mut users = BTreeMap::<u32, (Holdings, usize, Option<Arc<Process>>)>::new();
    for process in process::all() {
        if process.is_service() {
            continue;
        }
        let (all, most, largest) = users.entry(process.identity.uid()).or_default();
        let mut own = Holdings::of(&process);
        let size = own.bytes() + process.space.resident();
        // Pages that forks share must not count many times against their user.
        all.private += own.private + process.space.share_of_resident();
        all.shared.append(&mut own.shared);
        if size >= *most {
            (*most, *largest) = (size, Some(process));
        }
    }
    let greediest = users.into_values().max_by_key(|(all, ..)| all.bytes());
    greediest?.2
}

#[derive(Default)]
struct Holdings {
    private: usize,
    /// The bytes of each piece of shared memory, by its address. Holding it keeps it, whoever made it.
    shared: BTreeMap<usize, usize>,
}

impl Holdings {
    /// All but its private pages.
    fn of(process: &Process) -> Self {
        let mut this = Self {
            private: process.info().threads as usize * THREAD_BYTES,
            ..Self::default()
        };
        process.space.each_region(|memory| this.add_record(memory));
        process.files.each(|file| match file {
            File::Capability(capability) => this.add_record(Some(capability)),
            // One that has ended still has the top of its page table.
            File::Process(_) => this.private += PAGE_SIZE,
            _ => this.add_record(None),
        });
        this
    }

    fn add_record(&mut self, capability: Option<&Capability>) {
        self.private += RECORD_BYTES;
        if let Some(Resource::Ram(ram)) = capability.map(|capability| &capability.resource) {
            self.shared
                .insert(ptr::from_ref(&**ram).addr(), ram.resident());
        }
    }

    fn bytes(&self) -> usize {
        self.private + self.shared.values().sum::<usize>()
    }
}
