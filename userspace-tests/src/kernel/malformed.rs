//! A million seeded system calls with wild arguments, beside a well-behaved client.
//!
//! They come from a series of processes, since one may well wreck itself. Each has descriptors of
//! every kind, an arena for its pointers, and a thread that changes and unmaps the arena in mid-call.

use core::sync::atomic::Ordering::SeqCst;

use fastrand::Rng;
use runtime::abi::memory::USER_END;
use runtime::abi::number::*;
use runtime::abi::process::{Limits, Spawn};
use runtime::abi::{NO_FD, Plain};
use runtime::flag::{CallFlags, MapFlags};
use runtime::println;

use super::isolation::Bystander;
use super::toy::Toy;
use super::*;
use crate::harness::own_image;

suite! {
    two_cpu_tests: [a_million_malformed_calls_harm_no_one],
}

const CALLS: u64 = 1_000_000;
const CALLS_PER_PROCESS: u64 = 4000;
/// Far from the program's code, heap and stack.
const ARENA: usize = USER_END / 2;
const ARENA_LEN: usize = 32 * PAGE_SIZE;
/// The calls pick from the descriptors below this, which are renewed from copies above `SAFE_FDS`.
const FDS: usize = 12;
const SAFE_FDS: usize = 200;

/// Each call, with the shape of its arguments: descriptor, pointer, length, small number, flags, or
/// anything. One argument in eight ignores its shape.
#[rustfmt::skip]
const SHAPES: &[(usize, &str)] = &[
    (SYS_OPENAT_INTO2, "dplxd"), (SYS_DUP_INTO, "dpld"), (SYS_CLOSE, "d"), (SYS_READ, "dpl"),
    (SYS_READ2, "dplxs"), (SYS_WRITE, "dpl"), (SYS_WRITE2, "dplxs"), (SYS_LSEEK, "dxs"),
    (SYS_FCHOWN, "dxx"), (SYS_FCNTL, "dsx"), (SYS_FEVENT, "dx"), (SYS_FPATH, "dpl"), (SYS_FSYNC, "d"),
    (SYS_CALL, "dplfp"), (SYS_CALL, "dplfp"), (SYS_CALL, "pplfp"), (SYS_FMAP, "dpl"), (SYS_FMAP, "dM"),
    (SYS_FUNMAP, "pl"), (SYS_MPROTECT, "plf"), (SYS_MREMAP, "plpls"), (SYS_MSYNC, "plx"),
    (SYS_SET_KEY, "pls"), (SYS_PAGE_STATE, "p"), (SYS_CLOCK_GETTIME, "sp"), (SYS_FUTEX, "psxp"),
    (SYS_NANOSLEEP, "pp"), (SYS_SPAWN, "p"), (SYS_SPAWN, "S"), (SYS_WAIT, "dps"), (SYS_KILL, "d"),
    (SYS_PROCESS_OPEN, "ds"), (SYS_PROCESS_INFO, "dp"), (SYS_PROCESS_NEXT, "xp"),
    (SYS_GET_CREDENTIALS, "p"), (SYS_SET_CREDENTIALS, "ps"), (SYS_SET_AFFINITY, "x"),
    (SYS_POWER_OFF, "ds"), (SYS_SYSTEM_INFO, "p"), (SYS_MEMORY_CREATE, "l"), (SYS_NARROW, "dlls"),
    (SYS_DESCRIBE, "dp"), (SYS_REVOKE_DERIVED, "d"), (SYS_PORT_READ, "dxs"), (SYS_PORT_WRITE, "dxsx"),
    (SYS_INTERRUPT_WAIT, "dss"), (SYS_MEMORY_ERROR_WAIT, "ds"), (SYS_SCHEME_CREATE, ""),
    (SYS_REPLY_RECEIVE, "dxxs"), (SYS_GRANT, "dops"), (SYS_WRITE_PROTECT, "doxx"), (SYS_REVOKE, "doxx"),
    (SYS_THREAD_INTERRUPT, "x"), (SYS_THREAD_ID, ""), (SYS_SET_BASE, "xx"), (SYS_BORROW_BUFFERS, "d"),
    (0, "xxxxx"),
];

/// These usually end the process, or fill the log, so they come only at the end of its turn.
#[rustfmt::skip]
const LAST_SHAPES: &[(usize, &str)] = &[
    (SYS_THREAD_SPAWN, "ppxp"), (SYS_FORK, "ppxp"), (SYS_REFLECT, "xxpp"), (SYS_LIMIT, "p"), (SYS_SET_SYNCED, "dx"),
    (SYS_LOG, "pl"), (SYS_THREAD_EXIT, "pl"), (SYS_YIELD, ""), (SYS_EXIT, "x"),
];

fn a_million_malformed_calls_harm_no_one() {
    nova_client::write("target", [1; 3 * PAGE_SIZE]).unwrap();
    own_image();
    let (bystander, page) = (Bystander::start(), shared_page());
    let [calls, accepted] = [0, 8].map(|at| word(&page, at));
    let mut seed = 0;
    while calls.load(SeqCst) < CALLS {
        seed += 1;
        let toy = Toy::new();
        let child = fork(|| attack(&toy, seed, calls, accepted));
        // It may have put itself to sleep in a way that no interruption ends.
        let mut last = u64::MAX;
        while child
            .wait_until(Some(Instant::now() + Duration::from_millis(100)))
            .is_err()
        {
            if core::mem::replace(&mut last, calls.load(SeqCst)) == last {
                child.kill().unwrap();
            }
        }
        if seed % 16 == 0 {
            bystander.makes_progress();
        }
    }
    bystander.finish();
    let accepted = accepted.load(SeqCst);
    println!(
        "{seed} processes made {} calls, of which {accepted} succeeded",
        calls.load(SeqCst)
    );
    assert!(
        (CALLS / 20..CALLS / 2).contains(&accepted),
        "the generator has lost its aim"
    );
    assert_eq!(nova_client::read("target").unwrap(), [1; 3 * PAGE_SIZE]);
}

fn attack(toy: &Toy, seed: u64, calls: &AtomicU64, accepted: &AtomicU64) {
    let toy = take_positions(toy);
    let alias = Capability::from(Fd::duplicate_raw(SAFE_FDS + 5).unwrap())
        .map(READ_WRITE)
        .unwrap();
    let victim = thread::id();
    let mut generator = Generator(Rng::with_seed(seed));
    let mut meddler = Generator(Rng::with_seed(!seed));
    thread::scope(|scope| {
        scope
            .spawn(|| while toy.serve().errno != runtime::error::EBADF {})
            .unwrap();
        let meddle = move || loop {
            thread::sleep(Duration::from_micros(500));
            _ = thread::interrupt(victim);
            meddler.meddle(&alias);
        };
        scope.spawn(meddle).unwrap();
        for turn in 1..=CALLS_PER_PROCESS {
            if turn % 100 == 1 {
                generator.renew();
            }
            let result = generator.call(if turn + 2 > CALLS_PER_PROCESS {
                LAST_SHAPES
            } else {
                SHAPES
            });
            calls.fetch_add(1, SeqCst);
            accepted.fetch_add(result.is_ok().into(), SeqCst);
        }
        process::exit(0);
    });
}

/// Moves the descriptors to attack out of the calls' reach, and closes the standard streams.
fn take_positions(toy: &Toy) -> Toy {
    let (file, directory) = (
        nova_client::File::open("target").unwrap(),
        nova_client::File::open(".").unwrap(),
    );
    let (memory, ended) = (
        Capability::create_memory(ARENA_LEN as u64).unwrap(),
        fork(|| ()),
    );
    let handle = toy
        .socket
        .handle(1, runtime::scheme::NewFdFlags::POSITIONED)
        .unwrap();
    let kinds = [
        toy.socket.fd(),
        toy.banks.fd(),
        &handle,
        file.fd(),
        directory.fd(),
        memory.fd(),
        ended.fd(),
        &handle,
    ];
    for (number, fd) in kinds.iter().enumerate() {
        duplicate(fd.raw(), SAFE_FDS + number);
    }
    let (socket, banks) = (
        Fd::from_raw(SAFE_FDS).into(),
        Fd::from_raw(SAFE_FDS + 1).into(),
    );
    let moved = Toy::with(socket, Fd::from_raw(SAFE_FDS + 2), banks);
    core::mem::forget((file, directory, memory, ended, handle));
    (0..SAFE_FDS).for_each(|number| drop(Fd::from_raw(number)));
    process::limit(Limits {
        memory: 64 << 20,
        ..Limits::NONE
    });
    become_user();
    moved
}

fn duplicate(from: usize, to: usize) {
    // SAFETY: the call touches no memory.
    _ = unsafe { syscall(SYS_DUP_INTO, [from, 0, 0, to]) };
}

struct Generator(Rng);

impl Generator {
    fn pick(&mut self, choices: &[usize]) -> usize {
        choices[self.0.usize(..choices.len())]
    }

    fn argument(&mut self, shape: u8) -> usize {
        let (random, page) = (
            self.0.usize(..),
            ARENA + self.0.usize(..ARENA_LEN / PAGE_SIZE) * PAGE_SIZE,
        );
        match shape {
            b'd' => random % FDS,
            b's' => random % 5,
            b'o' => toy::OBJECT as usize,
            b'p' => self.pick(&[
                page,
                page,
                page + random % 64 * 8,
                page + random % PAGE_SIZE,
                page - 1,
                page + 2,
            ]),
            b'l' => self.pick(&[
                0,
                8,
                16,
                32,
                random % 300,
                PAGE_SIZE,
                random % ARENA_LEN,
                random % 20 * PAGE_SIZE,
            ]),
            b'f' => {
                random
                    & (CallFlags::all().bits() & !0xfc | MapFlags::all().bits())
                    & self.0.usize(..)
                    | random >> 62 << 9
            }
            _ => {
                let edge = self.pick(&[
                    0,
                    1 << 31,
                    1 << 32,
                    USER_END,
                    1 << 47,
                    1 << 63,
                    0xffff << 47,
                    0xffff_ffff_8010 << 16,
                ]);
                self.pick(&[
                    edge,
                    edge.wrapping_sub(1),
                    edge.wrapping_sub(PAGE_SIZE),
                    edge + 8,
                    random,
                    random % 100,
                ])
            }
        }
    }

    fn loosely(&mut self, shape: u8) -> usize {
        let shape = if self.0.u8(..8) == 0 {
            b"dsplxxxx"[self.0.usize(..8)]
        } else {
            shape
        };
        self.argument(shape)
    }

    fn call(&mut self, shapes: &[(usize, &str)]) -> Result<usize> {
        let (number, shape) = shapes[self.0.usize(..shapes.len())];
        let mut arguments = [0; 5];
        let (map, mut image, mut spawn);
        arguments
            .iter_mut()
            .zip(shape.bytes())
            .for_each(|(argument, shape)| *argument = self.loosely(shape));
        if shape == "dM" {
            map = b"llfp".map(|shape| self.loosely(shape));
            arguments[1..3].copy_from_slice(&[map.as_ptr() as usize, size_of_val(&map)]);
        } else if shape == "S" {
            // The head of a real program, damaged. It lacks the rest, so it never runs.
            (image, spawn) = (*own_image().first_chunk::<512>().unwrap(), Spawn::zeroed());
            image[self.0.usize(..64) * 8..][..8]
                .copy_from_slice(&self.argument(b'x').to_ne_bytes());
            (spawn.image, spawn.fds.address, spawn.fds.len) =
                (image[..].into(), self.loosely(b'p'), self.0.usize(..8) / 7);
            arguments[0] = &raw const spawn as usize;
        }
        let number = if number == 0 {
            self.argument(b'x')
        } else {
            number
        };
        // SAFETY: it is not safe. This process expects to be wrecked; no other may be.
        unsafe { syscall(number, arguments) }
    }

    /// Restores the descriptors, and the arena: shared memory, then private.
    fn renew(&mut self) {
        (0..FDS + 32).for_each(|number| drop(Fd::from_raw(number)));
        (0..8).for_each(|number| duplicate(SAFE_FDS + number, number));
        map(SAFE_FDS + 5, ARENA, ARENA_LEN, MapFlags::MAP_SHARED);
        let start = self.0.usize(..ARENA_LEN / PAGE_SIZE) * PAGE_SIZE;
        map(
            NO_FD,
            ARENA + start,
            ARENA_LEN - start,
            MapFlags::MAP_PRIVATE,
        );
    }

    /// Stores words that could be arguments, through `alias`, since any page of the arena may be gone.
    fn meddle(&mut self, alias: &Mapping) {
        let page = ARENA + self.0.usize(..ARENA_LEN / PAGE_SIZE) * PAGE_SIZE;
        match self.0.u8(..4) {
            // SAFETY: only the calls under test use the arena.
            0 => drop(unsafe { Mapping::from_raw(page as *mut u8, PAGE_SIZE) }),
            1 => map(SAFE_FDS + 2, page, PAGE_SIZE, MapFlags::MAP_SHARED),
            _ => {}
        }
        for at in (0..ARENA_LEN).step_by(PAGE_SIZE) {
            let shape = b"dsplx"[self.0.usize(..5)];
            word(alias, at + 8 * self.0.usize(..8)).store(self.argument(shape) as u64, SeqCst);
        }
    }
}

fn map(fd: usize, address: usize, len: usize, flags: MapFlags) {
    let map = [
        0,
        len,
        (READ_WRITE | MapFlags::MAP_FIXED | flags).bits(),
        address,
    ];
    // SAFETY: only the calls under test use the arena.
    _ = unsafe { syscall(SYS_FMAP, [fd, map.as_ptr() as usize, size_of_val(&map)]) };
}
