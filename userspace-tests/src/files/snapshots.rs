//! Snapshots, and the copy-on-write faults that follow one.

use alloc::string::ToString;
use alloc::vec::Vec;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

use nova_client::{self as fs, File, Mapping};
use runtime::abi::number::{SYS_READ2, SYS_WRITE2};
use runtime::error::{EBUSY, EEXIST, ENOENT, ENOSPC, EPERM, EROFS, ESTALE};
use runtime::memory::PageState;
use runtime::{println, raw, thread};

use super::{
    HUGE, PAGE, Snapshot, Turn, become_user, contents, errno, eventually, file_with, free_blocks,
    map_whole, pattern, refusal, succeeds,
};
use crate::harness;

suite! {
    tests: [
        a_snapshot_is_a_read_only_directory,
        a_store_after_a_snapshot_copies_one_page,
        a_mapping_of_the_same_file_serves_as_a_buffer,
        a_mapping_serves_as_a_buffer_during_snapshots,
    ],
    steps: [watch_a_page, roll_back, refuse_rollbacks, fill_the_device, store_to_every_page],
}

fn a_snapshot_is_a_read_only_directory() {
    let old = pattern(1, 100 * PAGE);
    fs::write("f", &old).unwrap();
    fs::create_dir("/.snapshots/made").unwrap();
    let snapshot = Snapshot {
        name: "made".into(),
    };
    fs::write("f", "new").unwrap();
    fs::write("later", "").unwrap();
    assert!(snapshot.read("f") == old);
    assert_eq!(errno(fs::read(snapshot.path("later"))), ENOENT);
    assert_eq!(errno(fs::remove_file(snapshot.path("f"))), EROFS);
    assert_eq!(errno(fs::create_snapshot("made")), EEXIST);
    let is_listed = |path, name: &[u8]| {
        fs::read_dir(path)
            .unwrap()
            .any(|entry| entry.unwrap().name == name)
    };
    assert!(is_listed("/.snapshots", b"made") && !is_listed("/", b".snapshots"));
    let listed = fs::snapshots().unwrap().pop().unwrap();
    assert_eq!(listed.name, b"made");
    assert!(listed.exclusive_bytes >= old.len() as u64);

    let (open, free) = (File::open(snapshot.path("f")).unwrap(), free_blocks());
    fs::remove_dir("/.snapshots/made").unwrap();
    core::mem::forget(snapshot);
    assert_eq!(errno(open.read(&mut [0])), ESTALE);
    eventually(|| free_blocks() >= free + 100);
}

/// In the middle of the first huge page.
const TARGET: usize = 100 * PAGE;

fn a_store_after_a_snapshot_copies_one_page() {
    let (turn, old) = (Turn::open(), pattern(1, 2 * HUGE));
    let (file, mapping) = (file_with("f", &old), map_whole("f"));
    mapping.write(0, &old);
    assert_eq!(mapping.page_state(TARGET), PageState::all());
    let watcher = harness::spawn("files::snapshots::watch_a_page", &[]);
    turn.wait_for(1);
    let places = || -> Vec<u64> {
        (0..old.len() as u64)
            .step_by(PAGE)
            .map(|at| fs::locate(&file, at).unwrap())
            .collect()
    };
    let (snapshot, before) = (Snapshot::take("before"), places());

    mapping.word(TARGET).store(7, Relaxed);
    succeeds(watcher);
    let after = places();
    let moved: Vec<_> = (0..after.len())
        .filter(|&page| after[page] != before[page])
        .collect();
    assert_eq!(moved, [TARGET / PAGE]);
    let mut new = old.clone();
    new[TARGET..][..8].copy_from_slice(&7u64.to_ne_bytes());
    assert!(contents(&mapping) == new && fs::read("f").unwrap() == new);
    assert!(snapshot.read("f") == old);
    assert_eq!(
        mapping.page_state(HUGE),
        PageState::PRESENT | PageState::HUGE
    );
}

fn watch_a_page(_: &[&str]) {
    let mapping = File::open("f").unwrap().map_read_only(0, 2 * HUGE).unwrap();
    contents(&mapping);
    Turn::open().pass();
    eventually(|| mapping.word(TARGET).load(Relaxed) == 7);
}

/// Reads or writes `file` with part of `mapping` as the buffer, which nothing here touches.
fn transfer(call: usize, file: &File, offset: usize, mapping: &Mapping, at: usize, length: usize) {
    assert!(at + length <= mapping.len());
    let arguments = [
        file.fd().raw(),
        mapping.as_ptr() as usize + at,
        length,
        offset,
        usize::MAX,
    ];
    // SAFETY: the buffer is inside the mapping, to which there are no references.
    assert_eq!(unsafe { raw::syscall(call, arguments) }, Ok(length));
}

const HALF: usize = 64 * PAGE;

/// Copies from one half of the file to the other, by a read and then by a write.
fn copy_within(
    file: &File,
    expected: &mut [u8],
    mapping: &Mapping,
    length: usize,
    between: impl Fn(),
) {
    transfer(SYS_READ2, file, 3, mapping, HALF + 100, length);
    expected.copy_within(3..3 + length, HALF + 100);
    between();
    transfer(SYS_WRITE2, file, 50, mapping, HALF + 7, length);
    expected.copy_within(HALF + 7..HALF + 7 + length, 50);
    // The buffer is the very bytes that are written.
    transfer(SYS_WRITE2, file, HALF, mapping, HALF, length);
}

fn a_mapping_of_the_same_file_serves_as_a_buffer() {
    for length in [10, 3 * PAGE, 40 * PAGE] {
        let mut expected = pattern(length as u64, 2 * HALF);
        let file = file_with("f", &expected);
        transfer(SYS_WRITE2, &file, 0, &map_whole("f"), HALF, length);
        expected.copy_within(HALF..HALF + length, 0);
        let mapping = map_whole("f");
        copy_within(&file, &mut expected, &mapping, length, || {});
        assert!(
            fs::read("f").unwrap() == expected,
            "untouched, {length} bytes"
        );

        let (snapshot, old) = (Snapshot::take("protects"), expected.clone());
        copy_within(&file, &mut expected, &mapping, length, || {
            drop(Snapshot::take("again"))
        });
        assert!(
            fs::read("f").unwrap() == expected,
            "write-protected, {length} bytes"
        );
        assert!(snapshot.read("f") == old);
    }
}

fn a_mapping_serves_as_a_buffer_during_snapshots() {
    let mut expected = pattern(1, 2 * HALF);
    let (file, done) = (file_with("f", &expected), AtomicBool::new(false));
    let mapping = map_whole("f");
    thread::scope(|scope| {
        let take_snapshots = || {
            for index in 0..50 {
                let snapshot = Snapshot::take(index);
                let first = snapshot.read("f");
                thread::yield_now();
                assert!(snapshot.read("f") == first, "a snapshot changed");
            }
            done.store(true, Relaxed);
        };
        scope.spawn(take_snapshots).unwrap();
        while !done.load(Relaxed) {
            for length in [10, 3 * PAGE, 40 * PAGE] {
                copy_within(&file, &mut expected, &mapping, length, thread::yield_now);
            }
            assert!(contents(&mapping) == expected);
        }
    });
}

/// A step, since it takes the whole file system back.
fn roll_back(_: &[&str]) {
    fs::create_dir("kept").unwrap();
    fs::write("kept/f", "old").unwrap();
    fs::create_snapshot("first").unwrap();
    fs::write("kept/f", "new").unwrap();
    fs::create_dir("lost").unwrap();
    fs::create_snapshot("second").unwrap();
    let [kept, lost] = ["kept", "lost"].map(|path| File::open(path).unwrap());

    assert!(
        fs::rollback("first", false)
            .unwrap_err()
            .to_string()
            .contains("later snapshots")
    );
    let mapping = map_whole("kept/f");
    assert_eq!(errno(fs::rollback("first", true)), EBUSY);
    drop(mapping);
    fs::rollback("first", true).unwrap();
    assert_eq!(fs::read(kept.at("f")).unwrap(), b"old");
    assert_eq!(fs::snapshots().unwrap().len(), 1);
    fs::create_dir("lost").unwrap();
    assert_eq!(errno(fs::write(lost.at("f"), "")), ESTALE);
}

/// A step, since it needs a clock that counts instructions: the scrub then outlasts the calls.
fn refuse_rollbacks(_: &[&str]) {
    let open_file = file_with("f", &pattern(1, 8000 * PAGE));
    for name in ["first", "second"] {
        fs::create_snapshot(name).unwrap();
    }
    fs::create_dir("d").unwrap();
    let removed = File::open("d").unwrap();
    fs::remove_dir("d").unwrap();
    let is_scrubbing = || fs::counters().unwrap().waiting == 1;
    let scrub = thread::spawn(fs::scrub).unwrap();
    eventually(is_scrubbing);
    // Stopping the workers begins with a wait for the scrub.
    let refused = |name, force, expected| {
        assert_eq!(errno(fs::rollback(name, force)), expected);
        assert_eq!(removed.metadata().unwrap().links, 0);
        assert!(is_scrubbing());
    };
    refused("second", false, EBUSY);
    drop(open_file);
    refused("first", false, EBUSY);
    refused("none", true, ENOENT);
    become_user(1000, &[]);
    refused("second", true, EPERM);
    scrub.join().unwrap();
}

/// A step, since it leaves no room for other tests.
fn fill_the_device(_: &[&str]) {
    let old = pattern(1, 200 * PAGE);
    file_with("f", &old);
    let bystander = map_whole("f");
    contents(&bystander);
    fs::create_snapshot("whole").unwrap();
    let filler = File::create("filler").unwrap();
    for length in [1 << 20, PAGE] {
        let bytes = pattern(2, length);
        assert_eq!(
            core::iter::repeat_with(|| filler.write_all(&bytes))
                .find_map(Result::err)
                .unwrap()
                .errno(),
            ENOSPC
        );
    }

    let victim = harness::spawn("files::snapshots::store_to_every_page", &[]);
    println!("{}", victim.wait().unwrap());
    assert_eq!(refusal(victim), ENOSPC);
    assert!(fs::read("/.snapshots/whole/f").unwrap() == old);
    assert!(contents(&bystander)[199 * PAGE..] == old[199 * PAGE..]);
    fs::delete_snapshot("whole").unwrap();
    fs::remove_file("filler").unwrap();
    drop(filler);
    succeeds(harness::spawn("files::snapshots::store_to_every_page", &[]));
}

fn store_to_every_page(_: &[&str]) {
    let mapping = map_whole("f");
    (0..mapping.len())
        .step_by(PAGE)
        .for_each(|at| mapping.write(at, b"new"));
}
