//! Stores to a shared mapping lie in the kernel's page cache. A call that must see them has the
//! kernel write them back first. That takes requests of its own, so no FUSE thread may wait for it.

use std::io;
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Mutex, MutexGuard, PoisonError};

use fuser::{INodeNo, Notifier};
use nova::{Error, Result};

/// Held while a thread waits for the kernel. If the process ended then, nobody would answer the
/// kernel's requests, and that thread could never leave.
static WAITING: Mutex<()> = Mutex::new(());

/// Queues calls for the [`Worker`].
#[derive(Clone)]
pub struct WriteBack(Sender<Job>);

pub struct Worker(Receiver<Job>);

struct Job {
    files: Vec<INodeNo>,
    offset: u64,
    then: Continuation,
}

type Continuation = Box<dyn FnOnce(Result<()>) + Send>;

pub fn queue() -> (WriteBack, Worker) {
    let (sender, receiver) = mpsc::channel();
    (WriteBack(sender), Worker(receiver))
}

/// The process may end while this is held.
pub fn pause() -> MutexGuard<'static, ()> {
    WAITING.lock().unwrap_or_else(PoisonError::into_inner)
}

impl WriteBack {
    /// Calls `then` once the earlier stores to `files`, from `offset` on, are in the file system.
    pub fn after(
        &self,
        files: Vec<INodeNo>,
        offset: u64,
        then: impl FnOnce(Result<()>) + Send + 'static,
    ) {
        // Without a worker the job is dropped, and the reply in it then answers `EIO`.
        let _ = self.0.send(Job {
            files,
            offset,
            then: Box::new(then),
        });
    }
}

impl Worker {
    /// Works until the last [`WriteBack`] is dropped.
    pub fn run(self, kernel: &Notifier) {
        const TO_THE_END: i64 = 0;
        for job in self.0 {
            let waiting = pause();
            // FUSE cannot ask for write-back alone, but a page is written before it is dropped.
            let drop_pages = |&ino| kernel.inval_inode(ino, job.offset as i64, TO_THE_END);
            let outcome = job.files.iter().try_for_each(drop_pages);
            drop(waiting);
            (job.then)(outcome.map_err(failure));
        }
    }
}

fn failure(error: io::Error) -> Error {
    Error::BackingFailed(error.raw_os_error().unwrap_or_default())
}
