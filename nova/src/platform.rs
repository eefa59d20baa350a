//! What the file system needs from the system around it: a clock, threads and a way to wait.

use core::sync::atomic::AtomicU32;
use core::time::Duration;

use crate::{Commit, Timestamp};

/// The services of a host, a guest or a kernel. The defaults suit one that can only spin.
pub trait Platform: Send + Sync {
    /// The wall-clock time.
    fn now(&self) -> Timestamp;

    /// A number that is hard to guess, for image ids and hash seeds.
    fn random(&self) -> u64;

    /// A small number for the calling thread or CPU. It picks the lane, so threads that run at
    /// once should get different ones.
    fn lane(&self) -> usize {
        0
    }

    /// The NUMA node of the calling thread, which then gets a lane there.
    fn node(&self) -> u32 {
        0
    }

    /// Keeps the CPU busy for `time`, as slow media would. Only a mount with a
    /// [`MediaProfile`](crate::MediaProfile) calls it. The default watches [`now`](Self::now).
    fn pause(&self, time: Duration) {
        let (start, wait) = (self.now(), 0..time.as_nanos() as i128);
        while wait.contains(&self.now().nanoseconds_since(start)) {}
    }

    /// Sleeps while `word` holds `expected`, as a futex does. It may return early.
    fn wait(&self, word: &AtomicU32, expected: u32) {
        let _ = (word, expected);
        core::hint::spin_loop();
    }

    /// Wakes every thread that waits on `word`.
    fn wake(&self, word: &AtomicU32) {
        let _ = word;
    }

    /// Runs `work` on up to `threads` threads, at least one, and returns when all are done.
    fn run_in_parallel(&self, threads: usize, work: &(dyn Fn() + Sync)) {
        let _ = threads;
        work();
    }

    /// Says that [`reclaim`](crate::FileSystem::reclaim) has work, for a background thread to do.
    /// If nobody does, the space comes back when an operation runs short of it, or at unmount.
    fn reclaim_wanted(&self) {}

    /// The most DRAM that one mount may take, in bytes. Its caches fill half of that.
    fn dram_budget(&self) -> u64 {
        u64::MAX
    }

    /// Whether others need memory so badly that a mount should empty its caches, and let no large
    /// index grow. A mount asks each time that it has grown by a thirty-second of its budget.
    fn is_short_of_memory(&self) -> bool {
        false
    }

    /// Says that much has been freed, which the heap should give back to the system.
    fn release_memory(&self) {}

    /// Called on the caller's thread just before the store that decides whether its call happened.
    /// A call that is not safe to repeat has exactly one such store. With `after_commit`, this is
    /// what a successor needs to finish a request exactly once: see [`Commit::happened`].
    fn before_commit(&self, commit: &Commit) {
        let _ = commit;
    }

    /// Called once that store is durable, and before anything else can build on it.
    fn after_commit(&self) {}
}

#[cfg(feature = "std")]
pub use host::HostPlatform;

#[cfg(feature = "std")]
mod host {
    use core::hash::BuildHasher;
    use core::sync::atomic::{AtomicU32, AtomicUsize, Ordering};
    use std::time::{SystemTime, UNIX_EPOCH};

    use rustix::thread::futex;

    use super::{Platform, Timestamp};

    /// The platform of an ordinary Linux program.
    #[derive(Clone, Copy, Debug, Default)]
    pub struct HostPlatform;

    impl Platform for HostPlatform {
        fn now(&self) -> Timestamp {
            let elapsed = SystemTime::now()
                .duration_since(UNIX_EPOCH)
                .unwrap_or_default();
            Timestamp {
                seconds: elapsed.as_secs() as i64,
                nanoseconds: elapsed.subsec_nanos(),
            }
        }

        fn random(&self) -> u64 {
            std::hash::RandomState::new().hash_one(0)
        }

        fn lane(&self) -> usize {
            static THREADS: AtomicUsize = AtomicUsize::new(0);
            std::thread_local!(static LANE: usize = THREADS.fetch_add(1, Ordering::Relaxed));
            LANE.with(|lane| *lane)
        }

        fn dram_budget(&self) -> u64 {
            let system = rustix::system::sysinfo();
            system.totalram * u64::from(system.mem_unit) / 2
        }

        fn wait(&self, word: &AtomicU32, expected: u32) {
            // Its only failures, a changed word and a signal, are early returns.
            let _ = futex::wait(word, futex::Flags::PRIVATE, expected, None);
        }

        fn wake(&self, word: &AtomicU32) {
            let _ = futex::wake(word, futex::Flags::PRIVATE, i32::MAX as u32);
        }

        fn run_in_parallel(&self, threads: usize, work: &(dyn Fn() + Sync)) {
            let cores = std::thread::available_parallelism().map_or(1, usize::from);
            std::thread::scope(|scope| {
                for _ in 1..threads.min(cores) {
                    // If no thread can be had, this one does the work alone.
                    let _ = std::thread::Builder::new().spawn_scoped(scope, work);
                }
                work();
            });
        }
    }
}
