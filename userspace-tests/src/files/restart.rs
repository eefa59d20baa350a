//! The service dies, and its clients do not notice.

use alloc::format;
use alloc::vec::Vec;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

use nova_client::{self as fs, File, LockKind, SeekFrom};
use runtime::abi::boot::SYSTEM;
use runtime::capability::Capability;
use runtime::error::{EAGAIN, EBUSY, EIO, ENOENT};
use runtime::flag::{O_CREAT, O_DIRECTORY, O_EXCL, O_RDONLY};
use runtime::process::{self, Child};
use runtime::time::Duration;
use runtime::{env, println, thread};

use super::{
    PAGE, Snapshot, Turn, contents, errno, eventually, file_with, free_blocks, map_whole,
    open_to_change, pattern, succeeds, word_in,
};
use crate::harness;

suite! {
    tests: [all_that_a_client_holds_stays_valid],
    steps: [load, client, crash_on_a_request],
}

/// Kills the service, and returns when it is dead.
pub(super) fn kill_service() {
    let system = Capability::from(env::descriptor(SYSTEM).unwrap());
    fs::usage().unwrap();
    let found =
        process::list().find(|found| found.parent == 1 && found.name.as_bytes() == b"service");
    let service = Child::open(&system, found.unwrap().pid).unwrap();
    service.kill().unwrap();
    service.wait().unwrap();
}

fn restarts() -> u64 {
    fs::counters().unwrap().restarts
}

fn all_that_a_client_holds_stays_valid() {
    let bytes = pattern(1, 100 * PAGE);
    let (nameless, locked) = (
        file_with("nameless", &bytes),
        file_with("f", &[0; 2 * PAGE]),
    );
    fs::remove_file("nameless").unwrap();
    nameless.seek(SeekFrom::Start(10)).unwrap();
    locked.flock(LockKind::Exclusive, false).unwrap();
    let snapshot = Snapshot::take("held");
    let then = File::open(snapshot.path("f"))
        .unwrap()
        .map_read_only(0, PAGE)
        .unwrap();
    let (shared, private) = (map_whole("f"), locked.map_private(0, 2 * PAGE).unwrap());
    shared.word(0).store(1, Relaxed);
    private.word(PAGE).store(2, Relaxed);
    let waiter = thread::spawn(|| open_to_change("f").flock(LockKind::Shared, true)).unwrap();
    eventually(|| fs::counters().unwrap().waiting == 1);
    let before = fs::counters().unwrap();

    kill_service();
    eventually(|| fs::counters().unwrap().waiting == 1);
    let after = fs::counters().unwrap();
    assert_eq!(after.restarts, before.restarts + 1);
    assert_eq!(
        (after.handles, after.mappings, after.locks),
        (before.handles, before.mappings, before.locks)
    );
    fs::write("new", pattern(2, 200 * PAGE)).unwrap();
    let mut rest = Vec::new();
    nameless.read_to_end(&mut rest).unwrap();
    assert!(rest == bytes[10..]);
    assert_eq!(shared.word(0).fetch_add(1, Relaxed), 1);
    assert_eq!(
        [word_in(&locked, 0), private.word(PAGE).load(Relaxed)],
        [2, 2]
    );
    assert_eq!(contents(&then), [0; PAGE]);
    assert_eq!(
        errno(open_to_change("f").flock(LockKind::Shared, false)),
        EAGAIN
    );
    locked.flock(LockKind::Unlocked, false).unwrap();
    waiter.join().unwrap();
    drop((then, snapshot));
    let free = free_blocks();
    drop(nameless);
    eventually(|| free_blocks() >= free + 100);
}

const CLIENTS: u64 = 3;

/// Runs clients and snapshots while the service dies. With `seeded`, the `sabotage` build picks
/// the moments; with `timed`, this process kills it at whatever instruction it has reached.
fn load(arguments: &[&str]) {
    let &[how, seed, count, ref moments @ ..] = arguments else {
        panic!("usage: seeded|timed SEED COUNT [MOMENTS]");
    };
    let (stop, counter) = (Turn::open(), file_with("counter", &[0; 8]));
    let (log, before) = (File::create("log").unwrap(), fs::counters().unwrap());
    let clients: Vec<_> = (0..CLIENTS)
        .map(|id| harness::spawn("files::restart::client", &[&format!("{id}")]))
        .collect();
    let done = AtomicBool::new(false);
    thread::scope(|scope| {
        scope.spawn(|| keep_taking_snapshots(&done)).unwrap();
        if how == "seeded" {
            assert_eq!(
                errno(File::open(format!(
                    "sabotage kill {seed} {count} {}",
                    moments[0]
                ))),
                ENOENT
            );
            eventually(|| errno(File::open("sabotage done")) != EBUSY);
        } else {
            let mut random = fastrand::Rng::with_seed(seed.parse().unwrap());
            for _ in 0..count.parse().unwrap() {
                kill_service();
                fs::usage().unwrap();
                thread::sleep(Duration::from_micros(random.u64(..10_000)));
            }
        }
        done.store(true, Relaxed);
    });
    stop.pass();
    clients.into_iter().for_each(succeeds);

    let mut rounds = [0; CLIENTS as usize];
    for record in fs::read("log").unwrap().chunks(RECORD) {
        let id = record[0];
        assert!(
            record == numbered(id.into(), rounds[usize::from(id)]),
            "a record is missing or doubled"
        );
        rounds[usize::from(id)] += 1;
    }
    for (id, rounds) in rounds.iter().enumerate() {
        assert_eq!(
            word_in(&File::open(format!("mapped-{id}")).unwrap(), 0),
            *rounds
        );
    }
    assert_eq!(word_in(&counter, 0), rounds.iter().sum());
    let after = fs::counters().unwrap();
    assert_eq!(
        (after.handles, after.mappings, after.locks),
        (before.handles, before.mappings, 0)
    );
    println!(
        "{} restarts, {} records",
        after.restarts,
        log.metadata().unwrap().size / RECORD as u64
    );
}

fn keep_taking_snapshots(done: &AtomicBool) {
    let snapshots = File::open("/.snapshots").unwrap();
    while !done.load(Relaxed) {
        let by_call = Snapshot::take("by-call");
        let flags = O_CREAT | O_DIRECTORY | O_EXCL | O_RDONLY;
        let by_open = File::from(snapshots.fd().open_at(b"by-open", flags).unwrap());
        assert_eq!(fs::metadata(by_open.at("counter")).unwrap().size, 8);
        fs::remove_dir(snapshots.at("by-open")).unwrap();
        let then = by_call.read("counter");
        thread::sleep(Duration::from_millis(2));
        assert_eq!(by_call.read("counter"), then);
    }
}

const RECORD: usize = 100;

fn numbered(id: u64, round: u64) -> Vec<u8> {
    let mut record = pattern(round, RECORD);
    record[0] = id as u8;
    record
}

/// Each call here would fail, or leave a trace, if it were lost or took effect twice.
fn client(arguments: &[&str]) {
    let (id, stop): (u64, _) = (arguments[0].parse().unwrap(), Turn::open());
    let name = |what: &str| format!("{what}-{id}");
    let (log, counter) = (
        File::options().append(true).open("log").unwrap(),
        open_to_change("counter"),
    );
    let mapped = file_with(&name("mapped"), &[0; 2 * PAGE]);
    let mapping = mapped.map_shared(0, 2 * PAGE).unwrap();
    let nameless = File::options()
        .read(true)
        .write(true)
        .temporary(true)
        .open(".")
        .unwrap();
    fs::write(name("token-0"), "").unwrap();
    for round in (0..).take_while(|_| stop.now() == 0) {
        let record = numbered(id, round);
        log.write_all(&record).unwrap();
        fs::rename_no_replace(
            name(&format!("token-{round}")),
            name(&format!("token-{}", round + 1)),
        )
        .unwrap();
        for at in [0, PAGE] {
            assert_eq!(mapping.word(at).fetch_add(1, Relaxed), round);
        }
        assert_eq!(
            mapped.map_read_only(0, PAGE).unwrap().word(0).load(Relaxed),
            round + 1
        );

        let mut read = [0; RECORD];
        nameless.write_all(&record).unwrap();
        assert_eq!(
            nameless.seek(SeekFrom::Current(-(RECORD as i64))),
            Ok(round * RECORD as u64)
        );
        assert_eq!(nameless.read(&mut read), Ok(RECORD));
        assert_eq!(read[..], record);

        File::create_new(name("new"))
            .unwrap()
            .write_all(&record)
            .unwrap();
        fs::hard_link(name("new"), name("link")).unwrap();
        fs::remove_file(name("new")).unwrap();
        assert_eq!(fs::read(name("link")).unwrap(), record);
        let other = file_with(&name("other"), b"other");
        fs::exchange(name("link"), name("other")).unwrap();
        other.set_len(2).unwrap();
        assert_eq!(fs::read(name("link")).unwrap(), b"ot");
        fs::remove_file(name("link")).unwrap();
        fs::remove_file(name("other")).unwrap();

        let lock = |kind, bytes| mapped.lock_range(None, kind, bytes, false).unwrap();
        lock(LockKind::Exclusive, 0..30);
        lock(LockKind::Shared, 10..20);
        lock(LockKind::Unlocked, 5..15);
        let held = [0, 5, 15, 20].map(|from| {
            let held =
                mapped.conflicting_lock(Some(&nameless), LockKind::Exclusive, from..from + 5);
            held.unwrap().map(|held| (held.kind, held.start..held.end))
        });
        let expected = [
            Some((LockKind::Exclusive, 0..5)),
            None,
            Some((LockKind::Shared, 15..20)),
            Some((LockKind::Exclusive, 20..30)),
        ];
        assert_eq!(held, expected);

        counter.flock(LockKind::Exclusive, true).unwrap();
        counter
            .write_all_at(&(word_in(&counter, 0) + 1).to_ne_bytes(), 0)
            .unwrap();
        counter.flock(LockKind::Unlocked, false).unwrap();
    }
}

/// Needs the `sabotage` build.
fn crash_on_a_request(_: &[&str]) {
    let (stop, _counter, _log) = (
        Turn::open(),
        file_with("counter", &[0; 8]),
        File::create("log"),
    );
    let bystanders = ["0", "1"].map(|id| harness::spawn("files::restart::client", &[id]));
    assert_eq!(
        (errno(File::open("sabotage panic once")), restarts()),
        (ENOENT, 1)
    );
    for round in 1..=5 {
        assert_eq!(
            (errno(File::open("sabotage panic")), restarts()),
            (EIO, 1 + 2 * round)
        );
    }
    stop.pass();
    bystanders.into_iter().for_each(succeeds);
}
