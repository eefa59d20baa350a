//! What one client may hold, and that all of it comes back when the client dies.

use alloc::format;
use alloc::vec::Vec;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use nova_client::{self as fs, Counters, File, LockKind};
use nova_protocol::{MAX_HANDLES, MAX_LOCKS, MAX_MAPPINGS, MAX_WAITING};
use runtime::error::{EMFILE, ENFILE, ENOLCK, ENOMEM};
use runtime::process::{Child, ExitStatus};
use runtime::{println, system, thread};

use super::{
    PAGE, Turn, become_user, errno, eventually, file_with, free_blocks, open_to_change, pattern,
    succeeds,
};
use crate::harness;

suite! {
    tests: [all_that_a_killed_client_held_is_released],
    two_cpu_tests: [
        handles_run_out_for_one_client_alone,
        mappings_run_out_for_one_client_alone,
        locks_run_out_for_one_client_alone,
        only_so_many_requests_of_a_client_wait,
    ],
    steps: [use_a_file, hold_everything, share_out, take_a_share, fill_the_tables],
}

fn use_a_file(_: &[&str]) {
    let file = file_with("other", b"works");
    file.map_shared(0, PAGE).unwrap().write(0, b"W");
    file.flock(LockKind::Exclusive, true).unwrap();
}

fn another_client_works() {
    succeeds(harness::spawn("files::limits::use_a_file", &[]));
}

fn handles_run_out_for_one_client_alone() {
    fs::write("f", "kept").unwrap();
    let mut open: Vec<_> = (0..MAX_HANDLES).map(|_| File::open("f").unwrap()).collect();
    assert_eq!(errno(File::create("f")), EMFILE);
    assert_eq!(errno(File::create("new")), EMFILE);
    assert_eq!(
        (fs::metadata("f").unwrap().size, fs::exists("new")),
        (4, Ok(false))
    );
    another_client_works();
    open.pop();
    File::open("f").unwrap();
}

fn mappings_run_out_for_one_client_alone() {
    let file = file_with("f", b"x");
    let map = || file.map_read_only(0, PAGE);
    let mut mappings: Vec<_> = (0..MAX_MAPPINGS).map(|_| map().unwrap()).collect();
    assert_eq!(errno(map()), ENOMEM);
    another_client_works();
    mappings.pop();
    map().unwrap();
}

fn locks_run_out_for_one_client_alone() {
    let files: Vec<_> = (0..128)
        .map(|index| file_with(&format!("{index}"), b""))
        .collect();
    let lock = |index: u64, kind| {
        files[index as usize % 128].lock_range(None, kind, index..index + 1, false)
    };
    let most = u64::from(MAX_LOCKS);
    (0..most).for_each(|index| lock(index, LockKind::Shared).unwrap());
    assert_eq!(errno(lock(most, LockKind::Shared)), ENOLCK);
    another_client_works();
    lock(0, LockKind::Unlocked).unwrap();
    lock(most, LockKind::Shared).unwrap();
}

fn only_so_many_requests_of_a_client_wait() {
    let (holder, waiter) = (file_with("f", b""), open_to_change("f"));
    holder.flock(LockKind::Exclusive, false).unwrap();
    let wait = || waiter.flock(LockKind::Shared, true);
    thread::scope(|scope| {
        (0..MAX_WAITING).for_each(|_| scope.spawn(|| wait().unwrap()).unwrap());
        eventually(|| fs::counters().unwrap().waiting == MAX_WAITING.into());
        assert_eq!(errno(wait()), ENOLCK);
        another_client_works();
        drop(holder);
    });
}

/// Calls `take` until it fails, which must be with `expected`, and keeps what it gave.
fn until_refused<T>(expected: i32, mut take: impl FnMut(u64) -> fs::Result<T>) {
    let refusal = (0..).find_map(|index| take(index).map(core::mem::forget).err());
    assert_eq!(refusal.unwrap().errno(), expected);
}

/// Takes all of `table` that it can as user `uid`, and keeps it until it is killed.
fn take_a_share(arguments: &[&str]) {
    let (table, uid) = (arguments[0], arguments[1].parse().unwrap());
    let turn = Turn::open();
    become_user(uid, &[]);
    let file = &open_to_change("f");
    let refusals = AtomicU64::new(0);
    thread::scope(|scope| {
        match table {
            "handles" => until_refused(ENFILE, |_| {
                File::options().write(true).temporary(true).open(".")
            }),
            "mappings" => until_refused(ENOMEM, |_| file.map_read_only(0, PAGE)),
            "locks" => until_refused(ENOLCK, |index| {
                file.lock_range(None, LockKind::Shared, 2 * index..2 * index + 1, false)
            }),
            _ => {
                while refusals.load(Relaxed) == 0 {
                    let before = held(table);
                    let wait = || {
                        assert_eq!(errno(file.flock(LockKind::Shared, true)), ENOLCK);
                        refusals.fetch_add(1, Relaxed);
                    };
                    if scope.spawn(wait).is_err() {
                        // The machine has no more threads for users.
                        break;
                    }
                    eventually(|| held(table) + refusals.load(Relaxed) > before);
                }
            }
        }
        turn.pass();
        turn.wait_for(u64::MAX);
    });
}

fn held(table: &str) -> u64 {
    let counters = fs::counters().unwrap();
    match table {
        "handles" => counters.handles,
        "mappings" => counters.mappings,
        "locks" => counters.locks,
        _ => counters.waiting,
    }
}

/// Prints how much of a table is in use after each of some users has taken all that it can.
fn share_out(arguments: &[&str]) {
    let (table, turn, file) = (arguments[0], Turn::open(), file_with("f", b"x"));
    for path in ["f", "."] {
        fs::set_permissions(path, 0o777).unwrap();
    }
    file.flock(LockKind::Exclusive, false).unwrap();
    let (before, mut takers) = (held(table), Vec::<Child>::new());
    for &uid in &arguments[1..] {
        takers.push(harness::spawn("files::limits::take_a_share", &[table, uid]));
        turn.wait_for(takers.len() as u64);
        println!("{}", held(table) - before);
    }
    another_client_works();
    takers.iter().for_each(|taker| taker.kill().unwrap());
    eventually(|| held(table) == before);
}

/// Prints the RAM that full tables of handles and locks take, in the kernel too, and all RAM.
fn fill_the_tables(_: &[&str]) {
    let (file, before) = (file_with("f", b"x"), system::info());
    let mut owners = Vec::new();
    until_refused(ENFILE, |_| File::open("f").map(|owner| owners.push(owner)));
    until_refused(ENOLCK, |index| {
        let owner = &owners[index as usize % owners.len()];
        file.lock_range(
            Some(owner),
            LockKind::Shared,
            2 * index..2 * index + 1,
            false,
        )
    });
    let taken = before.free_memory - system::info().free_memory;
    println!("{taken} {}", before.total_memory);
    let counts = ["handles", "locks"].map(held);
    super::restart::kill_service();
    assert_eq!(["handles", "locks"].map(held), counts);
    assert_eq!(errno(File::open("f")), ENFILE);
}

fn all_that_a_killed_client_held_is_released() {
    let held = || {
        let Counters {
            handles,
            mappings,
            locks,
            waiting,
            ..
        } = fs::counters().unwrap();
        [handles, mappings, locks, waiting]
    };
    let (turn, contested) = (Turn::open(), file_with("contested", b""));
    contested.flock(LockKind::Exclusive, false).unwrap();
    let before = held();
    let child = harness::spawn("files::limits::hold_everything", &[]);
    turn.wait_for(1);
    eventually(|| held()[3] == 1);
    assert!(held().iter().zip(before).all(|(&now, before)| now > before));
    let free = free_blocks();
    child.kill().unwrap();
    assert_eq!(child.wait(), Ok(ExitStatus::Killed));
    eventually(|| held() == before && free_blocks() >= free + 1000);
}

fn hold_everything(_: &[&str]) {
    let hold = |_| {
        let file = file_with("nameless", &pattern(1, 10 * PAGE));
        fs::remove_file("nameless").unwrap();
        file.flock(LockKind::Exclusive, false).unwrap();
        let mapping = file.map_shared(0, 10 * PAGE).unwrap();
        mapping.write(0, b"x");
        (file, mapping)
    };
    let _held: Vec<_> = (0..100).map(hold).collect();
    Turn::open().pass();
    let outcome = open_to_change("contested").flock(LockKind::Exclusive, true);
    panic!("the wait ended: {outcome:?}");
}
