//! Steps that meet damaged media. They ask the runner for each machine check by printing a line.

use alloc::format;
use core::sync::atomic::Ordering::Relaxed;

use nova_client::{self as fs, Damage, File};
use runtime::error::{EIO, ENOENT};
use runtime::println;

use super::{PAGE, Turn, contents, errno, eventually, file_with, map_whole, pattern, refusal};
use crate::harness;

suite! {
    steps: [
        prepare,
        hit_data,
        hit_log,
        hear_of_a_page,
        hit_mapped_pages,
        keep_storing,
        scrub_beside_a_writer,
        stray_store,
    ],
}

fn original() -> alloc::vec::Vec<u8> {
    pattern(1, 4 * PAGE)
}

fn place(path: &str, offset: usize) -> u64 {
    fs::locate(path, offset as u64).unwrap()
}

/// Destroys the line at `offset` in the image, and waits until the service has dealt with that.
fn machine_check(offset: u64) {
    let before = fs::counters().unwrap().machine_checks;
    println!("break {offset}");
    eventually(|| fs::counters().unwrap().machine_checks > before);
}

/// Makes the file `f`, and prints its inode number and where each page is.
fn prepare(_: &[&str]) {
    println!("{}", file_with("f", &original()).metadata().unwrap().ino);
    (0..4).for_each(|page| println!("{}", place("f", page * PAGE)));
}

fn hit_data(_: &[&str]) {
    machine_check(place("f", PAGE + 700));
    let counters = fs::counters().unwrap();
    assert_eq!(
        (
            counters.data_repaired,
            counters.data_lost,
            counters.bad_blocks
        ),
        (1, 0, 1)
    );
    assert!(fs::read("f").unwrap() == original());
}

/// Prints where a page is, for the host to report all of it.
fn hear_of_a_page(_: &[&str]) {
    println!("{}", place("f", PAGE));
    eventually(|| fs::counters().unwrap().machine_checks > 0);
    fs::scrub().unwrap();
    let counters = fs::counters().unwrap();
    assert_eq!((counters.machine_checks, counters.bad_blocks), (1, 1));
}

fn hit_log(arguments: &[&str]) {
    machine_check(arguments[0].parse().unwrap());
    let counters = fs::counters().unwrap();
    assert!(
        counters.metadata_repaired >= 1 && counters.metadata_lost == 0,
        "{counters:?}"
    );
    assert!(fs::read("f").unwrap() == original());
}

fn hit_mapped_pages(_: &[&str]) {
    // A page that is only loaded from has its parity, and comes back.
    let (turn, reader) = (
        Turn::open(),
        File::open("f").unwrap().map_read_only(0, 4 * PAGE).unwrap(),
    );
    assert!(contents(&reader) == original());
    machine_check(place("f", 0));
    assert!(contents(&reader) == original());

    // One that is being stored to has none.
    let file = file_with("stored", &original());
    let victim = harness::spawn("files::media_errors::keep_storing", &[]);
    turn.wait_for(1);
    let bad = place("stored", PAGE);
    machine_check(bad + 512);
    assert_eq!(refusal(victim), EIO);
    let mut page = [0; PAGE];
    assert_eq!(errno(file.read_at(&mut page, PAGE as u64)), EIO);
    file.read_exact_at(&mut page, 2 * PAGE as u64).unwrap();
    assert!(page == original()[2 * PAGE..][..PAGE]);
    assert!(contents(&reader) == original());

    file.write_all_at(&original()[PAGE..][..PAGE], PAGE as u64)
        .unwrap();
    assert!(fs::read("stored").unwrap() == original());
    assert_ne!(place("stored", PAGE), bad);
}

fn keep_storing(_: &[&str]) {
    let mapping = map_whole("stored");
    let store = || mapping.word(PAGE).fetch_add(1, Relaxed);
    store();
    Turn::open().pass();
    eventually(|| store() == u64::MAX);
}

/// The host has damaged one strip of page 0, and two of page 2.
fn scrub_beside_a_writer(_: &[&str]) {
    let writer = runtime::thread::spawn(|| {
        (0..200).for_each(|round| fs::write("busy", pattern(round, 3 * PAGE)).unwrap());
    });
    let (file, report) = (super::open_to_change("f"), fs::scrub().unwrap());
    writer.unwrap().join();
    assert_eq!((report.totals.repaired, report.totals.damaged), (1, 1));
    assert_eq!(
        report.damage,
        [Damage {
            ino: file.metadata().unwrap().ino,
            page: 2
        }]
    );
    let counters = fs::counters().unwrap();
    assert_eq!((counters.data_repaired, counters.data_lost), (1, 1));

    let mut read = [0; 4 * PAGE];
    assert_eq!(file.read_at(&mut read, 0), Ok(2 * PAGE));
    assert!(read[..2 * PAGE] == original()[..2 * PAGE]);
    assert_eq!(errno(file.read_at(&mut read, 2 * PAGE as u64)), EIO);
    file.write_all_at(&original()[2 * PAGE..][..PAGE], 2 * PAGE as u64)
        .unwrap();
    let totals = fs::scrub().unwrap().totals;
    assert_eq!((totals.repaired, totals.damaged), (0, 0));
}

/// Has the `sabotage` build store into `f`, and prints what came of it.
fn stray_store(_: &[&str]) {
    let outcome = errno(File::open(format!("sabotage store {}", place("f", 0))));
    assert!(fs::read("f").unwrap() == original());
    let counters = fs::counters().unwrap();
    let what = match outcome {
        ENOENT => "stored",
        EIO => "faulted",
        other => panic!("error {other}"),
    };
    println!(
        "{what}, {} restarts, {} repairs",
        counters.restarts, counters.data_repaired
    );
    fs::write("after", "the service still writes").unwrap();
}
