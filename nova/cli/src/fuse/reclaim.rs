//! The host's platform, plus a thread that returns the space of deleted snapshots. Mount with a
//! [`Reclaimer`], and use the file system inside [`Reclaimer::run_during`].

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::thread;

use nova::{FileSystem, HostPlatform, Platform, Timestamp};

use crate::show;

#[derive(Default)]
pub struct Reclaimer {
    /// Counts the library's requests. The thread sleeps on it.
    requests: AtomicU32,
    stopping: AtomicBool,
}

impl Reclaimer {
    /// Reclaims in the background for as long as `work` runs.
    pub fn run_during<T>(&self, fs: &FileSystem, work: impl FnOnce() -> T) -> T {
        thread::scope(|scope| {
            scope.spawn(|| self.reclaim_until_stopped(fs));
            let outcome = work();
            self.stopping.store(true, Ordering::SeqCst);
            self.reclaim_wanted();
            outcome
        })
    }

    fn reclaim_until_stopped(&self, fs: &FileSystem) {
        loop {
            let requests = self.requests.load(Ordering::SeqCst);
            if self.stopping.load(Ordering::SeqCst) {
                return;
            }
            let more = fs.reclaim().unwrap_or_else(|error| {
                show::error(&anyhow::Error::new(error).context("cannot free a deleted snapshot"));
                false
            });
            if !more {
                self.wait(&self.requests, requests);
            }
        }
    }
}

impl Platform for Reclaimer {
    fn reclaim_wanted(&self) {
        self.requests.fetch_add(1, Ordering::SeqCst);
        self.wake(&self.requests);
    }

    fn now(&self) -> Timestamp {
        HostPlatform.now()
    }

    fn random(&self) -> u64 {
        HostPlatform.random()
    }

    fn lane(&self) -> usize {
        HostPlatform.lane()
    }

    fn wait(&self, word: &AtomicU32, expected: u32) {
        HostPlatform.wait(word, expected);
    }

    fn wake(&self, word: &AtomicU32) {
        HostPlatform.wake(word);
    }

    fn run_in_parallel(&self, threads: usize, work: &(dyn Fn() + Sync)) {
        HostPlatform.run_in_parallel(threads, work);
    }
}
