//! Replicas, parity and poison, one kind of damage at a time.

use nova::sim::{Machine, Mode, Workload, pattern};
use nova::{Error, FallocateMode, Media};

use crate::support::{PAGE, Paths, ROOT, fill, in_every_mode, machine};

const STRIP: u64 = 512;

fn frame(machine: &Machine, path: &str, page: u64) -> u64 {
    machine
        .fs()
        .locate(&machine.find(path).unwrap(), page)
        .unwrap()
        .unwrap()
}

fn damage_strips(machine: &Machine, path: &str, page: u64, strips: &[u64]) {
    for strip in strips {
        machine
            .media()
            .scribble(frame(machine, path, page) + strip * STRIP + 100, b"damage");
    }
}

in_every_mode!(nothing_is_pending_when_a_call_returns);
fn nothing_is_pending_when_a_call_returns(mode: Mode) {
    let (mut machine, mut workload) = (machine(mode, ""), Workload::new(1));
    for _ in 0..2000 {
        let step = workload.next_step(&machine).replace("?store", "?persist");
        machine.run(&step).unwrap();
        assert_eq!(machine.media().pending_lines(), [], "after {step}");
    }
}

#[test]
fn one_bad_strip_is_repaired_by_a_read_or_a_fault() {
    for strip in 0..8 {
        let mut machine = machine(Mode::FULL, "create f; append f 8192");
        damage_strips(&machine, "f", 0, &[strip]);
        machine.run("load f 0").unwrap();
        assert_eq!(machine.fs().counters().data_repaired, 1);
        machine.run("unmap").unwrap();
        damage_strips(&machine, "f", 1, &[strip]);
        machine.verify().unwrap();
        assert_eq!(machine.fs().counters().data_repaired, 2);
        machine.audit().unwrap();
    }
}

#[test]
fn two_bad_strips_lose_that_page_alone_until_it_is_overwritten() {
    let mut machine = machine(Mode::FULL, "create f; append f 12288; read f");
    let right = machine.fs().get("f");
    damage_strips(&machine, "f", 1, &[2, 5]);
    let (fs, file, mut bytes) = (machine.fs(), machine.find("f").unwrap(), vec![0; 12_288]);
    assert_eq!(fs.read(&file, 0, &mut bytes), Ok(4096));
    assert!(matches!(
        fs.read(&file, PAGE, &mut bytes[4096..]),
        Err(Error::DataLost { .. })
    ));
    assert!(
        machine
            .mapper()
            .client(1)
            .load(fs, &file, PAGE, &mut [0])
            .is_err()
    );
    assert_eq!(fs.read(&file, 2 * PAGE, &mut bytes[8192..]), Ok(4096));
    assert!(bytes[..4096] == right[..4096] && bytes[8192..] == right[8192..]);
    let damaged = fs.scrub(|_, _| {}).unwrap().damaged;
    assert!(
        damaged
            .iter()
            .map(|damage| (damage.ino, damage.page))
            .eq([(file.ino(), Some(1))])
    );
    drop(file);
    machine.run("write f 4096 4096").unwrap();
    machine.verify().unwrap();
    machine.run("remount").unwrap();
    machine.audit().unwrap();
}

#[test]
fn a_fault_beside_a_lost_page_does_not_grant_it() {
    let machine = machine(Mode::FULL, "create f; append f 12288");
    damage_strips(&machine, "f", 1, &[2, 5]);
    let (file, client) = (machine.find("f").unwrap(), machine.mapper().client(8));
    client.load(machine.fs(), &file, 0, &mut [0]).unwrap();
    client.store(machine.fs(), &file, 2 * PAGE, &[0]).unwrap();
    assert_eq!(client.grant(&file, 1), None);
}

/// Each changes part of the only page of `f`, in or beside strips 2 and 5.
const PARTIAL_CHANGES: [&str; 8] = [
    "write f 1030 8",
    "write f 0 8",
    "write f 1024 512",
    "write f 0 1100",
    "append f 9",
    "truncate f 3000",
    "punch f 1030 8",
    "persist f 0 8; unmap",
];

#[test]
fn a_partial_change_repairs_a_damaged_page_first() {
    for change in PARTIAL_CHANGES {
        for snapshot in ["", "snapshot s"] {
            let mut machine = machine(Mode::FULL, &format!("create f; append f 4000; {snapshot}"));
            damage_strips(&machine, "f", 0, &[2]);
            machine.run(&format!("{change}; crash")).unwrap();
        }
    }
}

#[test]
fn a_partial_change_never_blesses_a_lost_page() {
    for change in PARTIAL_CHANGES {
        let mut machine = machine(Mode::FULL, "create f; append f 4000");
        damage_strips(&machine, "f", 0, &[2, 5]);
        match machine.run(change) {
            // Replacing all of one bad strip may make the page whole again.
            Ok(()) if machine.verify().is_ok() => continue,
            Ok(()) => {}
            Err(failure) => assert!(failure.to_string().contains("DataLost"), "{failure}"),
        }
        machine.run("remount").unwrap();
        let result = machine
            .fs()
            .read(&machine.find("f").unwrap(), 0, &mut [0; 4000]);
        assert!(
            matches!(result, Err(Error::DataLost { .. })),
            "{change}: {result:?}"
        );
    }
}

#[test]
fn a_lost_page_can_be_cut_or_punched_away() {
    let machine = machine(Mode::FULL, "create f; append f 8192");
    (0..2).for_each(|page| damage_strips(&machine, "f", page, &[0, 1]));
    let (fs, file) = (machine.fs(), machine.find("f").unwrap());
    fs.truncate(&file, PAGE, ROOT).unwrap();
    fs.fallocate(&file, FallocateMode::PunchHole, 0, PAGE, ROOT)
        .unwrap();
    assert_eq!(fs.get("f"), [0; 4096]);
}

#[test]
fn a_repair_never_undoes_a_clients_store() {
    // The store leaves one strip unlike its checksum, which is just what parity could undo.
    for then in [
        "read f",
        "scrub",
        "write f 3000 9",
        "load f 0",
        "msync f; persist f 9 9; scrub",
    ] {
        let mut machine = machine(
            Mode::FULL,
            &format!("create f; append f 4096; persist f 0 9; {then}"),
        );
        machine.verify().unwrap();
        assert_eq!(machine.fs().counters().data_repaired, 0);
        machine.run("crash").unwrap();
    }
}

#[test]
fn protection_returns_when_no_client_can_store() {
    for event in ["snapshot s", "unmap", "msync f", "crash", "remount"] {
        let machine = machine(
            Mode::FULL,
            &format!("create f; append f 4096; store f 0 900; {event}"),
        );
        damage_strips(&machine, "f", 0, &[0]);
        machine.verify().unwrap();
        assert_eq!(machine.fs().counters().data_repaired, 1, "{event}");
    }
}

#[test]
fn poisoned_data_is_repaired_and_its_block_is_never_used_again() {
    for restart in ["remount", "crash"] {
        let mut machine = machine(Mode::FULL, "create f; append f 4096; load f 0");
        let bad = frame(&machine, "f", 0);
        machine.media().poison(bad + 700);
        assert_eq!(machine.fs().media_error(bad + 700), Ok(true));
        assert_eq!(machine.media().poisoned(), []);
        machine.verify().unwrap();
        machine
            .run(&format!("{restart}; unlink f; {restart}; {}", fill("big")))
            .unwrap();
        assert_eq!(machine.fs().counters().bad_blocks, 1);
        assert!(
            (0..machine.fs().stat_of("big").pages).all(|page| frame(&machine, "big", page) != bad)
        );
        machine.audit().unwrap();
    }
}

#[test]
fn a_poisoned_free_block_is_avoided() {
    let mut machine = machine(Mode::FULL, "create f; append f 4096");
    let bad = frame(&machine, "f", 0);
    machine.run("unlink f").unwrap();
    machine.media().poison(bad);
    machine.run(&format!("remount; {}", fill("big"))).unwrap();
    assert!((0..machine.fs().stat_of("big").pages).all(|page| frame(&machine, "big", page) != bad));
}

#[test]
fn poison_beyond_repair_is_an_error_that_outlasts_the_poison() {
    let cases = [
        (Mode::FULL, "", &[0, 600][..]),
        (Mode::FULL, "store f 0 9", &[600]),
        (Mode::METADATA, "", &[600]),
        (Mode::NONE, "", &[600]),
    ];
    for (mode, mapping, offsets) in cases {
        let mut machine = machine(mode, &format!("create f; append f 8192; {mapping}; read f"));
        let bad = frame(&machine, "f", 0);
        offsets
            .iter()
            .for_each(|offset| machine.media().poison(bad + offset));
        assert_eq!(machine.fs().media_error(bad + 600), Ok(false));
        for next in ["unmap", "remount", "scrub", ""] {
            let (fs, file) = (machine.fs(), machine.find("f").unwrap());
            let result = fs.read(&file, 0, &mut [0; 4096]);
            assert!(
                matches!(result, Err(Error::DataLost { .. })),
                "{mode} before {next}: {result:?}"
            );
            assert_eq!(fs.read(&file, PAGE, &mut [0; 4096]), Ok(4096));
            drop(file);
            machine.run(next).unwrap();
        }
        machine.run("write f 0 4096; crash").unwrap();
    }
}

#[test]
fn a_crash_during_a_repair_loses_nothing() {
    let setup = "create f; append f 4096; symlink f s; remount";
    let healthy = machine(Mode::FULL, setup);
    let (result, recording) = healthy.media().record(|| healthy.fs().scrub(|_, _| {}));
    result.unwrap();
    for (index, line) in recording.lines_loaded().into_iter().enumerate().step_by(3) {
        let mut machine = machine(Mode::FULL, setup);
        match index % 2 {
            0 => machine.media().poison(line),
            _ => machine.media().scribble(line, &pattern(line, 64)),
        }
        let (result, repair) = machine.media().clone().record(|| machine.run("scrub"));
        result.unwrap();
        for state in repair
            .crash_points
            .iter()
            .flat_map(|point| point.states(8, 0))
        {
            let result = machine
                .boot(state.media())
                .and_then(|recovered| recovered.verify());
            result.unwrap_or_else(|failure| panic!("{line:#x} damaged, {state}: {failure}"));
        }
        machine
            .boot(machine.media().power_cut())
            .unwrap()
            .audit()
            .unwrap();
    }
}
