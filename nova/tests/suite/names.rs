//! Paths, links, renames and listings.

use std::ops::ControlFlow;

use nova::sim::Mode;
use nova::{Error, FileKind, FileSystem, Follow, NewFile, Node, OpenFlags, RenameMode};

use crate::support::{Paths, ROOT, each, errno, machine};

#[test]
fn hard_links_share_one_file() {
    let machine = machine(Mode::FULL, "create a; mkdir d; link a d/b; append d/b 7");
    let fs = machine.fs();
    assert_eq!(fs.stat_of("a"), fs.stat_of("d/b"));
    assert_eq!((fs.stat_of("a").links, fs.stat_of("a").size), (2, 7));
    assert_eq!(
        fs.link(&fs.at("d").unwrap(), fs.root(), b"e", ROOT),
        Err(Error::NotPermitted)
    );
    assert_eq!(
        fs.link(&fs.at("a").unwrap(), fs.root(), b"d/b", ROOT),
        Err(Error::Exists)
    );
}

#[test]
fn symlinks_lead_from_their_own_directory_or_from_the_root() {
    let script = "mkdir d; mkdir d/e; create d/f; symlink ../f d/e/up; symlink /d/e abs; symlink gone dangling";
    let machine = machine(Mode::FULL, script);
    let fs = machine.fs();
    for path in ["d/e/up", "abs/up", "abs/../f", "/../d/./e//up"] {
        assert_eq!(fs.at(path).unwrap().ino(), fs.stat_of("d/f").ino, "{path}");
    }
    let link = fs.lookup(fs.root(), b"abs", Follow::No, ROOT).unwrap();
    assert_eq!(fs.read_link(&link).unwrap(), b"/d/e");
    assert_eq!(fs.stat_of("abs/").kind, FileKind::Directory);
    assert_eq!(fs.directory_path(&fs.at("abs").unwrap()).unwrap(), b"/d/e");
    assert_eq!(errno(fs.read_link(fs.root())), 22);
    assert_eq!(fs.at("dangling").err(), Some(Error::NotFound));
    assert_eq!(
        fs.make("empty", NewFile::Symlink(b"")).err(),
        Some(Error::NotFound)
    );
}

#[test]
fn a_path_that_leaves_a_nested_mount_is_handed_back() {
    let script = "create f; symlink /mnt/f inside; symlink /mntf outside; symlink ../f up";
    let machine = machine(Mode::FULL, script);
    let mut options = Mode::FULL.mount_options();
    (options.mount_point, options.nested) = ("/mnt".into(), true);
    let (media, platform) = (machine.media().fork(), machine.platform().clone());
    let fs = FileSystem::mount(media, platform, &options).unwrap();
    assert_eq!(fs.at("inside").unwrap().ino(), fs.stat_of("f").ino);
    for path in ["outside", "up", ".."] {
        assert_eq!(fs.at(path).err(), Some(Error::CrossDevice), "{path}");
    }
}

#[test]
fn open_honours_its_flags() {
    let machine = machine(
        Mode::FULL,
        "create f; append f 9; mkdir d; symlink f s; symlink new dangling",
    );
    let fs = machine.fs();
    let open = |path, flags| fs.open_as(path, flags, ROOT).err();
    assert_eq!(
        open("f", OpenFlags::CREATE | OpenFlags::EXCLUSIVE),
        Some(Error::Exists)
    );
    assert_eq!(
        open("dangling", OpenFlags::CREATE | OpenFlags::EXCLUSIVE),
        Some(Error::Exists)
    );
    assert_eq!(open("s", OpenFlags::NO_FOLLOW), Some(Error::SymlinkLoop));
    assert_eq!(open("f", OpenFlags::DIRECTORY), Some(Error::NotADirectory));
    assert_eq!(open("d", OpenFlags::WRITE), Some(Error::IsADirectory));
    assert_eq!(open("d", OpenFlags::CREATE), Some(Error::IsADirectory));
    assert_eq!(open("other/", OpenFlags::CREATE), Some(Error::IsADirectory));
    assert_eq!(open("dangling", OpenFlags::CREATE), None);
    assert_eq!(fs.stat_of("new").kind, FileKind::File);
    assert_eq!(open("s", OpenFlags::WRITE | OpenFlags::TRUNCATE), None);
    assert_eq!(fs.stat_of("f").size, 0);
}

#[test]
fn dots_and_trailing_slashes_get_the_errors_of_linux() {
    let machine = machine(Mode::FULL, "create f; mkdir d; mkdir d/e");
    let (fs, root) = (machine.fs(), machine.fs().root());
    let rename = |from: &str, to: &str| {
        fs.rename(
            root,
            from.as_bytes(),
            root,
            to.as_bytes(),
            RenameMode::Replace,
            ROOT,
        )
    };
    assert_eq!(fs.at("").err(), Some(Error::NotFound));
    assert_eq!(fs.at("f/").err(), Some(Error::NotADirectory));
    assert_eq!(fs.at("f/.").err(), Some(Error::NotADirectory));
    assert_eq!(fs.remove("f/"), Err(Error::NotADirectory));
    assert_eq!(
        fs.make("d/..", NewFile::Directory).err(),
        Some(Error::Exists)
    );
    assert_eq!(fs.make("fifo/", NewFile::Fifo).err(), Some(Error::NotFound));
    assert_eq!(errno(fs.make("a\0b", NewFile::File)), 22);
    assert_eq!(errno(fs.remove_dir(root, b"d/e/.", ROOT)), 22);
    assert_eq!(fs.remove_dir(root, b"d/e/..", ROOT), Err(Error::NotEmpty));
    assert_eq!(errno(fs.remove_dir(root, b"/", ROOT)), 16);
    assert_eq!(errno(rename("d/.", "x")), 16);
    assert_eq!(rename("f", "x/"), Err(Error::NotADirectory));
    assert_eq!(rename("d/e/", "x/"), Ok(()));
}

#[test]
fn rename_replaces_refuses_or_exchanges() {
    let mut machine = machine(
        Mode::FULL,
        "create f; link f g; mkdir d; mkdir d/e; create d/e/x; mkdir empty",
    );
    let refusals = [
        ("rename-new f g", "already exists"),
        ("exchange f missing", "no such file"),
        ("rename f empty", "is a directory"),
        ("rename empty f", "not a directory"),
        ("rename empty d", "not empty"),
        ("rename d/e/x d", "not empty"),
    ];
    for (step, error) in refusals {
        assert!(
            machine.run(step).unwrap_err().to_string().contains(error),
            "{step}"
        );
    }
    machine
        .run("?rename d d/e/y; ?exchange d/e d; rename f g; exchange f d/e; rename f empty")
        .unwrap();
    machine.verify().unwrap();
    assert_eq!(machine.fs().names("empty"), ["x"]);
    assert_eq!(
        machine.fs().stat_of("d/e").ino,
        machine.fs().stat_of("g").ino
    );
}

#[test]
fn a_file_without_a_name_lives_until_it_is_closed_or_the_power_fails() {
    for open in ["create f; open #1 f; unlink f", "tmpfile #1 /"] {
        for end in ["close #1", "crash", "remount"] {
            let mut machine = machine(Mode::FULL, "create other");
            let before = machine.fs().usage();
            machine.run(&format!("{open}; append #1 100000")).unwrap();
            machine.verify().unwrap();
            assert!(machine.fs().usage().free_blocks < before.free_blocks);
            machine.run(end).unwrap();
            assert_eq!(machine.fs().usage(), before, "{open}; {end}");
        }
    }
}

#[test]
fn only_a_temporary_file_can_gain_a_first_name() {
    let machine = machine(
        Mode::FULL,
        "tmpfile #1 /; append #1 9; link #1 kept; crash; open #2 kept; unlink kept",
    );
    let fs = machine.fs();
    assert_eq!(
        fs.link(&machine.find("#2").unwrap(), fs.root(), b"again", ROOT),
        Err(Error::NotFound)
    );
    let flags = OpenFlags::TEMPORARY | OpenFlags::EXCLUSIVE | OpenFlags::WRITE;
    let private = fs.open_as("/", flags, ROOT).unwrap();
    assert_eq!(
        fs.link(&private, fs.root(), b"never", ROOT),
        Err(Error::NotFound)
    );
}

#[test]
fn a_removed_directory_takes_no_new_names() {
    let machine = machine(Mode::FULL, "mkdir d; create f; open #1 d; rmdir d");
    let (fs, gone) = (machine.fs(), machine.find("#1").unwrap());
    assert_eq!(
        fs.create(&gone, b"x", NewFile::File, 0o644, ROOT).err(),
        Some(Error::NotFound)
    );
    assert_eq!(
        fs.link(&fs.at("f").unwrap(), &gone, b"x", ROOT),
        Err(Error::NotFound)
    );
    assert_eq!(
        fs.rename(fs.root(), b"f", &gone, b"x", RenameMode::Replace, ROOT),
        Err(Error::NotFound)
    );
}

#[test]
fn a_reused_inode_number_has_a_new_generation() {
    let mut machine = machine(Mode::FULL, "create f");
    let old = machine.fs().stat_of("f");
    machine.run("unlink f").unwrap();
    assert_eq!(machine.fs().node(old.ino).err(), Some(Error::Stale));
    machine
        .run(&format!(
            "remount; {}",
            each(0..40, |n| format!("create f{n}"))
        ))
        .unwrap();
    let reused = machine
        .fs()
        .stat(&machine.fs().node(old.ino).unwrap())
        .unwrap();
    assert_ne!(reused.generation, old.generation);
}

#[test]
fn special_files_and_odd_names_survive_a_remount() {
    let files: [(&[u8], _, _, _); 4] = [
        (b"a pipe\n", NewFile::Fifo, FileKind::Fifo, 0),
        ("café".as_bytes(), NewFile::Socket, FileKind::Socket, 0),
        (
            b"\xff\xfe",
            NewFile::CharDevice(0x0103),
            FileKind::CharDevice,
            0x0103,
        ),
        (
            b"...",
            NewFile::BlockDevice(u64::MAX),
            FileKind::BlockDevice,
            u64::MAX,
        ),
    ];
    let mut machine = machine(Mode::FULL, "");
    for (name, what, ..) in files {
        machine
            .fs()
            .create(machine.fs().root(), name, what, 0o640, ROOT)
            .unwrap();
    }
    machine.run("remount").unwrap();
    let fs = machine.fs();
    for (name, _, kind, device) in files {
        let stat = fs
            .stat(&fs.lookup(fs.root(), name, Follow::No, ROOT).unwrap())
            .unwrap();
        assert_eq!((stat.kind, stat.device, stat.mode), (kind, device, 0o640));
    }
}

fn next_entry(fs: &FileSystem, dir: &Node, cookie: u64) -> Option<(String, u64)> {
    let mut next = None;
    let listed = fs.read_dir(dir, cookie, |entry| {
        next = Some((
            String::from_utf8_lossy(entry.name).into_owned(),
            entry.cookie,
        ));
        ControlFlow::Break(())
    });
    listed.unwrap();
    next
}

#[test]
fn cookies_hold_through_changes_cleaning_and_remounts() {
    let files = each(0..100, |n| format!("create d/keep{n}; create d/drop{n}"));
    let mut machine = machine(Mode::FULL, &format!("mkdir d; {files} read d"));
    let (mut cookie, mut seen, mut cleaned) = (0, Vec::new(), 0);
    while let Some((name, next)) = next_entry(machine.fs(), &machine.find("d").unwrap(), cookie) {
        let churn = "create d/brief; unlink d/brief;".repeat(5);
        machine
            .run(&format!(
                "?unlink d/drop{}; {churn} read d",
                seen.len() * 7 % 100
            ))
            .unwrap();
        cleaned += machine.fs().counters().thorough_cleaned_pages;
        machine
            .run(["remount", "crash", "", ""][seen.len() % 4])
            .unwrap();
        seen.push(name);
        cookie = next;
    }
    assert!(cleaned > 0);
    seen.retain(|name| name.starts_with("keep"));
    assert_eq!(
        seen,
        (0..100).map(|n| format!("keep{n}")).collect::<Vec<_>>()
    );
}

#[test]
fn a_listing_that_renames_what_it_meets_stops_at_its_end() {
    let machine = machine(Mode::FULL, "mkdir d; create d/a; create d/b");
    let (fs, dir) = (machine.fs(), machine.find("d").unwrap());
    let (end, mut cookie, mut met) = (fs.listing_end(&dir).unwrap(), 2, Vec::new());
    loop {
        let mut name = Vec::new();
        let listed = fs.read_dir(&dir, cookie, |entry| {
            (name, cookie) = (entry.name.to_vec(), entry.cookie);
            ControlFlow::Break(())
        });
        listed.unwrap();
        if cookie >= end {
            break;
        }
        let renamed = fs.rename(
            &dir,
            &name,
            &dir,
            &name.repeat(2),
            RenameMode::Replace,
            ROOT,
        );
        renamed.unwrap();
        met.push(name);
    }
    assert_eq!(met, [b"a", b"b"]);
}

#[test]
fn a_removed_directory_cannot_be_listed() {
    let machine = machine(Mode::FULL, "mkdir d; open #1 d; rmdir d");
    let dir = machine.find("#1").unwrap();
    let listed = machine.fs().read_dir(&dir, 0, |_| ControlFlow::Break(()));
    assert_eq!(listed, Err(Error::NotFound));
}

#[test]
fn a_removed_directory_leads_up_to_its_parent_and_to_no_later_one() {
    let mut machine = machine(Mode::FULL, "mkdir p; mkdir p/d; open #1 p/d; rmdir p/d");
    let dir = machine.find("#1").unwrap();
    let up = |fs: &FileSystem| fs.lookup(&dir, b"..", Follow::No, ROOT).map(|it| it.ino());
    let parent = machine.fs().stat_of("p").ino;
    assert_eq!(up(machine.fs()), Ok(parent));
    assert_eq!(machine.fs().directory_path(&dir), Err(Error::NotFound));
    machine.run("rmdir p; mkdir q").unwrap();
    assert_eq!(machine.fs().stat_of("q").ino, parent);
    assert_eq!(up(machine.fs()), Err(Error::NotFound));
}

#[test]
fn no_directory_moves_below_itself_however_deep_the_tree_has_been() {
    let (machine, mut rng) = (machine(Mode::NONE, ""), fastrand::Rng::with_seed(1));
    let fs = machine.fs();
    // Each directory's parent. The first is the root.
    let (mut nodes, mut parents) = (vec![fs.root().clone()], vec![0]);
    let make = |at: &Node, index: usize| {
        let name = index.to_string();
        fs.create(at, name.as_bytes(), NewFile::Directory, 0o755, ROOT)
            .unwrap()
    };
    for index in 1..60 {
        nodes.push(make(&nodes[index - 1], index));
        parents.push(index - 1);
    }
    let mut refusals = 0;
    for _ in 0..20_000 {
        let (moved, to) = (rng.usize(1..60), rng.usize(..60));
        let (name, from) = (moved.to_string().into_bytes(), &nodes[parents[moved]]);
        if rng.u8(..8) == 0 && moved != to && !parents.contains(&moved) {
            // Its number comes back, somewhere else.
            fs.remove_dir(from, &name, ROOT).unwrap();
            nodes[moved] = fs.root().clone();
            (nodes[moved], parents[moved]) = (make(&nodes[to], moved), to);
            continue;
        }
        let mut line = std::iter::successors(Some(to), |&at| (at != 0).then(|| parents[at]));
        let is_below = line.any(|above| above == moved);
        let result = fs.rename(from, &name, &nodes[to], &name, RenameMode::Replace, ROOT);
        assert_eq!(
            result.map_err(Error::errno),
            if is_below { Err(22) } else { Ok(()) }
        );
        match is_below {
            true => refusals += 1,
            false => parents[moved] = to,
        }
    }
    assert!(refusals > 500, "{refusals}");
}
