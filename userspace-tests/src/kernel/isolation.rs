//! A bad client hurts no one else, and leaves nothing behind.

use alloc::vec::Vec;
use alloc::{format, vec};
use core::sync::atomic::Ordering::SeqCst;

use nova_client as fs;
use runtime::error::{EAGAIN, ENOMEM};
use runtime::{println, system};

use super::*;
use crate::harness;

suite! {
    tests: [
        a_memory_hog_dies_alone,
        spinners_stop_no_one,
        clients_killed_in_mid_request_or_mid_fault_stop_no_one,
    ],
    two_cpu_tests: [a_user_who_takes_all_that_it_may_leaves_the_service_room],
    steps: [use_a_file, memory_is_back_after_10_000_processes],
}

/// A well-behaved client, in a process of its own. It checks every answer that it gets.
pub struct Bystander {
    child: Child,
    /// Its count of rounds, then whether it is to stop.
    page: Mapping,
}

impl Bystander {
    pub fn start() -> Self {
        let page = shared_page();
        let child = fork(|| {
            while word(&page, 8).load(SeqCst) == 0 {
                Self::round(word(&page, 0).load(SeqCst));
                word(&page, 0).fetch_add(1, SeqCst);
                thread::sleep(Duration::from_millis(2));
            }
        });
        Self { child, page }
    }

    fn round(number: u64) {
        let (bytes, snapshot) = (
            vec![number as u8; 10_000],
            format!("bystander-{}", process::id()),
        );
        fs::write("draft", &bytes).unwrap();
        fs::rename("draft", "bystander").unwrap();
        let mapping = open("bystander").map_shared(0, bytes.len()).unwrap();
        mapping.word(0).store(number, SeqCst);
        fs::create_snapshot(&snapshot).unwrap();
        mapping.word(0).store(!number, SeqCst);

        let here = fs::current_dir().unwrap();
        let name = here.rsplit(|&byte| byte == b'/').next().unwrap();
        let old = format!(
            "/.snapshots/{snapshot}/{}/bystander",
            str::from_utf8(name).unwrap()
        );
        for (path, first) in [("bystander", !number), (&old, number)] {
            assert!(
                fs::read(path).unwrap() == [&first.to_ne_bytes(), &bytes[8..]].concat(),
                "{path}"
            );
        }
        fs::delete_snapshot(&snapshot).unwrap();
    }

    /// Waits until it has done a whole round from now.
    pub fn makes_progress(&self) {
        let rounds = || word(&self.page, 0).load(SeqCst);
        let before = rounds();
        eventually(|| {
            assert!(
                self.child.wait_until(Some(Instant::BOOT)).is_err(),
                "the bystander has ended"
            );
            rounds() >= before + 2
        });
    }

    pub fn finish(self) {
        self.makes_progress();
        word(&self.page, 8).store(1, SeqCst);
        join(self.child);
    }
}

fn open(path: &str) -> fs::File {
    fs::File::options()
        .read(true)
        .write(true)
        .create(true)
        .open(path)
        .unwrap()
}

fn devour() {
    let mapping = Mapping::anonymous(1 << 40).unwrap();
    (0..mapping.len())
        .step_by(PAGE_SIZE)
        .for_each(|at| mapping.write(at, &[1]));
}

fn ran_out_of_memory(status: ExitStatus) -> bool {
    matches!(status, ExitStatus::Refused { error, .. } if error.errno == ENOMEM)
}

fn a_memory_hog_dies_alone() {
    let bystander = Bystander::start();
    assert!(ran_out_of_memory(fate_of(devour)));
    bystander.finish();
}

/// Unlike one hog, which meets its own limit, a family of them takes all that users may have.
fn a_user_who_takes_all_that_it_may_leaves_the_service_room() {
    let (bystander, page) = (Bystander::start(), shared_page());
    let hoards = [(); 2].map(|()| {
        let hog = fork(|| {
            become_user();
            // Afterwards there will be no memory for this page's tables.
            word(&page, 0).store(0, SeqCst);
            let flags = READ_WRITE | runtime::memory::MAP_POPULATE;
            let _hoard = Mapping::new(&Fd::from_raw(runtime::abi::NO_FD), 0, 1 << 40, flags);
            word(&page, 0).store(1, SeqCst);
            thread::sleep(Duration::MAX);
        });
        eventually(|| word(&page, 0).swap(0, SeqCst) == 1);
        hog
    });
    let info = system::info();
    assert!(info.free_memory < info.total_memory / 7);
    bystander.makes_progress();
    hoards.into_iter().for_each(kill);

    join(fork(|| {
        become_user();
        let mut brood = Vec::with_capacity(1 << 16);
        let refusal = loop {
            match try_fork(|| thread::sleep(Duration::MAX)) {
                Ok(child) => brood.push(child),
                Err(error) => break error.errno,
            }
        };
        let rounds = word(&bystander.page, 0).load(SeqCst);
        eventually(|| word(&bystander.page, 0).load(SeqCst) > rounds + 2);
        brood.into_iter().for_each(kill);
        assert_eq!(refusal, EAGAIN);
    }));
    bystander.finish();
}

fn spinners_stop_no_one() {
    let bystander = Bystander::start();
    let spinners =
        fork(|| thread::scope(|scope| (0..100).for_each(|_| scope.spawn(spin).unwrap())));
    eventually(|| spinners.info().unwrap().threads == 101);
    bystander.finish();
    kill(spinners);
}

fn clients_killed_in_mid_request_or_mid_fault_stop_no_one() {
    const LEN: usize = 256 << 10;
    let (bystander, page, mut random) = (
        Bystander::start(),
        shared_page(),
        fastrand::Rng::with_seed(1),
    );
    // Nearly all of a victim's time goes to requests, or to faults.
    let victim = |maps: bool| {
        let (file, bytes) = (open("victim"), vec![1; LEN]);
        word(&page, 0).store(1, SeqCst);
        loop {
            file.set_len(0).unwrap();
            file.write_all_at(if maps { &[1] } else { &bytes }, LEN as u64)
                .unwrap();
            let mapping = file.map_shared(0, LEN).unwrap();
            (0..if maps { LEN } else { 0 })
                .step_by(PAGE_SIZE)
                .for_each(|at| mapping.write(at, &[1]));
        }
    };
    for round in 0..100 {
        let child = fork(|| victim(round % 2 == 0));
        eventually(|| word(&page, 0).swap(0, SeqCst) == 1);
        thread::sleep(Duration::from_micros(random.u64(..3000)));
        kill(child);
    }
    bystander.finish();
}

fn use_a_file(_: &[&str]) {
    let file = open("shared");
    file.map_shared(0, PAGE_SIZE)
        .unwrap()
        .word(0)
        .fetch_add(1, SeqCst);
    core::mem::forget((file.map_shared(0, PAGE_SIZE).unwrap(), file));
}

fn memory_is_back_after_10_000_processes(_: &[&str]) {
    /// Less than a byte for each process.
    const SLACK: u64 = 2 * PAGE_SIZE as u64;
    let (file, page) = (open("shared"), shared_page());
    file.set_len(PAGE_SIZE as u64).unwrap();
    let _keeps_it_mapped = file.map_shared(0, PAGE_SIZE).unwrap();
    let come_and_go = |number: usize| match number % 4 {
        0 => join(harness::spawn("kernel::isolation::use_a_file", &[])),
        1 => join(fork(|| thread::spawn(|| use_a_file(&[])).unwrap().join())),
        2 => kill(fork(|| (use_a_file(&[]), spin()).1)),
        _ => {
            let ready = half_word(&page, 0);
            let child = fork(|| {
                use_a_file(&[]);
                ready.store(1, SeqCst);
                runtime::futex::wake(ready, 1);
                thread::sleep(Duration::MAX);
            });
            while ready.swap(0, SeqCst) == 0 {
                runtime::futex::wait(ready, 0, None);
            }
            kill(child);
        }
    };
    let usage = || {
        let (info, service) = (
            system::info(),
            process::list().find(|info| info.name.as_bytes() == b"service"),
        );
        [
            info.total_memory - info.free_memory,
            info.kernel_heap,
            service.unwrap().memory,
        ]
    };
    // Stacks and request buffers are kept for reuse, so first there must be as many as ever needed.
    let crowd: Vec<_> = (0..32)
        .map(|_| {
            fork(|| {
                loop {
                    use_a_file(&[]);
                    thread::sleep(Duration::from_millis(50))
                }
            })
        })
        .collect();
    (0..200).for_each(come_and_go);
    crowd.into_iter().for_each(kill);
    // So is the heap that cleaning the file's log touches. Mappers that overlap share their log
    // entries, so only those that come one at a time are sure to fill the log.
    (0..400).for_each(come_and_go);
    thread::sleep(Duration::from_millis(300));

    let before = usage();
    (0..10_000).for_each(come_and_go);
    println!(
        "RAM, kernel heap, service: {before:?} before, {:?} after",
        usage()
    );
    eventually(|| {
        usage()
            .into_iter()
            .zip(before)
            .all(|(after, before)| after <= before + SLACK)
    });
}
