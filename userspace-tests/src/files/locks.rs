//! Advisory locks.

use alloc::vec::Vec;
use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicUsize};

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
        the_lowest_lock_of_the_oldest_owner_is_named,
        a_separate_owner_holds_locks_through_any_handle,
        waiters_hold_no_worker,
        an_interrupted_wait_takes_no_lock,
        a_deadlock_is_refused,
        a_deadlock_that_an_unlock_closes_is_refused,
        seeded_waits_all_end,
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
    const OWNERS: usize = 6;
    const BYTES: usize = 400;
    file_with("f", b"");
    let files = [(); OWNERS].map(|()| open_to_change("f"));
    let (mut model, mut random) = ([[Unlocked; BYTES]; OWNERS], fastrand::Rng::with_seed(1));
    // Those that hold any, in the order in which they came to.
    let mut holders: Vec<usize> = Vec::new();
    for step in 0..3000 {
        let (who, start) = (random.usize(..OWNERS), random.usize(..BYTES));
        let longest = if random.usize(..10) == 0 { BYTES } else { 6 };
        let (kind, start, end) = match random.usize(..100) {
            0 => (Unlocked, 0, BYTES),
            choice => (
                [Shared, Shared, Exclusive, Unlocked][choice % 4],
                start,
                random.usize(start + 1..=BYTES.min(start + longest)),
            ),
        };
        let excludes = |held| {
            matches!(
                (held, kind),
                (Exclusive, Shared | Exclusive) | (Shared, Exclusive)
            )
        };
        let mut others = holders.iter().filter(|&&other| other != who);
        let expected = others.find_map(|&other| {
            let held = &model[other];
            let byte = (start..end).find(|&byte| excludes(held[byte]))?;
            let differs = |&next: &usize| held[next] != held[byte];
            let first = (0..byte).rfind(differs).map_or(0, |before| before + 1);
            let end = (byte..BYTES).find(differs).unwrap_or(BYTES);
            Some((held[byte], first as u64..end as u64))
        });
        let bytes = start as u64..end as u64;
        if kind != Unlocked {
            let named = in_the_way(&files[who], kind, bytes.clone());
            assert_eq!(named, expected, "step {step}");
        }
        let outcome = files[who].lock_range(None, kind, bytes, false);
        assert_eq!(
            outcome.as_ref().err().map(|error| error.errno()),
            expected.map(|_| EAGAIN),
            "step {step}"
        );
        if outcome.is_ok() {
            model[who][start..end].fill(kind);
            holders.extend((!holders.contains(&who)).then_some(who));
            holders.retain(|&holder| model[holder] != [Unlocked; BYTES]);
        }
    }
}

fn the_lowest_lock_of_the_oldest_owner_is_named() {
    let ((older, newer), asker) = (two_handles(), open_to_change("f"));
    for (file, byte) in [(&older, 50), (&newer, 10), (&older, 30)] {
        file.lock_range(None, Exclusive, byte..byte + 1, false)
            .unwrap();
    }
    assert_eq!(in_the_way(&asker, Shared, 0..99), Some((Exclusive, 30..31)));
    assert_eq!(
        in_the_way(&newer, Unlocked, 0..99),
        Some((Exclusive, 10..11))
    );
    asker.lock_range(Some(&older), Shared, 0..1, false).unwrap();
    let is_separate = |bytes| {
        let held = asker.conflicting_lock(None, Exclusive, bytes).unwrap();
        held.unwrap().has_separate_owner
    };
    assert_eq!([0..1, 10..11].map(is_separate), [true, false]);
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

fn a_deadlock_that_an_unlock_closes_is_refused() {
    let (file, owners) = (file_with("f", b""), [(); 3].map(|()| new_owner()));
    let lock = |who: usize, kind, bytes| file.lock_range(Some(&owners[who]), kind, bytes, true);
    for who in 0..3 {
        lock(who, Exclusive, who as u64..who as u64 + 1).unwrap();
    }
    thread::scope(|scope| {
        scope.spawn(|| lock(1, Exclusive, 2..3).unwrap()).unwrap();
        until_waiting(1);
        let give_way = || {
            assert_eq!(errno(lock(2, Exclusive, 0..2)), EDEADLK);
            lock(2, Unlocked, 2..3).unwrap();
        };
        scope.spawn(give_way).unwrap();
        until_waiting(2);
        lock(0, Unlocked, 0..1).unwrap();
        assert!(fs::counters().unwrap().waiting < 2, "both still wait");
    });
}

/// After each call, whoever waits has a lock in its way, and someone does not wait.
fn seeded_waits_all_end() {
    const OWNERS: usize = 5;
    let (file, owners) = (&file_with("f", b""), &[(); OWNERS].map(|()| new_owner()));
    let (is_busy, deadlocks) = (
        &[(); OWNERS].map(|()| AtomicBool::new(false)),
        &AtomicUsize::new(0),
    );
    let busy = |wanted| (0..OWNERS).filter(move |&who| is_busy[who].load(Relaxed) == wanted);
    let (mut asked, mut random) = ([(Unlocked, 0, 0); OWNERS], fastrand::Rng::with_seed(1));
    let mut waits = 0;
    thread::scope(|scope| {
        for step in (0..).take_while(|&step| step < 300 || busy(true).count() > 0) {
            let idle: Vec<_> = busy(false).collect();
            let who = *random.choice(&idle).expect("a deadlock was missed");
            let (kind, start, end) = match (random.usize(..6), random.u64(..6)) {
                (choice, _) if choice == 5 || step >= 300 => (Unlocked, 0, u64::MAX),
                (choice, start) => {
                    let kind = [Shared, Exclusive, Unlocked][choice % 3];
                    (kind, start, start + random.u64(1..4))
                }
            };
            asked[who] = (kind, start, end);
            is_busy[who].store(true, Relaxed);
            let ask = move || {
                if let Err(error) = file.lock_range(Some(&owners[who]), kind, start..end, true) {
                    assert_eq!(error.errno(), EDEADLK);
                    deadlocks.fetch_add(1, Relaxed);
                }
                is_busy[who].store(false, Relaxed);
            };
            scope.spawn(ask).unwrap();
            eventually(|| {
                let count = busy(true).count() as u64;
                count == fs::counters().unwrap().waiting && count == busy(true).count() as u64
            });
            for who in busy(true) {
                let (kind, start, end) = asked[who];
                let held = file.conflicting_lock(Some(&owners[who]), kind, start..end);
                assert!(held.unwrap().is_some(), "step {step}: a wait was not ended");
                waits += 1;
            }
        }
    });
    assert!(waits > 100 && deadlocks.load(Relaxed) > 0);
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
