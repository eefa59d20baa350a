//! Snapshots as users meet them. The model and the explorer check their contents.

use nova::sim::{Mode, SimMapper};
use nova::{Error, FileSystem, NewFile, OpenFlags, Platform, RenameMode, XattrMode};

use crate::model::unused_blocks;
use crate::support::{MIB, PROTECTIONS, Paths, ROOT, changes, each, errno, fill, machine};

#[test]
fn mkdir_and_rmdir_in_the_hidden_directory_take_and_delete() {
    let machine = machine(Mode::FULL, "create f");
    let fs = machine.fs();
    fs.make(".snapshots/monday", NewFile::Directory).unwrap();
    assert_eq!(fs.names("/"), ["f"]);
    assert_eq!(fs.names(".snapshots"), ["monday"]);
    assert_eq!(fs.snapshots()[0].taken, machine.platform().now());
    assert_eq!(
        fs.make(".snapshots/monday", NewFile::Directory).err(),
        Some(Error::Exists)
    );
    assert_eq!(
        fs.make(".snapshots", NewFile::File).err(),
        Some(Error::Exists)
    );
    assert!(fs.make(".snapshots/file", NewFile::File).is_err());
    let old = fs.at(".snapshots/monday/f").unwrap();
    fs.remove_dir(fs.root(), b".snapshots/monday", ROOT)
        .unwrap();
    assert!(fs.names(".snapshots").is_empty());
    assert_eq!(fs.read(&old, 0, &mut [0]), Err(Error::Stale));
}

#[test]
fn nothing_in_a_snapshot_can_be_changed() {
    let machine = machine(Mode::FULL, "create f; append f 9; snapshot s");
    let (fs, root) = (machine.fs(), machine.fs().root());
    let old = fs.at(".snapshots/s/f").unwrap();
    let attempts = [
        fs.write(&old, 0, b"x", ROOT),
        fs.truncate(&old, 0, ROOT),
        fs.set_attributes(&old, &changes(|c| c.mode = Some(0)), ROOT),
        fs.set_xattr(&old, b"user.a", b"", XattrMode::Any, ROOT),
        fs.remove(".snapshots/s/f"),
        fs.make(".snapshots/s/g", NewFile::File).map(drop),
        fs.open_as(".snapshots/s/f", OpenFlags::WRITE, ROOT)
            .map(drop),
        machine.mapper().client(1).store(fs, &old, 0, b"x"),
    ];
    assert_eq!(attempts, [Err(Error::ReadOnly); 8]);
    assert_eq!(fs.link(&old, root, b"g", ROOT), Err(Error::CrossDevice));
    assert!(
        fs.rename(
            root,
            b".snapshots/s/f",
            root,
            b"g",
            RenameMode::Replace,
            ROOT
        )
        .is_err()
    );
    assert_eq!(fs.get(".snapshots/s/f").len(), 9);
    machine.verify().unwrap();
}

#[test]
fn the_list_says_what_deleting_each_would_free() {
    let script = format!(
        "create f; append f {MIB}; snapshot a; snapshot b; write f 0 {MIB}; snapshot c; write f 0 8192"
    );
    for restart in ["", "remount", "crash"] {
        let mut machine = machine(Mode::FULL, &format!("{script}; {restart}"));
        let exclusive = |fs: &FileSystem| {
            fs.snapshots()
                .iter()
                .map(|s| s.exclusive_bytes)
                .collect::<Vec<_>>()
        };
        assert_eq!(exclusive(machine.fs()), [0, 0, 8192]);
        machine.run("forget b; reclaim").unwrap();
        assert_eq!(exclusive(machine.fs()), [MIB, 8192]);
        let before = machine.fs().usage().free_blocks;
        machine.run("forget a; reclaim").unwrap();
        assert_eq!(machine.fs().usage().free_blocks, before + 256);
    }
}

#[test]
fn all_space_comes_back_whatever_the_order_of_deletion() {
    let round = |n| {
        format!(
            "create f{n}; append f{n} 9000; write keep {} 5000; snapshot s{n}; unlink f{n}",
            n * 3000
        )
    };
    for (mode, stride) in PROTECTIONS.into_iter().zip([1, 7, 19]) {
        let mut machine = machine(mode, "");
        let at_first = unused_blocks(&machine);
        machine
            .run(&format!("create keep; {}", each(0..20, round)))
            .unwrap();
        for n in 0..20 {
            let then = ["reclaim", "remount", "crash", ""][n % 4];
            machine
                .run(&format!("forget s{}; {then}", n * stride % 20))
                .unwrap();
            machine.verify().unwrap();
        }
        machine.remove_everything().unwrap();
        assert_eq!(unused_blocks(&machine), at_first);
    }
}

#[test]
fn cleaning_keeps_what_snapshots_need() {
    let churn =
        "write f 0 100; write f 4096 4096; chmod f 600; create g; rename g h; unlink h;".repeat(80);
    let mut machine = machine(
        Mode::FULL,
        &format!(
            "create f; {}",
            each(0..4, |n| format!("{churn} create k{n}; snapshot s{n}"))
        ),
    );
    assert!(machine.fs().counters().thorough_cleaned_pages > 0);
    machine
        .run(&format!(
            "crash; forget s1; {churn} remount; rollback s2; {churn} crash"
        ))
        .unwrap();
    machine.audit().unwrap();
}

#[test]
fn rollback_refuses_while_files_are_open_or_later_snapshots_exist() {
    let machine = machine(
        Mode::FULL,
        "create f; snapshot old; unlink f; create g; snapshot new",
    );
    let (media, mut options) = (machine.media().fork(), Mode::FULL.mount_options());
    options.mapper = Some(SimMapper::new(media.clone()));
    let mut fs = FileSystem::mount(media, machine.platform().clone(), &options).unwrap();
    let open = fs.at("g").unwrap();
    assert_eq!(errno(fs.rollback(b"old", true, ROOT)), 16);
    drop(open);
    assert_eq!(errno(fs.rollback(b"old", false, ROOT)), 16);
    assert_eq!(fs.rollback(b"missing", true, ROOT), Err(Error::NotFound));
    assert_eq!(fs.names("/"), ["g"]);
    let newest = fs.snapshots()[1].id;
    fs.rollback(b"old", true, ROOT).unwrap();
    assert_eq!(
        (fs.names("/"), fs.names(".snapshots")),
        (vec!["f".into()], vec!["old".into()])
    );
    fs.create_snapshot(b"new", ROOT).unwrap();
    assert!(fs.snapshots()[1].id > newest);
}

#[test]
fn a_snapshot_can_be_deleted_on_a_full_device_and_its_space_used_at_once() {
    for mode in PROTECTIONS {
        let snapshots = each(0..200, |n| format!("snapshot s{n}"));
        let forgets = each(0..200, |n| format!("forget s{n}"));
        let script = format!(
            "create f; append f {MIB}; {snapshots} unlink f; {} {forgets} append big 900000",
            fill("big")
        );
        machine(mode, &script).audit().unwrap();
    }
}

#[test]
fn deleting_newest_first_does_not_walk_what_stays_held_each_time() {
    let steps_with = |old_files| {
        let files = each(0..old_files, |n| format!("create old{n}"));
        let snapshots = each(0..200, |n| format!("create new{n}; snapshot s{n}"));
        let unlinks = each(0..old_files, |n| format!("unlink old{n}"))
            + &each(0..200, |n| format!("unlink new{n}"));
        let mut machine = machine(Mode::NONE, &format!("{files} {snapshots} {unlinks}"));
        let mut steps = 0;
        for n in (1..200).rev() {
            machine.run(&format!("forget s{n}")).unwrap();
            steps += std::iter::from_fn(|| machine.fs().reclaim().unwrap().then_some(())).count();
        }
        machine.verify().unwrap();
        machine.run("remount; forget s0").unwrap();
        machine.audit().unwrap();
        assert_eq!(machine.fs().usage().inodes, 1);
        steps
    };
    let (few, many) = (steps_with(300), steps_with(3000));
    assert!(many < 2 * few, "{few} steps, then {many}");
}
