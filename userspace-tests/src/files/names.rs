//! Directories, and the names in them.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use nova_client::{self as fs, File, FileType};
use runtime::abi::dirent::DirentHeader;
use runtime::error::*;
use runtime::flag::{CallFlags, StdFsCallKind};
use runtime::process::{self, Limits};

use super::{PAGE, errno, file_with, free_blocks, pattern};

suite! {
    tests: [
        links_lead_to_their_files,
        a_rename_replaces_refuses_or_exchanges,
        a_file_without_a_name_lives_until_it_is_closed,
        a_temporary_file_can_be_given_a_name,
        special_files_are_named_and_not_opened,
        any_bytes_make_a_name_up_to_the_limits,
        a_listing_holds_while_its_directory_changes,
        a_listing_that_renames_each_entry_ends,
        a_removed_directory_cannot_be_listed,
        paths_start_at_any_open_directory,
    ],
    two_cpu_tests: [a_deep_tree_is_made_and_removed_with_few_handles],
}

fn list(path: &str) -> Vec<Vec<u8>> {
    let mut names: Vec<_> = fs::read_dir(path)
        .unwrap()
        .map(|entry| entry.unwrap().name)
        .collect();
    names.sort();
    names
}

fn links_lead_to_their_files() {
    fs::write("f", "data").unwrap();
    fs::hard_link("f", "hard").unwrap();
    fs::symlink("hard", "soft").unwrap();
    assert_eq!(fs::metadata("f").unwrap().links, 2);
    fs::remove_file("f").unwrap();
    assert_eq!(fs::read("soft").unwrap(), b"data");
    assert_eq!(fs::read_link("soft").unwrap(), b"hard");
    assert!(fs::symlink_metadata("soft").unwrap().is_symlink());
    assert_eq!(errno(File::open(fs::no_follow("soft"))), ELOOP);
    fs::symlink("loop", "loop").unwrap();
    assert_eq!(errno(fs::read("loop")), ELOOP);
    fs::symlink([b'x'; 4095], "long").unwrap();
    assert_eq!(fs::read_link("long").unwrap(), [b'x'; 4095]);
    assert_eq!(errno(fs::hard_link(".", "directory")), EPERM);
}

fn a_rename_replaces_refuses_or_exchanges() {
    fs::create_dir_all("d/e").unwrap();
    fs::write("a", "A").unwrap();
    fs::write("d/b", "B").unwrap();
    assert_eq!(errno(fs::rename_no_replace("a", "d/b")), EEXIST);
    fs::exchange("a", "d/b").unwrap();
    assert_eq!(
        [fs::read("a").unwrap(), fs::read("d/b").unwrap()],
        [b"B", b"A"]
    );
    fs::rename("a", "d/b").unwrap();
    assert_eq!(fs::read("d/b").unwrap(), b"B");
    assert_eq!(list("."), [b"d"]);
    assert_eq!(errno(fs::rename("d", "d/e/inside")), EINVAL);
    assert_eq!(errno(fs::remove_dir("d")), ENOTEMPTY);
    assert_eq!(errno(fs::remove_file("d/e")), EISDIR);
}

fn a_file_without_a_name_lives_until_it_is_closed() {
    let (bytes, mut read) = (pattern(1, 100 * PAGE), Vec::new());
    let file = file_with("f", &bytes);
    fs::remove_file("f").unwrap();
    fs::write("other", pattern(2, 100 * PAGE)).unwrap();
    file.read_to_end(&mut read).unwrap();
    assert!(read == bytes);
    assert_eq!(file.metadata().unwrap().links, 0);
    let free = free_blocks();
    drop(file);
    assert!(free_blocks() >= free + 100);
}

fn a_temporary_file_can_be_given_a_name() {
    let options = File::options().write(true).temporary(true);
    let (file, never) = (
        options.open(".").unwrap(),
        options.create_new(true).open(".").unwrap(),
    );
    file.write_all(b"whole").unwrap();
    assert!(list(".").is_empty());
    fs::hard_link(&file, "f").unwrap();
    assert_eq!(fs::read("f").unwrap(), b"whole");
    assert_eq!(errno(fs::hard_link(&never, "g")), ENOENT);
}

fn special_files_are_named_and_not_opened() {
    use FileType::{BlockDevice, CharDevice, Fifo, Socket};
    for (kind, device) in [
        (Fifo, 0),
        (Socket, 0),
        (CharDevice, 0x103),
        (BlockDevice, 1 << 40),
    ] {
        fs::mknod("node", kind, 0o640, device).unwrap();
        let stat = fs::metadata("node").unwrap();
        assert_eq!(
            (stat.file_type(), stat.permissions(), stat.device),
            (kind, 0o640, device)
        );
        assert_eq!(
            fs::read_dir(".")
                .unwrap()
                .next()
                .unwrap()
                .unwrap()
                .file_type,
            kind
        );
        assert_eq!(errno(File::open("node")), ENXIO);
        fs::remove_file("node").unwrap();
    }
}

fn any_bytes_make_a_name_up_to_the_limits() {
    let names: [&[u8]; 5] = [
        b" a b ",
        b"line\nbreak",
        &[b'n'; 255],
        "\u{e9}".as_bytes(),
        b"\xff\xfe",
    ];
    names.iter().for_each(|name| fs::write(name, name).unwrap());
    assert_eq!(list("."), names);
    names
        .iter()
        .for_each(|name| assert_eq!(fs::read(name).unwrap(), *name));
    assert_eq!(errno(fs::write([b'n'; 256], "")), ENAMETOOLONG);
    assert_eq!(errno(fs::write(b"a\0b", "")), EINVAL);
    let path_of = |length: usize| String::from(".") + &"/".repeat(length - 6) + " a b ";
    assert_eq!(fs::read(path_of(4095)).unwrap(), b" a b ");
    assert_eq!(errno(fs::read(path_of(4096))), ENAMETOOLONG);
}

fn a_listing_holds_while_its_directory_changes() {
    // Enough for several batches.
    const STAYING: usize = 1000;
    for index in 0..STAYING {
        fs::write(format!("stays-{index}"), "").unwrap();
        fs::write(format!("goes-{index}"), "").unwrap();
    }
    let (mut seen, mut cookies) = (Vec::new(), Vec::new());
    for entry in fs::read_dir(".").unwrap().map(Result::unwrap) {
        if entry.name.starts_with(b"stays") {
            fs::rename(format!("goes-{}", STAYING - 1 - seen.len()), "comes").unwrap();
            seen.push(entry.name);
            cookies.push(entry.cookie);
        }
    }
    let mut again = fs::read_dir(".").unwrap();
    again.seek(cookies[499]);
    assert_eq!(again.next().unwrap().unwrap().name, seen[500]);
    seen.sort();
    assert_eq!(seen, list(".")[1..]);
}

fn a_listing_that_renames_each_entry_ends() {
    (0..5).for_each(|index| fs::write(format!("old-{index}"), "").unwrap());
    let mut listing = fs::read_dir(".").unwrap();
    for pass in 0..2 {
        let rename = |entry: fs::Result<fs::DirEntry>| {
            let name = entry.unwrap().name;
            fs::rename(&name, [&name[..], b"+"].concat()).unwrap();
            // The listing's end outlasts the service.
            if name == b"old-0" {
                super::restart::kill_service();
            }
        };
        assert_eq!(
            listing.by_ref().take(20).map(rename).count(),
            5,
            "pass {pass}"
        );
        listing.seek(0);
    }
}

fn a_removed_directory_cannot_be_listed() {
    fs::create_dir("d").unwrap();
    let listing = fs::read_dir("d").unwrap();
    fs::remove_dir("d").unwrap();
    let words = [
        StdFsCallKind::Getdents as u64,
        0,
        size_of::<DirentHeader>() as u64,
    ];
    let (directory, flags) = (
        listing.directory().fd(),
        CallFlags::STD_FS | CallFlags::READ,
    );
    let refusal = directory.call(&mut [0; 100], flags, &words).unwrap_err();
    assert_eq!((refusal.errno, listing.count()), (ENOENT, 0));
}

fn a_deep_tree_is_made_and_removed_with_few_handles() {
    let path = "d//".repeat(300);
    for _ in 0..2 {
        fs::create_dir_all(&path).unwrap();
    }
    assert_eq!(list(&path).len(), 0);
    for depth in [1, 100, 300] {
        fs::create_dir_all(format!("{}side/inner", &path[..3 * depth])).unwrap();
    }
    fs::write(format!("{path}f"), "").unwrap();
    assert_eq!(errno(fs::create_dir_all(format!("{path}f"))), EEXIST);
    assert_eq!(errno(fs::create_dir_all(format!("{path}f/g"))), ENOTDIR);
    process::limit(Limits {
        fds: 40,
        ..Limits::NONE
    });
    fs::remove_dir_all("d").unwrap();
    assert_eq!(list(".").len(), 0);
}

fn paths_start_at_any_open_directory() {
    let here = fs::current_dir().unwrap();
    fs::create_dir_all("a/b").unwrap();
    let directory = File::open("a/b").unwrap();
    fs::set_current_dir("a/b").unwrap();
    fs::rename("../../a", "../../moved").unwrap();
    assert_eq!(
        fs::current_dir().unwrap(),
        [&here[..], b"/moved/b"].concat()
    );
    fs::write(directory.at("f"), "found").unwrap();
    let whole = [&here[..], b"/moved/b/f"].concat();
    for path in [b"f", &whole[..], &whole[fs::MOUNT_POINT.len()..]] {
        assert_eq!(fs::read(path).unwrap(), b"found");
    }
    fs::remove_file("f").unwrap();
    fs::remove_dir("../b").unwrap();
    assert_eq!(errno(fs::write("f", "")), ENOENT);
}
