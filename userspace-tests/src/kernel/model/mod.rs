//! The model test of address spaces: seeded calls, against a plain model of contents and rights.
//!
//! The address space has several [`Lane`]s, which share page tables. Threads work on different lanes
//! at once, and take turns on each, so a translation that is left in a TLB is soon used. A seed
//! decides each lane's operations, but not how they interleave.

mod lane;
mod pages;

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::sync::atomic::Ordering::Relaxed;

use runtime::capability::Rights;
use runtime::error::EIO;
use runtime::memory::MapFlags;
use runtime::scheme::{Operation, Reply, Request, Run, Socket};
use runtime::sync::Mutex;
use runtime::{eprintln, system};

use super::*;
use lane::Lane;

const LANES: usize = 4;
const THREADS: usize = 3;

/// For each lane's object: what the daemon is to grant at its next fault. It refuses any other.
static OFFERS: [Mutex<Option<Run>>; LANES] = [const { Mutex::new(None) }; _];

/// What the operations have come across.
#[derive(Clone, Copy, Debug)]
enum Event {
    Allowed,
    Denied,
    GrantedOnFault,
    HugePage,
    Moved,
    Refused,
    Forked,
}

impl Event {
    const ALL: [Self; 7] = [
        Self::Allowed,
        Self::Denied,
        Self::GrantedOnFault,
        Self::HugePage,
        Self::Moved,
        Self::Refused,
        Self::Forked,
    ];

    fn count(self) -> &'static AtomicU64 {
        static COUNTS: [AtomicU64; Event::ALL.len()] = [const { AtomicU64::new(0) }; _];
        &COUNTS[self as usize]
    }

    fn note(self) {
        self.count().fetch_add(1, Relaxed);
    }
}

pub fn run(device: &Capability, seed: u64, operations: u64) {
    fill_what_the_kernel_keeps(device);
    let unused = || system::info().free_memory + process::info().memory;
    let counts = shared_page();
    word(&counts, 0).store(0, Relaxed);
    let before = unused();
    join(fork(|| {
        operate(device, seed, operations);
        for event in Event::ALL {
            word(&counts, 8 * event as usize).store(event.count().load(Relaxed), Relaxed);
        }
    }));
    let deadline = Instant::now() + Duration::from_secs(60);
    while unused() != before {
        assert!(
            Instant::now() < deadline,
            "{before} bytes were free, and now {}",
            unused()
        );
        thread::sleep(Duration::from_millis(10));
    }
    let counts = Event::ALL.map(|event| (event, word(&counts, 8 * event as usize).load(Relaxed)));
    eprintln!("{counts:?}");
    assert!(counts.iter().all(|&(_, count)| count > 0));
}

/// The kernel never frees its heap, its stacks or its frame of zeros.
fn fill_what_the_kernel_keeps(device: &Capability) {
    join(fork(|| {
        let mapping = Mapping::anonymous(20_000 * PAGE_SIZE).unwrap();
        for at in (0..mapping.len()).step_by(2 * PAGE_SIZE) {
            mapping
                .protect(at..at + PAGE_SIZE, MapFlags::PROT_NONE)
                .unwrap();
        }
        (0..32).for_each(|_| drop(thread::spawn(|| thread::sleep(Duration::MAX)).unwrap()));
    }));
    join(fork(|| {
        let socket = start_daemon();
        Lane::new(0, 0, socket, device).load_zeros();
    }));
    // The last thread of a process is freed just after its parent has heard.
    let mut free = 0;
    while core::mem::replace(&mut free, system::info().free_memory) != free {
        thread::sleep(Duration::from_millis(500));
    }
}

fn operate(device: &Capability, seed: u64, operations: u64) {
    let socket = start_daemon();
    let lane = |index| Mutex::new(Lane::new(index, seed, socket, device));
    let lanes: Vec<_> = (0..LANES).map(lane).collect();
    let turns = AtomicUsize::new(0);
    let work = || loop {
        let turn = turns.fetch_add(1, Relaxed);
        if turn as u64 >= operations {
            break;
        }
        lanes[turn % LANES].lock().operate();
    };
    thread::scope(|scope| (0..THREADS).for_each(|_| scope.spawn(work).unwrap()));
    lanes.iter().for_each(|lane| lane.lock().load_everything());
}

fn start_daemon() -> &'static Socket {
    let socket: &Socket = Box::leak(Socket::create().unwrap().into());
    for _ in 0..2 {
        thread::spawn(|| socket.serve(|request| Some(answer(socket, request)))).unwrap();
    }
    socket
}

/// A lane's number is that of its handle and of its object.
fn answer(socket: &Socket, request: Request) -> Reply {
    let lane = request.handle();
    match request.operation() {
        Operation::Map { offset, .. } => {
            let mut ceiling = Rights::all();
            ceiling.set(
                Rights::WRITE,
                pages::may_write_from(offset as usize / PAGE_SIZE),
            );
            request.reply_with_object(lane, ceiling)
        }
        Operation::Fault { .. } => match OFFERS[lane as usize].lock().take() {
            Some(run) => request.reply(socket.grant(lane, &[run]).map(|()| 0)),
            None => request.fail(EIO),
        },
        _ => request.reply(Ok(0)),
    }
}
