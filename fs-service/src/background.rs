//! The threads that work beside the requests. One returns the space of deleted snapshots and runs
//! scrubs, so that neither holds a worker. One for each NVDIMM answers its machine checks, and one
//! gives memory back when the machine runs out.

use alloc::collections::VecDeque;
use alloc::vec::Vec;
use core::iter;
use core::sync::atomic::Ordering::Release;

use nova::limits::PAGE_SIZE;
use runtime::log;
use runtime::scheme::Request;
use runtime::sync::{Condvar, Mutex};
use runtime::time::Instant;

use crate::calls;
use crate::quota::Account;
use crate::service::Service;

/// How many seats they have. Theirs are the first, so that a rollback waits for a long scrub
/// before it stops any worker.
pub const SEATS: usize = 3;
const CHORES_SEAT: usize = 0;
const REPAIR_SEAT: usize = 1;
const SHEDDING_SEAT: usize = 2;
/// The bytes that one report of the kernel stands for.
const LINE: u64 = 64;

#[derive(Default)]
pub struct Chores {
    waiting: Mutex<Waiting>,
    arrived: Condvar,
}

#[derive(Default)]
struct Waiting {
    reclaim: bool,
    scrubs: VecDeque<Request<'static>>,
}

impl Chores {
    pub fn request_reclaim(&self) {
        self.waiting.lock().reclaim = true;
        self.arrived.notify_one();
    }

    /// Parks the request, which counts as waiting, until its scrub is done.
    pub fn request_scrub(&self, request: Request<'static>) {
        self.waiting.lock().scrubs.push_back(request);
        self.arrived.notify_one();
    }

    /// Waits for a chore, and says whether to reclaim and which scrub to answer.
    fn next(&self) -> (bool, Option<Request<'static>>) {
        let mut waiting = self.waiting.lock();
        while !waiting.reclaim && waiting.scrubs.is_empty() {
            self.arrived.wait(&mut waiting);
        }
        (
            core::mem::take(&mut waiting.reclaim),
            waiting.scrubs.pop_front(),
        )
    }
}

pub fn do_chores(service: &Service) {
    loop {
        let (reclaim, scrub) = service.chores.next();
        if reclaim {
            match service.fs.with(CHORES_SEAT, |fs| fs.reclaim()) {
                Ok(more) => service.chores.waiting.lock().reclaim |= more,
                Err(error) => log!("cannot return a deleted snapshot's space: {error}"),
            }
        }
        if let Some(mut request) = scrub {
            let outcome = service
                .fs
                .with(CHORES_SEAT, |fs| calls::scrub(fs, request.payload_mut()));
            service.waiting.lock().give_back(Account::of(&request));
            let outcome = outcome.map_err(|failure| runtime::Error::new(failure.errno()));
            _ = service.socket.send(request.reply(outcome.map(|()| 0)));
        }
    }
}

/// Gives up the caches before the kernel ends a process for lack of RAM.
pub fn shed_in_shortages(service: &Service) {
    while runtime::system::wait_for_shortage().is_ok() {
        service.fs.with(SHEDDING_SEAT, |fs| fs.shed());
    }
}

/// Answers those of NVDIMM number `device`.
pub fn repair_machine_checks(service: &Service, device: usize) {
    let nvdimms = &service.grants.nvdimms;
    let wait = |deadline| nvdimms.capabilities[device].wait_for_memory_error(deadline);
    while let Ok(first) = wait(None) {
        let pending = iter::from_fn(|| wait(Some(Instant::BOOT)).ok());
        let lines: Vec<_> = iter::once(first).chain(pending).collect();
        // One that names a page comes as each of its lines, and a repair searches the whole volume.
        let is_same = |&line: &u64, &next: &u64| next == line + LINE && next % PAGE_SIZE != 0;
        for lines in lines.chunk_by(is_same) {
            repair(service, device, lines);
        }
    }
}

fn repair(service: &Service, device: usize, lines: &[u64]) {
    let in_volume = |&line: &u64| service.grants.nvdimms.set.offset_of(device, line);
    let offsets: Vec<_> = lines.iter().filter_map(in_volume).collect();
    let Some(offset) = offsets.first() else {
        let line = lines[0];
        return log!("machine check at byte {line:#x} of NVDIMM {device}, outside the file system");
    };
    match service.fs.with(REPAIR_SEAT, |fs| fs.media_errors(&offsets)) {
        Ok(true) => log!("machine check at byte {offset:#x}: nothing was lost"),
        Ok(false) => log!("machine check at byte {offset:#x}: beyond repair"),
        Err(error) => log!("machine check at byte {offset:#x}: {error}"),
    }
    service.machine_checks.fetch_add(1, Release);
}
