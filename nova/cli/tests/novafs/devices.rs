//! `--device`: one file system in several files.

use std::fs::File;
use std::os::unix::fs::FileExt;

use crate::support::{Scratch, isolated, noise, text};

const SET: &str = "img --device b --device c";
/// The order of the files is in their labels.
const SHUFFLED: &str = "c --device img --device b";

fn with_set() -> Scratch {
    Scratch::with_image("--size 32M --device b --device c")
}

#[test]
fn every_command_works_on_a_set_in_any_order() {
    let (scratch, large) = (with_set(), noise(1, 40 << 20));
    scratch.write("large", &large);
    scratch.write("small", "small");
    scratch.ok(&format!("put {SET} large /f"));
    scratch.ok(&format!("snapshot create {SHUFFLED} s"));
    scratch.ok(&format!("put {SHUFFLED} small /f"));
    assert_eq!(scratch.ok(&format!("cat {SET} f")), "small");
    assert!(scratch.ok(&format!("snapshot list {SET}")).contains("40.0"));
    scratch.ok(&format!("snapshot rollback {SET} s"));
    scratch.ok(&format!("snapshot delete {SET} s"));
    assert_eq!(scratch.ok(&format!("ls {SHUFFLED}")), "f\n");

    scratch.ok(&format!("inject flip {SHUFFLED} --path f --offset 39M"));
    scratch.exits(4, &format!("fsck {SET}"));
    scratch.exits(1, &format!("scrub {SET}"));
    scratch.ok(&format!("fsck {SHUFFLED} --repair"));
    scratch.ok(&format!("get {SHUFFLED} f copy"));
    assert!(scratch.read("copy") == large);
    // Each file gives 4 MiB to its labels.
    let image = scratch.inspect("--device b --device c");
    assert_eq!(image["superblock"]["size"], (3 * 28) << 20);
    assert_eq!(image["space"]["data"], 40 << 20);
}

#[test]
fn a_set_can_be_mounted() {
    isolated(|| {
        let (scratch, large) = (with_set(), noise(1, 40 << 20));
        let mounted = scratch.mount("--device c --device b");
        scratch.write("mnt/f", &large);
        scratch.fails(1, "ls b", "in use");
        mounted.unmount();
        assert!(scratch.exits(0, &format!("cat {SET} f")).stdout == large);
    });
}

#[test]
fn a_set_that_is_not_whole_is_refused_and_left_alone() {
    let scratch = with_set();
    scratch.ok("mkfs other --size 32M --sparse --device stranger");
    scratch.ok("mkfs lone --size 32M --sparse");
    scratch.shell("ln b twin; cp c short; truncate -s 30M short");
    let files = || ["img", "b", "c", "stranger", "lone"].map(|name| scratch.read(name));
    let before = files();
    for (given, cause) in [
        ("img", "device 2 of the file system's 3 is missing; give it"),
        ("c --device b", "device 1 of the file system's 3 is missing"),
        (
            "img --device b --device stranger",
            "img + b + stranger: device 3 of those given belongs to another",
        ),
        (
            "img --device b --device twin",
            "twin: the file is given twice",
        ),
        ("img --device b --device short", "truncated"),
        ("img --device b --device gone", "No such file"),
        ("lone --device b", "device 1 of those given"),
    ] {
        scratch.fails(1, &format!("ls {given}"), cause);
        scratch.fails(1, &format!("snapshot create {given} s"), cause);
        scratch.fails(8, &format!("fsck {given} --repair"), cause);
    }
    assert!(files() == before);
}

#[test]
fn mkfs_makes_every_file_or_none() {
    let scratch = Scratch::new();
    scratch.write("old", "precious");
    for (devices, cause) in [
        ("--device old", "old: the file exists; --force"),
        ("--device ./img", "given twice"),
        ("--device missing/b", "missing/b: No such file"),
        ("--device old --force --lanes 0", "lanes"),
        ("--device b --size 600G", "between 32 MiB and 1 TiB"),
    ] {
        scratch.fails(1, &format!("mkfs img --sparse {devices}"), cause);
        assert_eq!(scratch.shell("ls -A; cat old"), "old\nprecious");
    }
}

#[test]
fn no_file_of_a_set_is_copied_into_it_or_replaced() {
    let scratch = with_set();
    scratch.write("impostor", "text");
    scratch.ok(&format!("put {SET} impostor /c"));
    scratch.fails(1, &format!("put {SET} b /"), "the image itself");
    scratch.fails(1, &format!("get {SET} /c ."), "the image itself");
    scratch.ok(&format!("fsck {SET}"));
}

#[test]
fn a_damaged_label_is_reported_and_repaired() {
    let scratch = with_set();
    let device = File::options().write(true).open(scratch.path("b")).unwrap();
    for (place, repair) in [(0, "scrub"), ((32 << 20) - 4096, "fsck --repair")] {
        device.write_all_at(b"stray", place + 20).unwrap();
        let report = text(&scratch.exits(4, &format!("fsck {SET}")).stdout);
        assert!(report.contains("label is damaged"), "{report}");
        scratch.exits(1, &format!("{repair} {SET}"));
        scratch.ok(&format!("fsck {SET}"));
    }
}
