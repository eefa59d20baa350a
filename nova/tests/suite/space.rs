//! What the file system takes, on the media and in DRAM, and what a mount has to read.

use nova::sim::{Machine, Mode};
use nova::{Error, FallocateMode, NewFile};

use crate::support::{MIB, PAGE, PROTECTIONS, Paths, ROOT, each, fill, machine, sized};

#[test]
fn usage_counts_blocks_and_inodes() {
    let mut machine = machine(Mode::FULL, "create f; append f 1");
    let before = machine.fs().usage();
    machine
        .run(&format!("write f {PAGE} {MIB}; create g"))
        .unwrap();
    let after = machine.fs().usage();
    assert_eq!(
        (after.free_blocks, after.inodes),
        (before.free_blocks - 256, before.inodes + 1)
    );
    assert!(after.free_inodes < before.free_inodes && after.blocks == before.blocks);
}

#[test]
fn inode_tables_start_small_and_grow() {
    let mut machine = machine(Mode::NONE, "");
    let at_first = machine.fs().usage().inode_table_blocks;
    assert!(at_first <= 2);
    machine
        .run(&(each(0..1000, |n| format!("create f{n}")) + "crash"))
        .unwrap();
    assert!((32..=66).contains(&machine.fs().usage().inode_table_blocks));
}

#[test]
fn files_stay_in_long_runs_when_they_outgrow_a_lane() {
    let mut mode = sized(Mode::NONE, 128 * MIB);
    mode.lanes = 8;
    let machine = machine(mode, &each(0..300, |n| format!("create {n}")));
    let (fs, mut random) = (machine.fs(), fastrand::Rng::with_seed(1));
    let (mut pages, mut runs) = (0, 0);
    for step in 0..20_000 {
        let (name, length) = (random.u32(..300).to_string(), random.u64(1..64));
        fs.unlink(fs.root(), name.as_bytes(), ROOT).unwrap();
        let file = fs.create(fs.root(), name.as_bytes(), NewFile::File, 0o644, ROOT);
        let file = file.unwrap();
        for page in (0..length).step_by(4) {
            let bytes = PAGE * (length - page).min(4);
            let grown = fs.fallocate(&file, FallocateMode::Allocate, page * PAGE, bytes, ROOT);
            grown.unwrap();
        }
        if step >= 19_000 {
            let place = |page| fs.locate(&file, page).unwrap().unwrap();
            let is_break = |&page: &u64| place(page) != place(page - 1) + PAGE;
            runs += 1 + (1..length).filter(is_break).count() as u64;
            pages += length;
        }
    }
    assert!(pages >= 10 * runs, "{pages} pages in {runs} runs");
}

#[test]
fn cleaning_keeps_a_busy_log_short() {
    let scripts = [
        "write f 0 4096",
        "create g; unlink g",
        "chmod f 600; read f",
        "append f 9000; truncate f 1",
        "rename f g; rename g f",
    ];
    for script in scripts {
        let mut machine = machine(Mode::NONE, "create f; append f 4096");
        let before = machine.fs().usage().free_blocks;
        machine.run(&each(0..3000, |_| script.into())).unwrap();
        assert!(before - machine.fs().usage().free_blocks <= 6, "{script}");
        machine.run("crash").unwrap();
    }
}

#[test]
fn the_inode_cache_is_bounded_but_keeps_open_files() {
    let mut mode = Mode::FULL;
    mode.inode_cache = 128;
    let files = each(0..2000, |n| format!("create f{n}; append f{n} 1"));
    let mut machine = machine(mode, &format!("tmpfile #1 /; append #1 9; {files}"));
    for next in ["crash", ""] {
        machine.verify().unwrap();
        assert!(
            machine.fs().counters().cached_inodes <= 256,
            "{:?}",
            machine.fs().counters()
        );
        machine.run(next).unwrap();
    }
}

#[test]
fn one_thread_can_use_half_the_inode_cache() {
    let mut mode = Mode::FULL;
    (mode.lanes, mode.inode_cache) = (8, 128);
    let machine = machine(mode, &each(0..64, |n| format!("create f{n}")));
    assert_eq!(machine.fs().counters().cached_inodes, 65);
}

#[test]
fn a_pass_over_many_files_leaves_the_cached_ones() {
    let mut mode = Mode::FULL;
    (mode.lanes, mode.inode_cache) = (1, 512);
    let machine = machine(mode, &each(0..1500, |n| format!("create f{n}")));
    let look_up_the_first = || (0..400).for_each(|n| _ = machine.fs().stat_of(&format!("f{n}")));
    let recording = machine.media().record(look_up_the_first).1;
    assert_eq!(recording.lines_loaded().len(), 0);
}

#[test]
fn a_mount_after_unmount_reads_no_file() {
    let lines_loaded = |files| {
        let mut machine = machine(
            Mode::FULL,
            &each(0..files, |n| format!("mkdir d{n}; create d{n}/f")),
        );
        machine.run("mkdir top; remount").unwrap();
        let (result, recording) = machine.media().clone().record(|| machine.run("remount"));
        result.unwrap();
        recording.lines_loaded().len()
    };
    // The root's own log, of one line for each name, may be read.
    assert!(lines_loaded(500) < lines_loaded(1) + 2 * 600);
}

#[test]
fn removals_work_on_a_full_device() {
    for mode in PROTECTIONS {
        let files = each(0..300, |n| format!("create d/f{n}; link d/f{n} d/l{n}"));
        let mut machine = machine(mode, &format!("mkdir d; mkdir e; {files} {}", fill("big")));
        let unlinks = each(0..300, |n| format!("unlink d/l{n}; unlink d/f{n}"));
        machine
            .run(&format!(
                "remount; rmdir e; {unlinks} truncate big 5000; crash"
            ))
            .unwrap();
        machine.audit().unwrap();
    }
}

fn is_huge_aligned(machine: &Machine, path: &str, chunk: u64) -> bool {
    let (fs, file) = (machine.fs(), machine.fs().at(path).unwrap());
    let [first, last] = [0, 511].map(|page| fs.locate(&file, chunk * 512 + page).unwrap().unwrap());
    first % (2 * MIB) == 0 && last == first + 511 * PAGE
}

#[test]
fn large_files_stay_aligned_on_an_aged_image() {
    let small = each(0..1500, |n| {
        format!(
            "lane {n}; create f{n}; append f{n} {}",
            1 + n * 997 % 20_000
        )
    });
    let thinned = each((0..1500).step_by(2), |n| format!("unlink f{n}"));
    let script = format!("{small} {thinned} create big; append big {}", 8 * MIB);
    let machine = machine(sized(Mode::FULL, 128 * MIB), &script);
    assert!((0..4).all(|chunk| is_huge_aligned(&machine, "big", chunk)));
}

/// The share of an image that protection takes, once files with a mean size of `mean` have filled
/// it, and half of them have been replaced at random three times.
fn share_of_protection(size: u64, mean: u64) -> f64 {
    let machine = machine(sized(Mode::FULL, size), "");
    let (fs, mut rng) = (machine.fs(), fastrand::Rng::with_seed(mean));
    let (mut names, bytes) = ((0..).map(|n: u64| n.to_string()), [7; 16 << 10]);
    for round in 0..4 {
        for name in fs.names("/").iter().filter(|_| rng.bool()) {
            fs.remove(name).unwrap();
        }
        let full = names.try_for_each(|name| {
            let (file, length) = (
                fs.make(&name, NewFile::File)?,
                rng.usize(..=2 * mean as usize),
            );
            (0..length).step_by(bytes.len()).try_for_each(|done| {
                fs.append(&file, &bytes[..bytes.len().min(length - done)], ROOT)
                    .map(drop)
            })
        });
        assert_eq!(full, Err(Error::NoSpace), "round {round}");
    }
    let report = nova::check::check(&*machine.media().power_cut()).unwrap();
    assert!(
        report.is_clean() && report.space.free < size / 25,
        "{report:?}"
    );
    let share = report.space.protection() as f64 / size as f64;
    println!(
        "{} KiB files: {:.1}%; {:?}",
        mean >> 10,
        100.0 * share,
        report.space
    );
    share
}

#[test]
fn protection_takes_at_most_14_8_percent_with_files_of_1_mib() {
    let large = share_of_protection(128 * MIB, MIB);
    // Parity alone takes one part in nine.
    assert!((0.11..=0.148).contains(&large), "{large}");
    // A small file still has a page of log, and so a page of replica.
    let [small, tiny] = [16 << 10, 4 << 10].map(|mean| share_of_protection(64 * MIB, mean));
    assert!(
        large < small && small < tiny && tiny < 0.4,
        "{small} and {tiny}"
    );
}
