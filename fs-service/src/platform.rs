//! What the library needs from this system: a clock, threads, futexes, and a hold on the frames
//! that clients map.

use alloc::sync::Arc;
use core::ops::Range;
use core::sync::atomic::AtomicU32;

use nova::limits::PAGE_SIZE;
use nova::{Commit, Mapper, Platform, Timestamp};
use smallvec::SmallVec;

use runtime::scheme::{Run, Socket};
use runtime::{futex, system, thread, time};

use crate::background::Chores;
use crate::hardware::Nvdimms;
use crate::lasting::Receipt;
use crate::receipts::Receipts;
use crate::{hardware, kill_point};

pub struct Guest {
    pub chores: Arc<Chores>,
    pub receipts: Receipts,
    /// Whether the files are scratch ones, which lie in DRAM themselves.
    pub is_scratch: bool,
}

/// Tells the platform which lane this thread uses, and the slot of the request that it serves.
/// Both go in the thread's own word, which is 0 in the threads that serve none.
#[inline]
pub fn serve_as(lane: usize, slot: u16) {
    thread::set_local((usize::from(slot) + 1) << 32 | lane);
}

impl Guest {
    #[inline]
    fn receipt(&self) -> Option<&Receipt> {
        let slot = (thread::local() >> 32).checked_sub(1)?;
        Some(self.receipts.in_slot(slot as u16))
    }
}

impl Platform for Guest {
    fn now(&self) -> Timestamp {
        let now = time::wall_clock();
        Timestamp {
            seconds: now.as_secs() as i64,
            nanoseconds: now.subsec_nanos(),
        }
    }

    fn random(&self) -> u64 {
        hardware::random().unwrap_or_else(|| time::wall_clock().as_nanos() as u64)
    }

    fn lane(&self) -> usize {
        thread::local() as u32 as usize
    }

    fn node(&self) -> u32 {
        system::current_node()
    }

    fn wait(&self, word: &AtomicU32, expected: u32) {
        futex::wait(word, expected, None);
    }

    fn wake(&self, word: &AtomicU32) {
        futex::wake(word, u32::MAX);
    }

    fn run_in_parallel(&self, threads: usize, work: &(dyn Fn() + Sync)) {
        thread::scope(|scope| {
            for _ in 1..threads.min(system::cpu_count()) {
                // If no thread can be had, this one does the work alone.
                _ = scope.spawn(work);
            }
            work();
        });
    }

    fn reclaim_wanted(&self) {
        self.chores.request_reclaim();
    }

    fn dram_budget(&self) -> u64 {
        system::info().total_memory / 8 * if self.is_scratch { 1 } else { 5 }
    }

    /// The kernel ends a user's process for lack of memory once less than an eighth is free.
    fn is_short_of_memory(&self) -> bool {
        let info = system::info();
        info.free_memory < info.total_memory / 6
    }

    fn release_memory(&self) {
        runtime::trim_heap();
    }

    fn before_commit(&self, commit: &Commit) {
        if let Some(receipt) = self.receipt() {
            receipt.before_commit(commit);
        }
        kill_point!(BeforeCommit);
    }

    fn after_commit(&self) {
        kill_point!(AfterCommit);
        if let Some(receipt) = self.receipt() {
            receipt.after_commit();
        }
    }
}

/// Grants frames of the NVDIMM to whoever maps a file. The kernel's object is the inode number.
pub struct Grants {
    pub socket: &'static Socket,
    pub nvdimms: Nvdimms,
}

impl Grants {
    pub fn grant(&self, ino: u64, runs: &[nova::Run]) -> runtime::Result<()> {
        let mut frames = Frames::new();
        for run in runs {
            self.add(
                &mut frames,
                run.page..run.page + run.count,
                run.offset,
                run.writable,
            );
        }
        self.socket.grant(ino, &frames)
    }

    /// Adds the frames of `pages`, which lie at `offset` in the file system, or else are a hole.
    fn add(&self, frames: &mut Frames, pages: Range<u64>, offset: Option<u64>, writable: bool) {
        let mut run = Run {
            page: pages.start,
            pages: pages.end - pages.start,
            offset: 0,
            memory: Run::ZEROS,
            writable: writable.into(),
        };
        let Some(offset) = offset else {
            return frames.push(run);
        };
        for (device, bytes) in self
            .nvdimms
            .set
            .locate(offset..offset + run.pages * PAGE_SIZE)
        {
            (run.offset, run.pages) = (bytes.start, (bytes.end - bytes.start) / PAGE_SIZE);
            run.memory = self.nvdimms.capabilities[device].fd().raw() as u32;
            frames.push(run);
            run.page += run.pages;
        }
    }
}

type Frames = SmallVec<[Run; 8]>;

// To go on after a refusal would leave a client with frames that are no longer its file's. A dead
// service loses all its grants, so a panic is the safe way out.
impl Mapper for Grants {
    fn revoke(&self, ino: u64, pages: Range<u64>) {
        self.socket
            .revoke(ino, pages)
            .expect("the kernel refused to revoke");
    }

    fn write_protect(&self, ino: u64, pages: Range<u64>) {
        self.socket
            .write_protect(ino, pages)
            .expect("the kernel refused to write-protect");
    }

    fn replace(&self, ino: u64, page: u64, offset: u64) {
        let mut frames = Frames::new();
        self.add(&mut frames, page..page + 1, Some(offset), false);
        if self.socket.grant(ino, &frames).is_err() {
            self.revoke(ino, page..page + 1);
        }
    }
}
