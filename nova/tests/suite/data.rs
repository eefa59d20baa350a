//! Holes, preallocation, and what a write costs.

use nova::sim::{Event, Machine, Mode};
use nova::{Error, FallocateMode, FileSystem};

use crate::support::{MIB, PAGE, PROTECTIONS, Paths, ROOT, errno, machine};

#[test]
fn holes_take_no_space_and_can_be_sought() {
    let script = format!(
        "create f; write f {} 10; write f {MIB} 4096; truncate f {}",
        PAGE + 5,
        2 * MIB
    );
    let machine = machine(Mode::FULL, &script);
    let (fs, file) = (machine.fs(), machine.find("f").unwrap());
    assert_eq!(fs.stat_of("f").pages, 2);
    for (from, data, hole) in [
        (0, PAGE, 0),
        (PAGE + 7, PAGE + 7, 2 * PAGE),
        (2 * PAGE, MIB, 2 * PAGE),
    ] {
        assert_eq!(
            (fs.seek_data(&file, from), fs.seek_hole(&file, from)),
            (Ok(data), Ok(hole))
        );
    }
    assert_eq!(fs.seek_data(&file, MIB + PAGE), Err(Error::PastEnd));
    assert_eq!(fs.seek_hole(&file, 2 * MIB), Err(Error::PastEnd));
    assert_eq!(
        fs.get("f").iter().filter(|&&byte| byte != 0).count(),
        10 + 4096
    );
    assert_eq!(fs.read(&file, 2 * MIB - 3, &mut [0; 9]), Ok(3));
    assert_eq!(fs.read(&file, u64::MAX, &mut [0; 9]), Ok(0));
}

#[test]
fn the_end_of_a_file_counts_as_a_hole() {
    let machine = machine(Mode::FULL, "create f; append f 10");
    assert_eq!(
        machine.fs().seek_hole(&machine.find("f").unwrap(), 0),
        Ok(10)
    );
}

#[test]
fn each_kind_of_fallocate_sets_size_pages_and_bytes() {
    let cases = [
        ("allocate", 20_100, 5, 10_000),
        ("allocate-keep", 10_000, 5, 10_000),
        ("punch", 10_000, 1, 100),
        ("zero", 20_100, 5, 100),
        ("zero-keep", 10_000, 5, 100),
    ];
    for (verb, size, pages, bytes_kept) in cases {
        let machine = machine(
            Mode::FULL,
            &format!("create f; append f 10000; {verb} f 100 20000; remount"),
        );
        let fs = machine.fs();
        let kept = fs.get("f").iter().filter(|&&byte| byte != 0).count();
        assert_eq!(
            (fs.stat_of("f").size, fs.stat_of("f").pages, kept),
            (size, pages, bytes_kept),
            "{verb}"
        );
        assert_eq!(
            errno(fs.fallocate(&fs.at("f").unwrap(), FallocateMode::Allocate, 0, 0, ROOT)),
            22
        );
    }
}

#[test]
fn preallocated_pages_can_be_written_on_a_full_device() {
    for mode in PROTECTIONS {
        let script = format!(
            "create f; allocate f 0 {MIB}; {} write f 0 {MIB}",
            crate::support::fill("rest")
        );
        machine(mode, &script).verify().unwrap();
    }
}

fn frame(machine: &Machine) -> Option<u64> {
    machine.fs().locate(&machine.find("f").unwrap(), 0).unwrap()
}

#[test]
fn a_small_write_does_not_copy_its_page() {
    for mode in PROTECTIONS {
        let mut machine = machine(mode, "create f; append f 4096");
        let before = frame(&machine);
        let (result, recording) = machine
            .media()
            .clone()
            .record(|| machine.run("write f 1000 16"));
        result.unwrap();
        let stored = recording.events.iter().map(|event| match event {
            Event::Store(range) | Event::Stream(range) => range.end - range.start,
            _ => 0,
        });
        assert!(stored.sum::<u64>() < PAGE);
        assert_eq!(frame(&machine), before);
    }
}

#[test]
fn only_relaxed_mode_overwrites_a_page_in_place_and_never_a_snapshots() {
    for (mode, snapshot, in_place) in [
        (Mode::NONE, "", false),
        (Mode::RELAXED, "", true),
        (Mode::RELAXED, "snapshot s", false),
    ] {
        let mut machine = machine(mode, &format!("create f; append f 4096; {snapshot}"));
        let before = frame(&machine);
        machine.run("write f 0 4096").unwrap();
        assert_eq!(frame(&machine) == before, in_place);
        machine.verify().unwrap();
    }
}

#[test]
fn relaxed_mode_is_refused_where_data_has_parity() {
    let machine = machine(Mode::FULL, "");
    let options = Mode::RELAXED.mount_options();
    let refusal = FileSystem::mount(machine.media().fork(), machine.platform().clone(), &options);
    assert!(refusal.err().unwrap().to_string().contains("relaxed"));
}

#[test]
fn a_write_of_megabytes_is_atomic() {
    for mode in PROTECTIONS {
        let mut explorer = crate::crashes::explorer(mode, 6, 16);
        explorer
            .explore("create f; append f 1500000", "write f 1000 3000000")
            .unwrap();
    }
}

#[test]
fn a_read_only_mount_changes_nothing() {
    let machine = machine(Mode::FULL, "create f; append f 9");
    let mut options = Mode::FULL.mount_options();
    options.read_only = true;
    let fs =
        FileSystem::mount(machine.media().fork(), machine.platform().clone(), &options).unwrap();
    let (file, before) = (fs.at("f").unwrap(), fs.stat_of("f"));
    assert_eq!(fs.write(&file, 0, b"x", ROOT), Err(Error::ReadOnly));
    assert_eq!(fs.truncate(&file, 0, ROOT), Err(Error::ReadOnly));
    assert_eq!(fs.remove("f"), Err(Error::ReadOnly));
    assert_eq!(
        fs.make("g", nova::NewFile::File).err(),
        Some(Error::ReadOnly)
    );
    assert_eq!(fs.create_snapshot(b"s", ROOT), Err(Error::ReadOnly));
    assert_eq!((fs.get("f").len(), fs.stat_of("f")), (9, before));
}
