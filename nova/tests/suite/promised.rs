//! Pages that have blocks can be written on a full device, again and again, unless a snapshot
//! holds them. A step without `?` must succeed.

use fastrand::Rng;
use nova::Error;
use nova::sim::{Machine, Mode, pattern};

use crate::support::{
    MIB, PAGE, PROTECTIONS, Paths, ROOT, each, fill_up, in_every_mode, machine, sized,
};

/// Names whose removal takes most of the reserve that is meant for it.
fn names() -> String {
    format!("mkdir d; {}", each(0..600, |n| format!("create d/{n}")))
}

/// Checks all that the machine holds, and that the writes have left removals their reserve.
fn finish(mut machine: Machine) {
    machine.verify().unwrap();
    machine.run("unmap; crash").unwrap();
    machine
        .run(&each(0..600, |n| format!("unlink d/{}", n * 7 % 600)))
        .unwrap();
    machine.audit().unwrap();
}

/// The numbers below `count`, in a random order.
fn shuffled(count: u64, seed: u64) -> Vec<u64> {
    let mut numbers: Vec<u64> = (0..count).collect();
    Rng::with_seed(seed).shuffle(&mut numbers);
    numbers
}

in_every_mode!(a_file_that_fills_the_device_takes_writes_of_any_size);
fn a_file_that_fills_the_device_takes_writes_of_any_size(mode: Mode) {
    const SIZE: u64 = 24 * MIB;
    let lengths = [PAGE, 2 * PAGE, 5000, 16 * PAGE, 70_001, MIB - 1, MIB];
    let pass =
        |length: u64, order: Vec<u64>| each(order, |n| format!("write f {} {length}", n * length));
    let setup = format!("{} create f; allocate f 0 {SIZE}; {}", names(), fill_up());
    // Each mode starts with another length, since first writes go another way.
    let first = Mode::ALL.iter().position(|&other| other == mode).unwrap();
    let mut machine = machine(mode, &setup);
    for (round, &length) in (0..).zip(lengths.iter().cycle().skip(first).take(7)) {
        let order = match round % 3 {
            1 => (0..SIZE / length).collect(),
            _ => shuffled(SIZE / length, round),
        };
        machine.run(&pass(length, order)).unwrap();
        machine
            .run(["remount", "crash", ""][round as usize % 3])
            .unwrap();
    }
    finish(machine);
}

#[test]
fn appends_fill_space_that_was_kept_past_the_end() {
    for (mode, length) in PROTECTIONS.into_iter().zip([1000, PAGE, 9001]) {
        let setup = format!("create f; allocate-keep f 0 {}", 12 * MIB);
        let mut machine = machine(mode, &format!("{} {setup}; {}", names(), fill_up()));
        let appends = each(0..12 * MIB / length, |_| format!("append f {length}"));
        machine.run(&appends).unwrap();
        let one_more = (machine.fs()).append(&machine.find("f").unwrap(), &[1; 9001], ROOT);
        assert_eq!(one_more, Err(Error::NoSpace));
        finish(machine);
    }
}

/// One entry maps what is left of the file, in more pieces than the reserve has room to log.
#[test]
fn a_file_in_pieces_takes_writes_and_stores() {
    const PAGES: u64 = 3000;
    let write = |page| format!("write f {} {PAGE}", page * PAGE);
    let store = |page| format!("store f {} 9", page * PAGE + 7);
    let synced = |page| format!("{}; msync f", store(page));
    let halves = each((0..PAGES).step_by(2), write);
    let whole = format!("write f 0 {}", PAGES * PAGE);
    let histories = [
        format!("{halves} {halves}"),
        format!("snapshot s; {halves} forget s; reclaim;"),
        format!("{whole}; {halves}"),
    ];
    let passes: [&dyn Fn(u64) -> String; 3] = [&write, &synced, &store];
    for (index, history) in histories.iter().enumerate() {
        for (first, mode) in PROTECTIONS
            .into_iter()
            .cycle()
            .skip(index)
            .take(3)
            .enumerate()
        {
            let setup = format!("create f; allocate f 0 {}; {history}", PAGES * PAGE);
            let mut machine = machine(mode, &format!("{} {setup} {}", names(), fill_up()));
            for step in [passes[first], passes[(first + 1) % 3]] {
                for pages in shuffled(PAGES, 1).chunks(1000) {
                    machine.run(&each(pages.iter().copied(), step)).unwrap();
                    machine.run("msync f").unwrap();
                }
            }
            machine.run(&format!("write f 100 {MIB}")).unwrap();
            finish(machine);
        }
    }
}

/// A log page holds 63 entries, so each of these logs needs another for one more.
#[test]
fn many_files_with_full_logs_take_writes_and_stores() {
    for mode in PROTECTIONS {
        let file = |n| {
            let pages = each(0..63, |page| format!("allocate f{n} {} 1", 2 * page * PAGE));
            format!("create f{n}; {pages}")
        };
        let mut machine = machine(mode, &(names() + &each(0..60, file) + &fill_up()));
        let steps = ["write @ 0 4096", "write @ 9 99", "store @ 8192 9; msync @"];
        for step in steps
            .into_iter()
            .chain(["store @ 0 9", "write @ 16384 4096"])
        {
            let round = each(0..60, |n| step.replace('@', &format!("f{n}")));
            machine.run(&format!("{round} unmap; crash")).unwrap();
        }
        finish(machine);
    }
}

in_every_mode!(other_calls_mix_with_writes_in_place);
/// Here the simulator decides which steps may run out of space.
fn other_calls_mix_with_writes_in_place(mode: Mode) {
    const SIZE: u64 = 200 * PAGE;
    let seed = Mode::ALL.iter().position(|&other| other == mode).unwrap();
    let mut rng = Rng::with_seed(seed as u64);
    let files = each(0..3, |n| {
        format!("create f{n}; allocate-keep f{n} 0 {SIZE}")
    });
    let mut machine = machine(mode, &format!("{} {files} {}", names(), fill_up()));
    for _ in 0..12 {
        let mut step = |_| {
            let (file, offset) = (format!("f{}", rng.u8(..3)), rng.u64(..SIZE));
            let range = format!("{offset} {}", rng.u64(1..6 * PAGE));
            match rng.u32(..1000) {
                ..600 => format!("?write {file} {range}"),
                600..800 => format!("?persist {file} {offset} 9"),
                800..860 => format!("?load {file} {offset}"),
                860..900 => format!("msync {file}"),
                900..930 => format!("?read {file}"),
                930..950 => format!("?chmod {file} {:o}", rng.u32(..0o1000)),
                950..965 => format!("?touch {file} {offset}"),
                965..990 => format!("?zero-keep {file} {range}"),
                990..997 => format!("?punch {file} {range}; ?allocate-keep {file} {range}"),
                997 => format!("?truncate {file} {}", SIZE - offset / 50),
                998 => "?snapshot s".into(),
                _ => "?forget s".into(),
            }
        };
        let script: String = (0..600).map(|n| step(n) + ";").collect();
        machine.run(&script).unwrap();
        machine.verify().unwrap();
        let next = ["crash", "remount", "?forget s", "?forget s; reclaim"];
        machine.run(next[rng.usize(..4)]).unwrap();
        machine.run(&fill_up()).unwrap();
    }
    machine.run("?forget s").unwrap();
    finish(machine);
}

#[test]
fn a_write_too_large_to_be_atomic_is_short_or_refused_whole() {
    let setup = format!("create f; append f {}; {}", 3 * MIB, fill_up());
    let machine = machine(Mode::FULL, &setup);
    let (fs, file) = (machine.fs(), machine.find("f").unwrap());
    let bytes = pattern(0, 2 * MIB as usize);
    assert_eq!(fs.write(&file, 10, &bytes, ROOT), Err(Error::NoSpace));
    let past_the_end = fs.write_some(&file, Some(3 * MIB - 9), &bytes, ROOT, drop);
    assert_eq!(past_the_end, Err(Error::NoSpace));
    machine.verify().unwrap();

    let (mut expected, mut attempts) = (fs.get("f"), Vec::new());
    let written = fs.write_some(&file, Some(10), &bytes, ROOT, |length| {
        attempts.push(length)
    });
    assert_eq!((written, attempts), (Ok(10..MIB), vec![2 * MIB, MIB - 10]));
    expected[10..MIB as usize].copy_from_slice(&bytes[..MIB as usize - 10]);
    assert!(fs.get("f") == expected);
}

#[test]
fn what_a_snapshot_holds_is_not_written_over() {
    let setup = "create f; allocate f 0 40960; write f 0 20480; snapshot s";
    let mut machine = machine(Mode::FULL, &format!("{setup}; {}", fill_up()));
    let file = machine.find("f").unwrap();
    for (offset, length) in [(0, 9), (0, 4096), (0, 16384), (20480, 4096)] {
        let written = (machine.fs()).write_some(&file, Some(offset), &vec![1; length], ROOT, drop);
        assert_eq!(written, Err(Error::NoSpace));
    }
    machine.verify().unwrap();
    machine.run("forget s; write f 0 40960; crash").unwrap();
}

#[test]
fn the_mean_cost_of_a_write_does_not_grow_with_the_device_and_its_file() {
    for (size, pages) in [(32 * MIB, 3000), (320 * MIB, 30_000)] {
        let extents = each(0..pages, |n| format!("allocate f {} 1", 2 * n * PAGE));
        let setup = format!("create f; {extents} {}", each(0..5, |_| fill_up()));
        let machine = machine(sized(Mode::NONE, size), &setup);
        let (fs, file) = (machine.fs(), machine.find("f").unwrap());
        assert_eq!(fs.usage().free_blocks, 0);
        machine.media().limit_loads(2 * 2 * pages);
        for n in shuffled(pages, 1).repeat(2) {
            fs.write(&file, 2 * n * PAGE, &[1; 8], ROOT).unwrap();
        }
    }
}
