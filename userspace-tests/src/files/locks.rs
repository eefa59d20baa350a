//! Advisory locks.

use core::ops::Range;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

use nova_client::LockKind::{self, Exclusive, Shared, Unlocked};
use nova_client::{self as fs, File};
use runtime::error::{EAGAIN, EBADF, EDEADLK, EINTR, EINVAL};
use runtime::{process, thread};

use super::{errno, eventually, file_with, open_to_change, succeeds, word_in};
use crate::harness;

suite! {
    tests: [
        whole_file_locks_exclude_other_handles,
        ranges_split_and_merge,
        seeded_locks_agree_with_a_model,
        a_separate_owner_holds_locks_through_any_handle,
        waiters_hold_no_worker,
        an_interrupted_wait_takes_no_lock,
        a_deadlock_is_refused,
        a_lock_guards_a_counter_between_processes,
    ],
    steps: [count_under_lock],
}

fn two_handles() -> (File, File) {
    (file_with("f", &[0; 8]), open_to_change("f"))
}

fn new_owner() -> File {
    File::options().open("/").unwrap()
}

fn until_waiting(count: u64) {
    eventually(|| fs::counters().unwrap().waiting == count);
}

fn in_the_way(file: &File, kind: LockKind, bytes: Range<u64>) -> Option<(LockKind, Range<u64>)> {
    let held = file.conflicting_lock(None, kind, bytes).unwrap()?;
    assert_eq!(held.pid, process::id());
    Some((held.kind, held.start..held.end))
}

fn whole_file_locks_exclude_other_handles() {
    let (one, other) = two_handles();
    one.flock(Shared, false).unwrap();
    other.flock(Shared, false).unwrap();
    assert_eq!(errno(other.flock(Exclusive, false)), EAGAIN);
    one.flock(Exclusive, false).unwrap();
    assert_eq!(errno(other.flock(Shared, false)), EAGAIN);
    other
        .lock_range(None, Exclusive, 0..u64::MAX, false)
        .unwrap();
    let copy = one.fd().try_clone().unwrap();
    drop(one);
    assert_eq!(errno(other.flock(Shared, false)), EAGAIN);
    drop(copy);
    other.flock(Exclusive, false).unwrap();
}

fn ranges_split_and_merge() {
    let (one, other) = two_handles();
    let lock = |kind, bytes| one.lock_range(None, kind, bytes, false);
    lock(Exclusive, 0..100).unwrap();
    lock(Exclusive, 100..u64::MAX).unwrap();
    assert_eq!(
        in_the_way(&other, Shared, 5..6),
        Some((Exclusive, 0..u64::MAX))
    );
    lock(Shared, 10..20).unwrap();
    lock(Unlocked, 30..40).unwrap();
    assert_eq!(in_the_way(&other, Shared, 10..20), None);
    assert_eq!(
        in_the_way(&other, Exclusive, 10..20),
        Some((Shared, 10..20))
    );
    assert_eq!(
        in_the_way(&other, Shared, 10..40),
        Some((Exclusive, 20..30))
    );
    assert_eq!(in_the_way(&one, Exclusive, 0..100), None);
    assert_eq!(errno(lock(Shared, 5..5)), EINVAL);
    let reader = File::open("f").unwrap();
    assert_eq!(
        errno(reader.lock_range(None, Exclusive, 30..40, false)),
        EBADF
    );
}

fn seeded_locks_agree_with_a_model() {
    const BYTES: usize = 24;
    let files = [
        file_with("f", b""),
        open_to_change("f"),
        open_to_change("f"),
    ];
    let (mut model, mut random) = ([[Unlocked; BYTES]; 3], fastrand::Rng::with_seed(1));
    for step in 0..2000 {
        let (who, start) = (random.usize(..3), random.usize(..BYTES));
        let end = random.usize(start + 1..=BYTES.min(start + 8));
        let kind = [Shared, Exclusive, Unlocked, Unlocked][random.usize(..4)];
        let others = (0..3).filter(|&other| other != who);
        let blocked = others
            .flat_map(|other| &model[other][start..end])
            .any(|&held| {
                matches!(
                    (held, kind),
                    (Exclusive, Shared | Exclusive) | (Shared, Exclusive)
                )
            });
        let outcome = files[who].lock_range(None, kind, start as u64..end as u64, false);
        assert_eq!(
            outcome.err().map(|error| error.errno()),
            blocked.then_some(EAGAIN),
            "step {step}"
        );
        if !blocked {
            model[who][start..end].fill(kind);
        }
    }
}

fn a_separate_owner_holds_locks_through_any_handle() {
    let ((one, other), owner) = (two_handles(), new_owner());
    one.lock_range(Some(&owner), Exclusive, 0..10, false)
        .unwrap();
    other
        .lock_range(Some(&owner), Exclusive, 5..15, false)
        .unwrap();
    assert_eq!(
        other.conflicting_lock(Some(&owner), Shared, 0..15),
        Ok(None)
    );
    assert_eq!(in_the_way(&one, Shared, 0..1), Some((Exclusive, 0..15)));
    drop(owner);
    assert_eq!(in_the_way(&one, Shared, 0..15), None);
}

fn waiters_hold_no_worker() {
    let (holder, passed) = (file_with("f", b""), AtomicUsize::new(0));
    holder.flock(Exclusive, false).unwrap();
    thread::scope(|scope| {
        for _ in 0..10 {
            let wait = || {
                open_to_change("f").flock(Exclusive, true).unwrap();
                passed.fetch_add(1, Relaxed);
            };
            scope.spawn(wait).unwrap();
        }
        until_waiting(10);
        assert_eq!(passed.load(Relaxed), 0);
        holder.flock(Unlocked, false).unwrap();
    });
    assert_eq!(passed.into_inner(), 10);
}

fn an_interrupted_wait_takes_no_lock() {
    let ((holder, waiter), waiting_thread) = (two_handles(), thread::id());
    holder.flock(Exclusive, false).unwrap();
    let interrupter = thread::spawn(move || {
        until_waiting(1);
        thread::interrupt(waiting_thread).unwrap();
    });
    assert_eq!(errno(waiter.flock(Exclusive, true)), EINTR);
    interrupter.unwrap().join();
    drop(holder);
    open_to_change("f").flock(Exclusive, false).unwrap();
}

fn a_deadlock_is_refused() {
    let (file, owners) = (file_with("f", b""), [new_owner(), new_owner()]);
    let lock =
        |who: usize, kind, byte| file.lock_range(Some(&owners[who]), kind, byte..byte + 1, true);
    lock(0, Exclusive, 0).unwrap();
    lock(1, Exclusive, 1).unwrap();
    thread::scope(|scope| {
        scope.spawn(|| lock(0, Exclusive, 1).unwrap()).unwrap();
        until_waiting(1);
        assert_eq!(errno(lock(1, Exclusive, 0)), EDEADLK);
        lock(1, Unlocked, 1).unwrap();
    });
}

fn a_lock_guards_a_counter_between_processes() {
    let file = file_with("f", &[0; 8]);
    [(); 3]
        .map(|()| harness::spawn("files::locks::count_under_lock", &[]))
        .into_iter()
        .for_each(succeeds);
    assert_eq!(word_in(&file, 0), 600);
}

fn count_under_lock(_: &[&str]) {
    let (file, owner) = (open_to_change("f"), new_owner());
    for _ in 0..200 {
        file.lock_range(Some(&owner), Exclusive, 0..8, true)
            .unwrap();
        let count = word_in(&file, 0);
        thread::yield_now();
        file.write_all_at(&(count + 1).to_ne_bytes(), 0).unwrap();
        file.lock_range(Some(&owner), Unlocked, 0..8, false)
            .unwrap();
    }
}
