//! Images in version 1 of the format, which every later build must open whole. Never remake them:
//! for a new version, add more.
//!
//! Each but `attributes` was mounted, got [`FIRST`], a snapshot called `first`, and [`SECOND`]. Its logs also hold a
//! rollback, a deleted snapshot and a removed attribute. `crashed` then lost its power in the middle
//! of a rename, with a page mapped, a nameless file open and a block known to be bad.

use crate::support::Scratch;
use crate::tree::assert_same;

const IMAGES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/version-1");

const FIRST: &str = "mkdir -p many empty; (cd many; touch $(seq -f %060g 100))
    seq 5000 > numbers; ln numbers many/again; ln -s many/again link; mkfifo pipe
    echo start > sparse; truncate -s 1M sparse; echo end >> sparse; fallocate -l 16K reserved
    echo text > 'café au lait'; chmod 4750 'café au lait'";
const SECOND: &str = "echo more >> numbers; rm many/*5; mv many empty/moved; chmod 700 empty
    truncate -s 3 sparse";

/// Runs a script in `tree`, and gives every file there one time.
fn change_tree(scratch: &Scratch, script: &str) {
    scratch.shell(&format!(
        "umask 022; mkdir -p tree; cd tree; {script}
         find . -exec touch -h -d @1500000000.123456789 {{}} +"
    ));
}

/// Returns what `inspect` says of the image as it was released.
fn opens_whole(names: &[&str]) -> serde_json::Value {
    let scratch = Scratch::new();
    for name in names {
        scratch.shell(&format!("xz -dc '{IMAGES}/{name}.img.xz' > {name}"));
    }
    let image = names.join(" --device ");
    let released = serde_json::from_str(&scratch.ok(&format!("inspect {image} --json")));
    scratch.ok(&format!("fsck {image}"));
    let expect = |path: &str, count| {
        scratch.shell("rm -rf copy");
        scratch.ok(&format!("get {image} {path} copy"));
        let compared = assert_same(&scratch.path("tree"), &scratch.path("copy"));
        assert_eq!(compared, count);
    };

    change_tree(&scratch, FIRST);
    xattr::set(scratch.path("tree/numbers"), "user.long", &[b'v'; 2000]).unwrap();
    assert_eq!(scratch.ok(&format!("ls {image} .snapshots")), "first\n");
    expect(".snapshots/first/tree", 110);
    change_tree(&scratch, SECOND);
    expect("tree", 100);

    scratch.ok(&format!("put {image} tree new"));
    scratch.ok(&format!("snapshot delete {image} first"));
    scratch.ok(&format!("fsck {image}"));
    expect("tree", 100);
    expect("new", 100);
    released.unwrap()
}

#[test]
fn an_image_of_each_protection_opens_whole() {
    for protection in ["none", "metadata", "full"] {
        let superblock = &opens_whole(&[protection])["superblock"];
        assert_eq!(superblock["protection"], protection);
        assert_eq!(superblock["version"], 1);
    }
}

#[test]
fn an_image_left_by_a_crash_opens_whole() {
    let image = opens_whole(&["crashed"]);
    assert_eq!(image["cleanly_unmounted"], false);
    assert_eq!(image["space"]["bad"], 4096);
}

#[test]
fn a_set_of_devices_opens_whole() {
    let image = opens_whole(&["device-2", "device-1"]);
    assert_eq!(image["superblock"]["size"], 56 << 20);
}

/// Its one file has 250 attributes, `user.N` being 60,000 bytes of value N. That is far over
/// today's limit, and over all the DRAM of this mount.
#[test]
fn a_file_with_more_attributes_than_the_limit_opens_whole() {
    use nova::{Credentials, Error, FileSystem, Follow, HostPlatform, Image, XattrMode};

    let (scratch, root) = (Scratch::new(), &Credentials::ROOT);
    scratch.shell(&format!("xz -dc '{IMAGES}/attributes.img.xz' > image"));
    let image = std::sync::Arc::new(Image::open(scratch.path("image")).unwrap());
    let options = "dram=4M".parse().unwrap();
    let fs = FileSystem::mount(image, std::sync::Arc::new(HostPlatform), &options).unwrap();
    let file = fs.lookup(fs.root(), b"many-attributes", Follow::No, root);
    let file = file.unwrap();
    assert_eq!(fs.list_xattrs(&file, root).unwrap().len(), 250);
    for n in 0..250 {
        let value = fs.get_xattr(&file, format!("user.{n}").as_bytes(), root);
        assert_eq!(value.unwrap(), [n; 60_000]);
    }
    let set = |name| fs.set_xattr(&file, name, b"short", XattrMode::Any, root);
    assert_eq!(set(b"user.new"), Err(Error::AttributesFull));
    assert_eq!(set(b"user.7"), Ok(()));
    fs.remove_xattr(&file, b"user.8", root).unwrap();
    drop(file);
    fs.unmount().unwrap();
    scratch.ok("fsck image");
}

/// `emptied` is unlike the others: it got 600 empty files and then `last`, and lost the 600.
#[test]
fn tables_that_were_left_empty_are_given_back_by_the_first_change() {
    let scratch = Scratch::new();
    scratch.shell(&format!("xz -dc '{IMAGES}/emptied.img.xz' > img"));
    let format_and_table_pages = || {
        assert_eq!(scratch.ok("cat img last"), "survivor\n");
        assert_eq!(scratch.inspect("last")["ino"], 2403);
        scratch.ok("fsck img");
        let image = scratch.inspect("");
        let (superblock, tables) = (&image["superblock"], &image["space"]["inode_tables"]);
        let pages = tables.as_u64().unwrap() / 4096;
        serde_json::json!([superblock["version"], superblock["features"], pages])
    };
    assert_eq!(format_and_table_pages(), serde_json::json!([1, [], 33]));
    scratch.ok("snapshot create img first");
    assert_eq!(
        format_and_table_pages(),
        serde_json::json!([2, ["sparse-tables"], 14])
    );
    assert!(scratch.ok("inspect img").contains(" 2 (sparse-tables)\n"));

    scratch.shell("mkdir tree; cd tree; touch $(seq 1000)");
    scratch.ok("put img tree /");
    scratch.ok("fsck img");
    scratch.ok("get img tree copy");
    assert_eq!(
        assert_same(&scratch.path("tree"), &scratch.path("copy")),
        1001
    );
}
