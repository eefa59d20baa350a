//! Steps that use up a small machine. Whoever took the most pays, and nobody else.

use alloc::format;
use alloc::vec::Vec;
use core::sync::atomic::Ordering::SeqCst;

use nova_client as fs;
use runtime::abi::NO_FD;
use runtime::error::{EAGAIN, ENOMEM};
use runtime::memory::{MAP_POPULATE, MapFlags};
use runtime::{env, println, system};

use super::*;

suite! {
    steps: [
        the_hog_ends_and_not_who_faults_next,
        shared_memory_counts_against_its_holder,
        a_crowd_of_small_processes_is_a_hog,
        the_service_grows_and_restarts_among_hogs,
        one_user_leaves_threads_mappings_and_descriptors,
    ],
}

const HOG: u32 = 1000;
const OTHER: u32 = 1001;

fn total() -> usize {
    system::info().total_memory as usize
}

fn become_uid(uid: u32) {
    process::set_credentials(&Credentials::new(uid, uid, &[]).unwrap()).unwrap();
}

fn fill(mapping: &Mapping) {
    (0..mapping.len())
        .step_by(PAGE_SIZE)
        .for_each(|at| mapping.write(at, &[1]));
}

/// Starts a process that keeps what `take` gets. Returns once it has, or has died of trying.
fn hog<T>(uid: u32, take: impl FnOnce() -> T) -> Child {
    let page = shared_page();
    let child = fork(|| {
        become_uid(uid);
        word(&page, 0).store(0, SeqCst);
        let _hoard = take();
        word(&page, 0).store(1, SeqCst);
        thread::sleep(Duration::MAX);
    });
    eventually(|| word(&page, 0).load(SeqCst) == 1 || has_ended(&child));
    child
}

fn has_ended(child: &Child) -> bool {
    child.wait_until(Some(Instant::BOOT)).is_ok()
}

/// Takes as much as it can get of `len` bytes, with no fault that could fail.
fn populated(len: usize) -> Result<Mapping> {
    Mapping::new(&Fd::from_raw(NO_FD), 0, len, READ_WRITE | MAP_POPULATE)
}

/// One process would meet its own limit first.
fn take_all_memory(uid: u32) -> Vec<Child> {
    Vec::from([total() / 2, total()].map(|len| hog(uid, || populated(len))))
}

/// Ends them all, and checks that the kernel had ended one for another process's sake.
#[track_caller]
fn assert_one_gave_way(hogs: Vec<Child>) {
    let end = |hog: Child| hog.kill().and_then(|()| hog.wait()).unwrap();
    let fates: Vec<_> = hogs.into_iter().map(end).collect();
    assert!(fates.contains(&ExitStatus::OutOfMemory), "{fates:?}");
}

fn work(bytes: usize) {
    let memory = Mapping::anonymous(bytes).unwrap();
    fill(&memory);
    thread::spawn(|| fs::metadata("/").unwrap()).unwrap().join();
}

/// Has a process of user `uid` work with `bytes` of memory, once `crowd_out` has made its hogs.
#[track_caller]
fn survives(uid: u32, bytes: usize, crowd_out: impl FnOnce() -> Vec<Child>) {
    let page = shared_page();
    word(&page, 0).store(0, SeqCst);
    let bystander = fork(|| {
        become_uid(uid);
        eventually(|| word(&page, 0).load(SeqCst) == 1);
        work(bytes);
    });
    let hogs = crowd_out();
    word(&page, 0).store(1, SeqCst);
    join(bystander);
    assert_one_gave_way(hogs);
}

fn the_hog_ends_and_not_who_faults_next(_: &[&str]) {
    for (hogs, bystander) in [(0, 0), (0, OTHER), (HOG, 0), (HOG, HOG), (HOG, OTHER)] {
        survives(bystander, total() / 6, || take_all_memory(hogs));
    }
}

/// The memory's creator has ended, and its holder has no page of it mapped.
fn shared_memory_counts_against_its_holder(_: &[&str]) {
    let hoard = || {
        let memory = Capability::create_memory(total() as u64 * 2 / 3).unwrap();
        join(fork(|| fill(&memory.map(READ_WRITE).unwrap())));
        memory
    };
    survives(0, total() * 2 / 5, || Vec::from([hog(0, hoard)]));
}

fn a_crowd_of_small_processes_is_a_hog(_: &[&str]) {
    let crowd = || {
        (0..20)
            .map(|_| hog(HOG, || populated(total() / 32)))
            .collect()
    };
    survives(OTHER, total() / 4, crowd);
}

fn service() -> Option<process::ProcessInfo> {
    process::list().find(|info| info.name.as_bytes() == b"service")
}

fn take_all_threads() {
    let refusal = loop {
        if let Err(error) = thread::spawn(|| thread::sleep(Duration::MAX)) {
            break error.errno;
        }
    };
    assert_eq!(refusal, EAGAIN);
}

fn the_service_grows_and_restarts_among_hogs(_: &[&str]) {
    let hogs = take_all_memory(0);
    let before = service().unwrap();
    for index in 0..10_000 {
        fs::write(format!("{index:0200}"), b"").unwrap();
    }
    let after = service().unwrap();
    assert!(after.pid == before.pid && after.memory > before.memory);
    assert_one_gave_way(hogs);

    let system = Capability::from(env::descriptor(runtime::abi::boot::SYSTEM).unwrap());
    let hogs = take_all_memory(0);
    let sleepers = hog(0, take_all_threads);
    kill(Child::open(&system, after.pid).unwrap());
    assert!(fs::exists(format!("{:0200}", 9_999)).unwrap());
    assert_ne!(service().unwrap().pid, after.pid);
    hogs.into_iter()
        .chain([sleepers])
        .for_each(|hog| hog.kill().unwrap());
}

fn one_user_leaves_threads_mappings_and_descriptors(_: &[&str]) {
    fn exhaust<T>(mut take: impl FnMut() -> Result<T>) {
        let refusal =
            core::iter::repeat_with(|| take().map(core::mem::forget)).find_map(Result::err);
        assert_eq!(refusal.unwrap().errno, ENOMEM);
    }
    let free = || system::info().free_memory as usize;
    let (before, memory) = (free(), Capability::create_memory(1).unwrap());
    let hogs = [
        hog(HOG, take_all_threads),
        hog(HOG, || exhaust(|| memory.map(MapFlags::PROT_READ))),
        hog(HOG, || exhaust(|| Capability::create_memory(1))),
    ];
    join(fork(|| {
        become_uid(OTHER);
        let files = [(); 500].map(|()| fs::File::open("/").unwrap());
        let mappings = [(); 500].map(|()| memory.map(READ_WRITE).unwrap());
        join(fork(|| work(PAGE_SIZE)));
        drop((files, mappings));
    }));
    hogs.into_iter().for_each(kill);
    println!("the kernel keeps {} of {} bytes", before - free(), total());
    assert!(before - free() < total() / 4);
}
