//! The thesis's D/V test. Writers keep storing a value to one page and then a flag to another, and
//! no snapshot may hold a flag without its value. Both are the same rising number, so the flag must
//! never be ahead.

use alloc::format;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use nova_client::{File, Mapping};
use runtime::{println, thread};

use super::{PAGE, Snapshot, Turn, file_with, map_whole, succeeds, word_in};
use crate::harness;

suite! {
    steps: [take_snapshots, store_in_one_file, store_across_files, relay],
}

/// Where a value and its flag are, as a file and an offset each.
const PAIRS: [[(&str, usize); 2]; 5] = [
    [("one", 0), ("one", PAGE)],
    [("one", 3 * PAGE), ("one", 2 * PAGE)],
    // Files are write-protected in order, so there is a pair for each order.
    [("a", 0), ("b", 0)],
    [("b", PAGE), ("a", PAGE)],
    // Another process sets this flag, to the values that it sees.
    [("a", 0), ("relayed", 0)],
];

fn take_snapshots(arguments: &[&str]) {
    let (count, stop): (u64, _) = (arguments[0].parse().unwrap(), Turn::open());
    for name in ["a", "b", "one", "relayed"] {
        file_with(name, &[0; 4 * PAGE]);
    }
    let writers = ["store_in_one_file", "store_across_files", "relay"]
        .map(|step| harness::spawn(&format!("files::consistency::{step}"), &[]));
    let read = |snapshot: &Snapshot| {
        PAIRS.map(|pair| {
            pair.map(|(name, at)| word_in(&File::open(snapshot.path(name)).unwrap(), at))
        })
    };
    let (mut last, mut advances) = (Snapshot::take("start"), [0; PAIRS.len()]);
    let mut seen = read(&last);
    for index in 0..count {
        let snapshot = Snapshot::take(index);
        let now = read(&snapshot);
        // The last is read again, now that any page which it wrongly shared has been stored to.
        let again = read(&last);
        for (pair, [value, flag]) in PAIRS.iter().cycle().zip(now.into_iter().chain(again)) {
            assert!(
                flag <= value,
                "a flag without its value near snapshot {index}: {pair:?} hold {value}, {flag}"
            );
        }
        (0..PAIRS.len()).for_each(|pair| advances[pair] += u64::from(now[pair][1] > seen[pair][1]));
        assert!(
            again == seen || arguments.contains(&"flags-only"),
            "snapshot {} changed",
            last.name
        );
        (last, seen) = (snapshot, now);
        if index % 4 == 0 {
            thread::yield_now();
        }
    }
    stop.pass();
    writers.into_iter().for_each(succeeds);
    println!("{}", advances.iter().min().unwrap());
}

/// Runs on one CPU until told to stop, giving way to the others there now and then.
fn keep_storing(cpu: usize, store: impl Fn(u64)) {
    thread::set_affinity(1 << cpu).unwrap();
    let stop = Turn::open();
    for number in (1..).take_while(|_| stop.now() == 0) {
        store(number);
        if number % 2000 == 0 {
            thread::yield_now();
        }
    }
}

fn store_pair(number: u64, value: (&Mapping, usize), flag: (&Mapping, usize)) {
    value.0.word(value.1).store(number, Relaxed);
    flag.0.word(flag.1).store(number, Release);
}

fn store_in_one_file(_: &[&str]) {
    let one = &map_whole("one");
    thread::scope(|scope| {
        for (cpu, [(_, value), (_, flag)]) in PAIRS.into_iter().take(2).enumerate() {
            let store = move |number| store_pair(number, (one, value), (one, flag));
            scope.spawn(move || keep_storing(cpu, store)).unwrap();
        }
    });
}

fn store_across_files(_: &[&str]) {
    let (a, b) = (&map_whole("a"), &map_whole("b"));
    thread::scope(|scope| {
        scope
            .spawn(|| keep_storing(0, |number| store_pair(number, (a, 0), (b, 0))))
            .unwrap();
        keep_storing(1, |number| store_pair(number, (b, PAGE), (a, PAGE)));
    });
}

fn relay(_: &[&str]) {
    let (a, relayed) = (map_whole("a"), map_whole("relayed"));
    keep_storing(1, |_| {
        relayed.word(0).store(a.word(0).load(Acquire), Release)
    });
}
