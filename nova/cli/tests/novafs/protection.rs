//! `inject`, and what `fsck`, `scrub` and `inspect` make of its damage.

use crate::support::{Scratch, noise, text};

fn with_file() -> (Scratch, Vec<u8>) {
    let (scratch, contents) = (Scratch::with_image("--size 32M"), noise(1, 3 * 4096));
    scratch.shell("mkdir d");
    scratch.write("d/f", &contents);
    scratch.ok("put img d /");
    (scratch, contents)
}

/// Overwrites both copies of the first page of a file's log.
fn destroy_log(scratch: &Scratch, path: &str) {
    let page = &scratch.inspect(path)["log_pages"][0];
    for copy in ["primary", "replica"] {
        scratch.ok(&format!(
            "inject scribble img --offset {} --length 4K",
            page[copy]
        ));
    }
}

#[test]
fn inject_changes_exactly_what_it_is_told_to() {
    let scratch = Scratch::with_image("--size 32M --protect none");
    let mut contents = noise(1, 3 * 4096);
    scratch.put("f", &contents);
    scratch.ok("inject flip img --path f --offset 5000 --bit 3");
    contents[5000] ^= 8;
    assert!(scratch.exits(0, "cat img f").stdout == contents);

    let before = scratch.read("img");
    scratch.ok("inject scribble img --offset 0x100fff --length 5K --seed 7");
    let after = scratch.read("img");
    let changed = (0..before.len()).filter(|&at| before[at] != after[at]);
    assert!(changed.eq(0x10_0fff..0x10_0fff + 5120));

    scratch.fails(1, "inject flip img --offset 32M", "past the image");
    scratch.fails(
        1,
        "inject scribble img --path f --offset 8K --length 8K",
        "no data",
    );
    scratch.fails(2, "inject flip img", "--path");
    assert!(scratch.read("img") == after);
}

#[test]
fn scrub_and_fsck_both_repair_what_redundancy_covers() {
    for repair in ["scrub img", "fsck img --repair"] {
        let (scratch, contents) = with_file();
        let log = scratch.inspect("d/f")["log_pages"][0].clone();
        for place in [
            "--path d/f".to_owned(),
            "--offset 0".to_owned(),
            format!("--offset {}", log["replica"]),
        ] {
            scratch.ok(&format!("inject scribble img {place} --length 64"));
            assert!(scratch.exits(0, "cat img d/f").stdout == contents);
            scratch.exits(4, "fsck img");
            scratch.exits(1, repair);
            scratch.exits(0, repair);
            scratch.ok("fsck img");
        }
    }
}

#[test]
fn a_lost_page_is_named_and_repair_keeps_the_rest() {
    let (scratch, mut contents) = with_file();
    scratch.ok("inject scribble img --path d/f --offset 4K --length 1K");
    scratch.fails(1, "cat img d/f", "damaged beyond repair");
    scratch.write("kept", "older");
    scratch.fails(1, "get img d/f kept", "damaged beyond repair");
    assert_eq!(scratch.read("kept"), b"older");
    for (status, line) in [(4, "scrub img"), (4, "fsck img"), (1, "fsck img --repair")] {
        let report = text(&scratch.exits(status, line).stdout);
        assert!(report.contains("/d/f"), "{line}: {report}");
    }
    scratch.ok("fsck img");
    contents[4096..5120].fill(0);
    assert!(scratch.exits(0, "cat img d/f").stdout == contents);
}

#[test]
fn the_files_of_a_lost_directory_go_to_lost_and_found() {
    let (scratch, contents) = with_file();
    let ino = scratch.inspect("d/f")["ino"].clone();
    destroy_log(&scratch, "d");
    scratch.exits(4, "fsck img");
    scratch.exits(1, "fsck img --repair");
    scratch.ok("fsck img");
    assert!(
        scratch
            .exits(0, &format!("cat img lost+found/#{ino}"))
            .stdout
            == contents
    );
}

#[test]
fn inspect_accounts_for_every_byte() {
    for protection in ["none", "metadata", "full"] {
        let scratch = Scratch::with_image(&format!("--size 64M --protect {protection}"));
        scratch.put("f", noise(1, 1 << 20));
        let space = &scratch.inspect("")["space"];
        let parts = space.as_object().unwrap().values();
        assert_eq!(
            parts.map(|bytes| bytes.as_u64().unwrap()).sum::<u64>(),
            64 << 20
        );
        assert_eq!(space["data"], 1 << 20);
        assert_eq!(space["parity"] != 0, protection == "full");
        assert!(scratch.ok("inspect img").contains("1.00 MiB"));
        assert!(scratch.ok("inspect img f").contains("extent"));
    }
}
