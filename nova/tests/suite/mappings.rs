//! What clients can reach through granted pages.

use nova::sim::{Client, Machine, Mode};
use nova::{Error, Node};

use crate::support::{MIB, PAGE, PROTECTIONS, Paths, fill, machine, sized};

fn load(machine: &Machine, client: &Client, file: &Node, offset: u64) -> nova::Result<[u8; 4]> {
    let mut bytes = [9; 4];
    client
        .load(machine.fs(), file, offset, &mut bytes)
        .map(|()| bytes)
}

#[test]
fn clients_and_calls_see_each_others_bytes() {
    let machine = machine(Mode::FULL, "create f; append f 5000; truncate f 20000");
    let (fs, file) = (machine.fs(), machine.find("f").unwrap());
    let [writer, reader] = [1, 512].map(|around| machine.mapper().client(around));
    for offset in [0, 12_000] {
        load(&machine, &reader, &file, offset).unwrap();
        writer.store(fs, &file, offset, b"mmap").unwrap();
        assert_eq!(load(&machine, &reader, &file, offset), Ok(*b"mmap"));
        assert_eq!(fs.get("f")[offset as usize..][..4], *b"mmap");
        fs.write(&file, offset, b"call", crate::support::ROOT)
            .unwrap();
        assert_eq!(load(&machine, &reader, &file, offset), Ok(*b"call"));
    }
}

#[test]
fn a_store_after_a_snapshot_copies_one_page_of_a_huge_mapping() {
    let machine = machine(
        sized(Mode::FULL, 64 * MIB),
        &format!("create f; append f {}", 2 * MIB),
    );
    let (fs, file) = (machine.fs(), machine.find("f").unwrap());
    let [writer, reader] = [512, 512].map(|around| machine.mapper().client(around));
    writer.store(fs, &file, 7 * PAGE, b"old!").unwrap();
    load(&machine, &reader, &file, 0).unwrap();
    assert_eq!(
        reader.grant(&file, 511).unwrap().frame.unwrap() % (2 * MIB),
        511 * PAGE
    );
    fs.create_snapshot(b"s", crate::support::ROOT).unwrap();
    assert!(
        machine
            .mapper()
            .grants(&file)
            .iter()
            .all(|(_, grant)| !grant.writable)
    );

    let frames = || {
        (0..512)
            .map(|page| fs.locate(&file, page).unwrap())
            .collect::<Vec<_>>()
    };
    let before = frames();
    writer.store(fs, &file, 7 * PAGE, b"new!").unwrap();
    let after = frames();
    assert!((0..512).filter(|&page| before[page] != after[page]).eq([7]));
    assert_eq!(reader.grant(&file, 7).unwrap().frame, after[7]);
    assert_eq!(load(&machine, &reader, &file, 7 * PAGE), Ok(*b"new!"));
    assert_eq!(fs.get(".snapshots/s/f")[7 * PAGE as usize..][..4], *b"old!");
}

#[test]
fn a_persisted_store_after_a_snapshot_survives_a_power_cut() {
    for mode in Mode::ALL {
        let mut explorer = crate::crashes::explorer(mode, 32, 4);
        explorer
            .explore(
                "create f; append f 8192; store f 0 100; snapshot s",
                "persist f 50 100",
            )
            .unwrap();
    }
}

#[test]
fn freed_frames_are_out_of_every_clients_reach() {
    for (step, offset_left) in [
        ("truncate f 4096", 0),
        ("punch f 0 8192", 2 * PAGE),
        ("empty f", u64::MAX),
    ] {
        let mut machine = machine(Mode::FULL, "create f; append f 12288");
        let (file, client) = (machine.find("f").unwrap(), machine.mapper().client(8));
        client.store(machine.fs(), &file, 0, &[7; 12_288]).unwrap();
        machine.run(step).unwrap();
        for (page, grant) in machine.mapper().grants(&file) {
            assert_eq!(page * PAGE, offset_left, "{step} left {grant:?}");
        }
        let expected = if step.starts_with("punch") {
            Ok([0; 4])
        } else {
            Err(Error::PastEnd)
        };
        assert_eq!(load(&machine, &client, &file, PAGE), expected);
    }
}

#[test]
fn the_last_close_of_an_unlinked_file_and_a_snapshots_deletion_revoke_their_pages() {
    let mut machine = machine(
        Mode::FULL,
        "create f; append f 9; create g; append g 9; snapshot s; unlink g",
    );
    let (old, client) = (
        machine.find(".snapshots/s/g").unwrap(),
        machine.mapper().client(1),
    );
    load(&machine, &client, &old, 0).unwrap();
    machine.run("forget s; reclaim").unwrap();
    assert_eq!(load(&machine, &client, &old, 0), Err(Error::Stale));

    let file = machine.find("f").unwrap();
    client.store(machine.fs(), &file, 0, b"kept").unwrap();
    machine.run("unlink f").unwrap();
    assert_eq!(load(&machine, &client, &file, 0), Ok(*b"kept"));
    machine.fs().unmapped(&file).unwrap();
    load(&machine, &client, &file, 0).unwrap();
    drop((file, old));
    assert_eq!(machine.mapper().granted_pages(), 0);
}

#[test]
fn new_pages_never_show_old_data() {
    for mode in PROTECTIONS {
        let script = format!(
            "{} unlink old; create f; append f 1; allocate f 4096 8192; truncate f 20000",
            fill("old")
        );
        let machine = machine(mode, &script);
        let (fs, file, client) = (
            machine.fs(),
            machine.find("f").unwrap(),
            machine.mapper().client(8),
        );
        for store in [false, true] {
            for page in (0..5).filter(|_| store) {
                client.store(fs, &file, page * PAGE + 1, &[0]).unwrap();
            }
            let mut bytes = [9; 5 * PAGE as usize - 1];
            client.load(fs, &file, 1, &mut bytes).unwrap();
            assert!(bytes.iter().all(|&byte| byte == 0));
        }
    }
}

#[test]
fn a_store_past_the_end_of_the_last_page_is_gone_when_the_file_grows() {
    for unmap in [false, true] {
        for grow in [
            "truncate f 200",
            "write f 199 1",
            "allocate f 0 200",
            "write f 9000 1",
        ] {
            let mut machine = machine(Mode::FULL, "create f; append f 10");
            let (file, client) = (machine.find("f").unwrap(), machine.mapper().client(1));
            client.store(machine.fs(), &file, 100, b"junk").unwrap();
            if unmap {
                client.unmap(machine.fs(), &file).unwrap();
            }
            machine.run(grow).unwrap();
            assert_eq!(machine.fs().get("f")[100..104], [0; 4], "{grow}");
        }
    }
}

#[test]
fn a_copy_on_write_fault_on_a_full_device_fails_and_spares_the_snapshot() {
    for mode in PROTECTIONS {
        let mut machine = machine(
            mode,
            &format!(
                "create f; append f 9; persist f 0 9; snapshot s; {}",
                fill("big")
            ),
        );
        let (file, client) = (machine.find("f").unwrap(), machine.mapper().client(1));
        assert_eq!(
            client.store(machine.fs(), &file, 0, b"x"),
            Err(Error::NoSpace)
        );
        assert!(load(&machine, &client, &file, 0).is_ok());
        machine.verify().unwrap();
        machine.run("forget s; persist f 0 9; crash").unwrap();
    }
}

#[test]
fn a_full_device_can_still_protect_mapped_pages() {
    let stores = crate::support::each((0..400).step_by(2), |page| {
        format!("store f {} 9", page * PAGE)
    });
    for end in ["msync f", "unmap", "remount", "crash"] {
        let script = format!(
            "create f; append f {}; {stores} {} {end}",
            400 * PAGE,
            fill("big")
        );
        machine(Mode::FULL, &script).audit().unwrap();
    }
}
