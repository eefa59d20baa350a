//! `mkfs`, and what every command does with a file that it cannot use.

use std::fs;

use crate::reader::CRC;
use crate::support::{Scratch, isolated, noise, text};

const READERS: [&str; 5] = [
    "ls img",
    "cat img f",
    "get img f out",
    "inspect img",
    "snapshot list img",
];
const WRITERS: [&str; 4] = [
    "put img . /",
    "snapshot create img s",
    "inject flip img --offset 0",
    "mount img .",
];
const CHECKERS: [&str; 3] = ["fsck img", "fsck img --repair", "scrub img"];

#[track_caller]
fn assert_all_refuse(scratch: &Scratch, cause: &str) {
    let before = fs::read(scratch.path("img")).ok();
    READERS
        .iter()
        .chain(&WRITERS)
        .for_each(|line| scratch.fails(1, line, cause));
    CHECKERS
        .iter()
        .for_each(|line| scratch.fails(8, line, cause));
    assert!(fs::read(scratch.path("img")).ok() == before);
}

#[test]
fn sizes_may_be_typed_in_many_ways() {
    let scratch = Scratch::new();
    let gib = 1 << 30;
    for (size, bytes) in [
        ("1G", gib),
        ("1g", gib),
        ("1GiB", gib),
        ("1.5G", gib * 3 / 2),
        ("33554432", 32 << 20),
    ] {
        scratch.ok(&format!("mkfs img --sparse --force --size {size}"));
        assert_eq!(fs::metadata(scratch.path("img")).unwrap().len(), bytes);
    }
}

#[test]
fn the_options_of_mkfs_reach_the_superblock() {
    let scratch = Scratch::with_image("--size 64M --protect metadata --lanes 3 --dead-zone 2M");
    let superblock = &scratch.inspect("")["superblock"];
    assert_eq!(superblock["size"], 64 << 20);
    assert_eq!(superblock["protection"], "metadata");
    assert_eq!(superblock["lanes"], 3);
    assert_eq!(superblock["dead_zone"], 2 << 20);
    assert_eq!(
        Scratch::with_image("").inspect("")["superblock"]["protection"],
        "full"
    );
}

#[test]
fn a_refused_mkfs_leaves_nothing() {
    let scratch = Scratch::new();
    scratch.fails(2, "mkfs img --size 1,5G", "as in 1.5G");
    scratch.fails(2, "mkfs img --protect most", "none, metadata or full");
    scratch.fails(1, "mkfs img --size 31M", "between 32 MiB and 1 TiB");
    scratch.fails(1, "mkfs img --size 2T", "between 32 MiB and 1 TiB");
    scratch.fails(
        1,
        "mkfs img --size 32M --lanes 0",
        "between 1 and 256 lanes",
    );
    scratch.fails(1, "mkfs img --size 32M --dead-zone 16M", "dead zone");
    scratch.fails(1, "mkfs missing/img", "No such file");
    scratch.fails(1, "mkfs . --force", "not a regular file");
    scratch.fails(1, "mkfs new/", "not a regular file");
    scratch.shell("ln -s nowhere dangling");
    scratch.fails(1, "mkfs dangling --force", "a symlink to nothing");
    assert_eq!(scratch.shell("ls -A"), "dangling\n");
}

#[test]
fn a_forced_mkfs_keeps_the_files_owner_and_mode() {
    isolated(|| {
        let scratch = Scratch::with_image("--size 32M");
        scratch.shell("chown 12:34 img; chmod 640 img");
        scratch.ok("mkfs img --size 32M --sparse --force");
        assert_eq!(scratch.shell("stat -c '%u %g %a' img"), "12 34 640\n");
    });
}

#[test]
fn mkfs_overwrites_only_when_forced_and_only_if_it_succeeds() {
    let scratch = Scratch::new();
    scratch.write("img", "precious");
    scratch.fails(1, "mkfs img --size 32M", "--force");
    scratch.fails(1, "mkfs img --size 32M --lanes 0 --force", "lanes");
    assert_eq!(scratch.read("img"), b"precious");

    scratch.ok("mkfs img --size 32M --force");
    scratch.put("f", "kept");
    scratch.fails(1, "mkfs img --size 32M", "--force");
    assert_eq!(scratch.ok("cat img f"), "kept");
    scratch.ok("mkfs img --size 32M --force");
    assert_eq!(scratch.ok("ls img"), "");
}

#[test]
fn a_file_that_is_no_whole_image_is_refused_and_left_alone() {
    let scratch = Scratch::new();
    assert_all_refuse(&scratch, "No such file");
    for contents in [Vec::new(), b"text".to_vec(), noise(1, 32 << 20)] {
        scratch.write("img", contents);
        assert_all_refuse(&scratch, "not a NOVA image");
    }
    scratch.ok("mkfs img --size 64M --sparse --force");
    scratch.shell("truncate -s 40M img");
    assert_all_refuse(&scratch, "truncated");
}

#[test]
fn a_newer_version_or_an_unknown_feature_is_refused_by_name_and_left_alone() {
    for (offset, byte, cause) in [(12, 3, "format version 3"), (21, 1, "flags 0x10000000000")] {
        let scratch = Scratch::with_image("--size 32M");
        let mut image = scratch.read("img");
        for start in [0, image.len() - 4096] {
            let superblock = &mut image[start..start + 128];
            superblock[offset] = byte;
            let crc = CRC.checksum(&superblock[12..]);
            superblock[8..12].copy_from_slice(&crc.to_le_bytes());
        }
        scratch.write("img", image);
        assert_all_refuse(&scratch, cause);
    }
}

#[test]
fn an_image_in_use_is_refused() {
    let scratch = Scratch::with_image("--size 32M");
    let _writer = nova::Image::open(scratch.path("img")).unwrap();
    assert_all_refuse(&scratch, "in use");
    scratch.fails(1, "mkfs img --force", "in use");
}

#[test]
fn reading_never_changes_the_file() {
    let scratch = Scratch::with_image("--size 32M");
    scratch.put("f", "contents");
    scratch.ok("inject flip img --path f");
    let before = scratch.read("img");
    READERS.iter().for_each(|line| drop(scratch.ok(line)));
    scratch.exits(4, "fsck img");
    assert!(scratch.read("img") == before);
}

#[test]
fn misuse_of_fsck_is_not_mistaken_for_a_repair() {
    Scratch::new().fails(16, "fsck", "IMAGE");
}

#[test]
fn a_full_host_disk_is_a_message() {
    isolated(|| {
        let scratch = Scratch::new();
        scratch.shell("mkdir disk; mount -t tmpfs -o size=24M tmpfs disk");
        scratch.fails(1, "mkfs disk/img --size 64M", "is full");
        assert_eq!(scratch.shell("ls -A disk"), "");

        scratch.ok("mkfs disk/img --size 256M --sparse");
        scratch.write("small", "small");
        scratch.write("large", noise(1, 40 << 20));
        scratch.ok("put disk/img small /");
        let errors = text(&scratch.exits(1, "put disk/img large /").stderr);
        assert!(errors.contains("is full"), "{errors}");
        assert_eq!(scratch.ok("ls disk/img"), "small\n");
        assert_eq!(scratch.ok("cat disk/img small"), "small");
        scratch.ok("fsck disk/img");

        scratch.shell("mount -o remount,size=128M disk");
        scratch.ok("put disk/img large /");
        scratch.ok("fsck disk/img");
    });
}
