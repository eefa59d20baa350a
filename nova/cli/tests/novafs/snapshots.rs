//! `snapshot`, and snapshots as the other commands see them.

use crate::support::{Scratch, noise};

#[test]
fn a_snapshot_keeps_its_files_until_it_is_deleted() {
    let scratch = Scratch::with_image("--size 32M");
    scratch.put("f", noise(1, 1 << 20));
    scratch.ok("snapshot create img monday");
    scratch.put("f", "new");
    scratch.ok("snapshot create img tuesday");

    assert_eq!(scratch.ok("ls img"), "f\n");
    assert_eq!(scratch.ok("ls img .snapshots"), "monday\ntuesday\n");
    scratch.ok("get img .snapshots/monday/f old");
    assert!(scratch.read("old") == noise(1, 1 << 20));
    scratch.fails(1, "put img old .snapshots/monday", "read-only");
    let list = scratch.ok("snapshot list img");
    let rows: Vec<_> = list.lines().skip(1).map(|row| row[20..].trim()).collect();
    // The file that was replaced has 1 MiB of data, and two copies of a log page.
    assert_eq!(rows, ["1.01 MiB  monday", "0 B  tuesday"]);

    let image = scratch.inspect("");
    assert_eq!(image["snapshots"][0]["name"], "monday");
    assert_eq!(image["space"]["snapshot_data"], 1 << 20);
    scratch.ok("fsck img");
    scratch.ok("snapshot delete img monday");
    assert_eq!(scratch.inspect("")["space"]["snapshot_data"], 0);
    scratch.ok("fsck img");
}

#[test]
fn rollback_discards_later_snapshots_only_when_forced() {
    let scratch = Scratch::with_image("--size 32M");
    scratch.put("f", "one");
    scratch.ok("snapshot create img first");
    scratch.put("f", "two");
    scratch.put("g", "two");
    scratch.ok("snapshot create img second");
    scratch.put("f", "three");

    scratch.fails(1, "snapshot rollback img first", "force");
    assert_eq!(scratch.ok("cat img f"), "three");
    scratch.ok("snapshot rollback img second");
    assert_eq!(scratch.ok("cat img f"), "two");
    scratch.ok("snapshot rollback img first --force");
    assert_eq!(scratch.ok("cat img f"), "one");
    assert_eq!(scratch.ok("ls img"), "f\n");
    assert_eq!(scratch.ok("ls img .snapshots"), "first\n");
    scratch.ok("fsck img");
}

#[test]
fn put_takes_no_snapshot_by_accident() {
    let scratch = Scratch::with_image("--size 32M");
    scratch.shell("mkdir -p tree/.snapshots/daily");
    scratch.fails(1, "put img tree /.snapshots", "read-only");
    scratch.exits(1, "put img tree/. /");
    assert_eq!(scratch.ok("ls img .snapshots"), "");
}

#[test]
fn wrong_names_are_refused() {
    let scratch = Scratch::with_image("--size 32M");
    scratch.ok("snapshot create img s");
    scratch.fails(
        1,
        "snapshot create img s",
        "snapshot 's': the name already exists",
    );
    scratch.fails(1, "snapshot create img a/b", "snapshot 'a/b'");
    scratch.fails(1, "snapshot delete img t", "snapshot 't': no such");
    scratch.fails(1, "snapshot rollback img t", "snapshot 't': no such");
    assert_eq!(scratch.ok("ls img .snapshots"), "s\n");
}
