//! Seeded malformed requests. The service must survive them, and serve others rightly meanwhile.

use alloc::vec;
use alloc::vec::Vec;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

use fastrand::Rng;
use nova_client::{self as fs, File};
use nova_protocol::{O_TMPFILE, Operation};
use runtime::abi::number::SYS_WRITE2;
use runtime::flag::{CallFlags, O_CREAT, O_DIRECTORY, O_RDONLY, O_RDWR, O_STAT};
use runtime::memory::{self, MapFlags};
use runtime::process::Credentials;
use runtime::time::{Duration, Instant};
use runtime::{Fd, println, raw, thread};

use super::{PAGE, contents, file_with, map_whole, pattern, succeeds};
use crate::harness;

suite! {
    steps: [beside_a_good_client, send],
}

/// Takes a seed and a count, and prints how many of those requests were accepted.
fn beside_a_good_client(arguments: &[&str]) {
    fs::mknod("yard", fs::FileType::Directory, 0o777, 0).unwrap();
    fs::mknod("private", fs::FileType::Directory, 0o700, 0).unwrap();
    let (file, mapping) = (
        file_with("private/f", &[0; 4 * PAGE]),
        map_whole("private/f"),
    );
    let before = fs::counters().unwrap();
    let mut command = harness::command("files::malformed::send", arguments);
    let sender = command
        .credentials(Credentials::new(1000, 1000, &[]).unwrap())
        .spawn()
        .unwrap();
    for round in 0.. {
        let bytes = pattern(round, 4 * PAGE);
        mapping.write(0, &bytes[..PAGE]);
        file.write_all_at(&bytes[PAGE..], PAGE as u64).unwrap();
        assert!(fs::read("private/f").unwrap() == bytes && contents(&mapping) == bytes);
        if sender
            .wait_until(Some(Instant::now() + Duration::from_millis(5)))
            .is_ok()
        {
            break;
        }
    }
    succeeds(sender);
    let after = fs::counters().unwrap();
    assert_eq!(
        (after.restarts, after.handles, after.mappings, after.locks),
        (0, before.handles, before.mappings, 0)
    );
    let totals = fs::scrub().unwrap().totals;
    assert_eq!((totals.repaired, totals.damaged), (0, 0));
}

struct Sender {
    random: Rng,
    yard: File,
    handles: Vec<Fd>,
    mappings: Vec<memory::Mapping>,
    buffer: Vec<u8>,
}

fn send(arguments: &[&str]) {
    let [seed, count] = [0, 1].map(|index| arguments[index].parse::<u64>().unwrap());
    let yard = File::open("yard").unwrap();
    let mut sender = Sender {
        random: Rng::with_seed(seed),
        handles: (0..16).map(|_| yard.fd().try_clone().unwrap()).collect(),
        yard,
        mappings: Vec::new(),
        buffer: vec![0; 2 << 20],
    };
    let accepted = (0..count).filter(|_| sender.send_one().is_ok()).count();
    write_from_a_changing_buffer();
    println!("{accepted}");
}

impl Sender {
    /// A number that is small, at some edge, or anything at all.
    fn number(&mut self) -> u64 {
        let random = &mut self.random;
        match random.u8(..8) {
            0..3 => random.u64(..4),
            3 => random.u64(..20_000),
            4 => random.u64(..8) * 4096,
            5 => (1u64 << random.u32(..64))
                .wrapping_add(random.u64(..3))
                .wrapping_sub(1),
            6 => !random.u64(..5000),
            _ => random.u64(..),
        }
    }

    fn path(&mut self) -> Vec<u8> {
        const PARTS: [&[u8]; 14] = [
            b"a",
            b"b",
            b"c",
            b"a",
            b"b",
            b"/",
            b"/",
            b".",
            b"..",
            b"\0",
            b"/.snapshots/",
            b"user.",
            b"/scheme/nova",
            &[0xff; 250],
        ];
        let parts = (0..self.random.usize(..4)).map(|_| PARTS[self.random.usize(..PARTS.len())]);
        parts.flatten().copied().collect()
    }

    /// Fills the start of the buffer with a path and a body. Returns their lengths.
    fn payload(&mut self) -> (usize, usize) {
        let path = self.path();
        let body: Vec<u8> = match self.random.u8(..4) {
            0 => self.path(),
            1 => [vec![0], self.path()].concat(),
            _ => (0..[4, 6, 8, 14][self.random.usize(..4)])
                .flat_map(|_| self.number().to_ne_bytes())
                .collect(),
        };
        let length = path.len() + body.len();
        self.buffer[..length].copy_from_slice(&[&path[..], &body].concat());
        let length = match self.random.u32(..2000) {
            0 => self.random.usize(..=self.buffer.len()),
            1..200 => self.random.usize(..5000),
            _ => length,
        };
        (path.len(), length)
    }

    fn send_one(&mut self) -> runtime::Result<()> {
        let (path_length, length) = self.payload();
        let [a, b] = [self.number(), self.number()];
        let [index, other] = [(); 2].map(|()| self.random.usize(..self.handles.len()));
        let (random, handle, payload) = (
            &mut self.random,
            &self.handles[index],
            &mut self.buffer[..length],
        );
        let call = |flags, words: [u64; 3], with_other: bool, payload: &mut [u8]| {
            let flags = flags | CallFlags::READ | CallFlags::WRITE;
            match with_other {
                true => handle.call_with(&self.handles[other], payload, flags, &words[..2]),
                false => handle.call(payload, flags, &words),
            }
        };
        match random.u8(..20) {
            0..8 => {
                let operation = random.u64(..27);
                // To wait for a lock that this thread holds would be to wait for ever.
                let variant = if operation == Operation::Lock as u64 {
                    0
                } else {
                    [0, 0, 1, 2, 3, 16, 17, 999][random.usize(..8)]
                };
                // Nor may it take all the space, which is no more than any user's right.
                let b = if operation == Operation::Allocate as u64 && b < 1 << 30 {
                    b % (1 << 16)
                } else {
                    b
                };
                let path_length = [path_length as u64, path_length as u64, 0, b][random.usize(..4)];
                let header = operation | random.u64(..4) << 8 | variant << 16 | path_length << 32;
                call(
                    CallFlags::empty(),
                    [header, a, b],
                    random.u8(..4) == 0,
                    payload,
                )?;
            }
            8..12 => {
                _ = call(
                    CallFlags::STD_FS,
                    [random.u64(..18), a, b],
                    random.bool(),
                    payload,
                )?
            }
            12 => _ = handle.read_at(payload, a)?,
            13 => _ = handle.write_at(payload, a)?,
            14 => _ = handle.seek(a as i64, random.usize(..6))?,
            15 => match random.u8(..6) {
                0 => _ = handle.read(payload)?,
                1 => _ = handle.write(payload)?,
                2 => _ = handle.path(payload)?,
                3 => _ = handle.fcntl(random.usize(..8), a as usize)?,
                4 => handle.chown(a as u32, b as u32)?,
                _ => drop(handle.dup(payload)?),
            },
            16 => {
                let flags = MapFlags::from_bits_retain(random.usize(..) & 0x7_0303);
                self.mappings.truncate(random.usize(..20));
                self.mappings.push(memory::Mapping::new(
                    handle,
                    a,
                    b as usize % (1 << 24),
                    flags,
                )?);
            }
            _ => {
                let likely = [
                    O_CREAT | O_RDWR,
                    O_RDWR,
                    O_TMPFILE | O_RDWR,
                    O_CREAT | O_DIRECTORY | O_RDONLY,
                    O_STAT,
                    random.usize(..),
                ];
                let flags = likely[random.usize(..likely.len())] | 0o777;
                let start = if random.bool() {
                    handle
                } else {
                    self.yard.fd()
                };
                self.handles[index] = start.open_at(&payload[..path_length.min(length)], flags)?;
            }
        }
        Ok(())
    }
}

/// The service must checksum the bytes that it stored, not those that the buffer holds later.
fn write_from_a_changing_buffer() {
    const LENGTH: usize = 64 * PAGE;
    let (buffer, done) = (
        memory::Mapping::anonymous(LENGTH).unwrap(),
        AtomicBool::new(false),
    );
    let file = File::create("yard/changing").unwrap();
    thread::scope(|scope| {
        let scribble = || {
            let mut random = Rng::with_seed(1);
            while !done.load(Relaxed) {
                buffer.write(random.usize(..LENGTH), &[random.u8(..)]);
            }
        };
        scope.spawn(scribble).unwrap();
        for offset in (0..100).map(|round| round % 2 * 100) {
            let arguments = [
                file.fd().raw(),
                buffer.as_ptr() as usize,
                LENGTH,
                offset,
                usize::MAX,
            ];
            // SAFETY: the call only reads.
            assert_eq!(unsafe { raw::syscall(SYS_WRITE2, arguments) }, Ok(LENGTH));
            assert_eq!(file.read_at(&mut vec![0; LENGTH], 0), Ok(LENGTH));
        }
        done.store(true, Relaxed);
    });
    assert_eq!(fs::counters().unwrap().data_repaired, 0);
}
