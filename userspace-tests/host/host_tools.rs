//! The guest and `novafs` read what the other wrote.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt, PermissionsExt, symlink};

use crate::machine::{Machine, succeed};
use crate::programs::novafs;
use crate::shell::transcript;

/// In the order that a wildcard gives them.
fn odd_names() -> Vec<Vec<u8>> {
    let names: [&[u8]; 6] = [
        b"\x1b[2J",
        b" a b ",
        b"-rf",
        "café 日本".as_bytes(),
        b"line\nbreak",
        b"\xff\xfe",
    ];
    let mut names = Vec::from(names.map(Vec::from));
    names.push(vec![b'n'; 255]);
    names.sort();
    names
}

fn tool(machine: &Machine, arguments: &str) -> Vec<u8> {
    succeed(
        novafs()
            .current_dir(machine.directory())
            .args(arguments.split(' ')),
    )
}

#[test]
fn the_guest_reads_what_novafs_put() {
    let machine = Machine::new();
    let tree = machine.directory().join("tree");
    fs::create_dir_all(tree.join("odd")).unwrap();
    for name in odd_names() {
        fs::write(
            tree.join("odd").join(OsStr::from_bytes(&name)),
            [&name[..], b"!"].concat(),
        )
        .unwrap();
    }
    fs::write(tree.join("file"), "text\n").unwrap();
    fs::set_permissions(tree.join("file"), fs::Permissions::from_mode(0o751)).unwrap();
    fs::File::open(tree.join("file"))
        .unwrap()
        .set_modified(std::time::UNIX_EPOCH)
        .unwrap();
    fs::hard_link(tree.join("file"), tree.join("hard")).unwrap();
    symlink("file", tree.join("soft")).unwrap();
    tool(&machine, "mkfs nova.img --size 64M");
    tool(&machine, "put nova.img tree /tree");

    let seen = succeed(&mut machine.command(&["-c", "cd tree/odd; ls; cat -- *"]));
    let ended =
        |end: &[u8]| Vec::from_iter(odd_names().iter().flat_map(|name| [name, end].concat()));
    assert_eq!(seen, [ended(b"\n"), ended(b"!")].concat());
    transcript(
        &machine,
        "
        $ cd tree; cat soft; ls -l hard soft
        text
        -rwxr-x--x  2 … 5  1970-01-01 00:00:00  hard
        lrwxrwxrwx  1 … soft -> file
    ",
    );
}

#[test]
fn novafs_gets_what_the_guest_wrote() {
    let machine = Machine::new();
    let write = |name: &Vec<u8>| format!("echo -n $'{0}!' > $'{0}';", name.escape_ascii());
    machine.shell(&format!(
        "mkdir tree; cd tree; {} truncate -s 1G sparse; echo end >> sparse; chmod 600 sparse;
         touch -d @86400 sparse; ln sparse hard; ln -s sparse soft; mkfifo pipe",
        String::from_iter(odd_names().iter().map(write))
    ));
    tool(&machine, "fsck nova.img");
    tool(&machine, "get nova.img /tree tree");

    let tree = machine.directory().join("tree");
    for name in odd_names() {
        assert_eq!(
            fs::read(tree.join(OsStr::from_bytes(&name))).unwrap(),
            [&name[..], b"!"].concat()
        );
    }
    let sparse = tree.join("hard").metadata().unwrap();
    assert_eq!(
        (sparse.len(), sparse.mode(), sparse.mtime(), sparse.nlink()),
        ((1 << 30) + 4, 0o100600, 86400, 2)
    );
    assert!(sparse.blocks() < 1024);
    assert_eq!(
        fs::read_link(tree.join("soft")).unwrap(),
        OsStr::new("sparse")
    );
    assert!(tree.join("pipe").metadata().unwrap().file_type().is_fifo());
}

#[test]
fn scrub_in_the_shell_repairs_or_names_what_the_host_damaged() {
    let machine = Machine::new();
    let located = machine.shell("echo one > one; echo two > two; locate one; locate two");
    let mut offsets = located
        .lines()
        .map(|line| u64::from_str_radix(&line[2..], 16).unwrap());
    let damage = |offset, length| {
        let image = fs::File::options()
            .write(true)
            .open(machine.image())
            .unwrap();
        image.write_all_at(&vec![0x55; length], offset).unwrap();
    };

    damage(offsets.next().unwrap(), 512);
    transcript(
        &machine,
        "
        $ scrub; echo $?; scrub; echo $?; cat one
        Inodes checked: …, pages checked: 2
        Errors found: 1, repaired: 1, beyond repair: 0
        1
        Inodes checked: …, pages checked: 2
        Errors found: 0, repaired: 0, beyond repair: 0
        0
        one
    ",
    );
    damage(offsets.next().unwrap(), 1024);
    transcript(
        &machine,
        "
        $ scrub; echo $?; cat two one; echo again > two; scrub > /dev/null; echo $?
        inode …: page 0 is beyond repair
        Inodes checked: …
        Errors found: 1, repaired: 0, beyond repair: 1
        4
        cat: two: …error
        one
        0
    ",
    );
}
