//! `put`, `get`, `ls` and `cat`.

use std::ffi::OsStr;
use std::fs;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use rustix::fs::{Mode, OFlags, mkdirat, openat};

use crate::support::{Scratch, isolated, noise};
use crate::tree::assert_same;

const ODD_NAMES: [&[u8]; 6] = [
    b"two words",
    "café".as_bytes(),
    b"line\nbreak",
    b"\xff\xfe",
    b"\x1b[31mred",
    &[b'n'; 255],
];

#[test]
fn the_systems_documentation_comes_back_equal() {
    let scratch = Scratch::with_image("--size 8G");
    scratch.ok("put img /usr/share/doc /");
    scratch.ok("fsck img");
    scratch.ok("get img /doc copy");
    assert!(assert_same(Path::new("/usr/share/doc"), &scratch.path("copy")) > 100);
}

#[test]
fn every_kind_of_file_and_attribute_comes_back_equal() {
    isolated(|| {
        let scratch = Scratch::with_image("--size 64M");
        scratch.shell(
            "mkdir -p tree/a/b tree/closed; cd tree
             echo linked > a/one; ln a/one a/b/two; : > empty; echo x > closed/inner
             ln -s a/one relative; ln -s /nowhere dangling; ln dangling dangling-too
             mkfifo fifo; mknod char c 1 3; mknod block b 259 70000
             echo id > set-id; chown 12:34 set-id; chmod 6751 set-id; chown -h 56:78 relative
             echo start > sparse; truncate -s 50M sparse; echo middle >> sparse; truncate -s 90M sparse
             touch -d @1500000000.123456789 a/one a; touch -h -d @-86400.5 dangling
             chmod 1777 a/b; chmod 0 closed",
        );
        scratch.write("tree/large", noise(1, (5 << 20) + 17));
        std::os::unix::net::UnixListener::bind(scratch.path("tree/socket")).unwrap();
        xattr::set(scratch.path("tree/a"), "user.colour", b"blue").unwrap();
        xattr::set(scratch.path("tree/empty"), "trusted.bytes", &noise(2, 1500)).unwrap();
        for name in ODD_NAMES {
            fs::write(scratch.path("tree").join(OsStr::from_bytes(name)), name).unwrap();
        }

        scratch.ok("put img tree /");
        scratch.ok("get img tree copy");
        let copy = |name| fs::metadata(scratch.path("copy").join(name)).unwrap();
        assert_eq!(
            (copy("a/one").atime(), copy("a/one").atime_nsec()),
            (1_500_000_000, 123_456_789)
        );
        assert!(copy("sparse").blocks() * 512 < 1 << 20);
        assert_eq!(
            assert_same(&scratch.path("tree"), &scratch.path("copy")),
            24
        );
        scratch.ok("fsck img");

        scratch.exits(1, "get img tree wary --untrusted");
        let set_id = fs::metadata(scratch.path("wary/set-id")).unwrap();
        assert_eq!((set_id.mode() & 0o7777, set_id.uid()), (0o751, 0));
        assert!(!scratch.path("wary/char").exists());
        assert_eq!(xattr::list(scratch.path("wary/empty")).unwrap().count(), 0);
    });
}

#[test]
fn destinations_follow_the_rules_of_cp() {
    let scratch = Scratch::with_image("--size 32M");
    scratch.shell("mkdir d out; echo one > d/f; ln -s f d/l; ln -s out to-out");
    scratch.ok("put img d new");
    scratch.ok("put img d new");
    scratch.ok("put img d/. /");
    assert_eq!(scratch.ok("ls img"), "f\nl\nnew\n");
    assert_eq!(scratch.ok("ls img new"), "d\nf\nl\n");
    scratch.write("d/f", "two");
    scratch.ok("put img d/. /");
    assert_eq!(scratch.ok("cat img l"), "two");

    scratch.ok("get img new/d out");
    scratch.ok("get img / to-out");
    scratch.ok("get img f out/d/f");
    assert_eq!(scratch.shell("ls -A out; cat out/d/f"), "d\nf\nl\nnew\ntwo");
    scratch.fails(1, "put img d/f missing/", "no such directory");
    scratch.fails(1, "put img d/f missing/f", "no such file");
    scratch.fails(1, "put img d f", "not a directory");
    scratch.fails(1, "put img missing /", "No such file");
    scratch.fails(1, "get img missing out", "no such file");
    scratch.fails(1, "get img f -", "novafs cat");
    scratch.fails(1, "cat img new", "is a directory");
}

#[test]
fn a_pipe_is_stored_as_its_contents() {
    let scratch = Scratch::with_image("--size 32M");
    for source in ["-", "/dev/stdin", "/dev/fd/0"] {
        let contents = noise(source.len() as u64, 3 << 20);
        scratch.write("f", &contents);
        scratch.shell(&format!(r#"cat f | "$NOVAFS" put img {source} f"#));
        assert!(scratch.exits(0, "cat img f").stdout == contents);
    }
    scratch.fails(1, "put img - /", "give the path of a file");
    let endless = scratch.shell(r#"! "$NOVAFS" put img - f < /dev/zero 2>&1"#);
    assert!(endless.contains("no space left"), "{endless}");
    assert_eq!(scratch.inspect("")["space"]["data"], 3 << 20);
}

#[test]
fn the_image_is_neither_copied_into_itself_nor_replaced() {
    let scratch = Scratch::with_image("--size 32M");
    scratch.put("img", "an impostor");
    scratch.fails(1, "put img img /again", "the image itself");
    scratch.fails(1, "get img /img .", "the image itself");
    scratch.ok("fsck img");
}

#[test]
fn get_never_writes_through_a_symlink() {
    let scratch = Scratch::with_image("--size 32M");
    scratch.shell(
        "mkdir -p outside first second/dir; echo safe > outside/file
         ln -s ../outside first/dir; ln -s ../outside/file first/file
         echo evil > second/dir/file; echo evil > second/file",
    );
    scratch.ok("put img first /");
    scratch.ok("put img second /");
    scratch.ok("get img first out");
    scratch.fails(
        1,
        "get img second/file out/file",
        "neither a regular file nor a directory",
    );
    scratch.fails(1, "get img second/. out", "not a directory");
    assert_eq!(scratch.shell("cat outside/* out/file"), "safe\nevil\n");
}

#[test]
fn a_put_that_does_not_fit_keeps_the_old_file_and_leaks_nothing() {
    let scratch = Scratch::with_image("--size 32M");
    scratch.put("f", "old");
    let before = scratch.inspect("")["space"]["data"].clone();
    scratch.write("large", noise(1, 40 << 20));
    scratch.fails(1, "put img large f", "no space left");
    assert_eq!(scratch.ok("ls img"), "f\n");
    assert_eq!(scratch.ok("cat img f"), "old");
    assert_eq!(scratch.inspect("")["space"]["data"], before);
    scratch.ok("fsck img");
}

#[test]
fn a_put_that_does_not_fit_still_finishes_its_directories() {
    let scratch = Scratch::with_image("--size 32M");
    scratch.shell("mkdir -m 751 d; head -c 33M /dev/zero > d/large");
    scratch.fails(1, "put img d /", "no space left");
    assert!(scratch.ok("ls -l img").starts_with("drwxr-x--x"));
}

#[test]
fn get_reports_a_lost_attribute_and_can_be_repeated_without_root() {
    isolated(|| {
        let scratch = Scratch::with_image("--size 32M");
        scratch.shell("mkdir d ram; echo text > d/f; mount -t ramfs ramfs ram");
        xattr::set(scratch.path("d/f"), "user.note", b"x").unwrap();
        scratch.shell("chmod 555 d");
        scratch.ok("put img d /");
        scratch.fails(1, "get img d/f ram", "d/f: left out user.note");
        assert_eq!(scratch.read("ram/f"), b"text\n");
        scratch.shell(
            r#"chmod 755 .; chmod 644 img; mkdir -m 777 out; cp "$NOVAFS" novafs
               for _ in 1 2; do setpriv --reuid 5 ./novafs get img d out; done"#,
        );
        assert_eq!(scratch.shell("stat -c %a out/d"), "555\n");
    });
}

#[test]
fn a_link_reaches_its_first_copy_in_a_closed_directory() {
    isolated(|| {
        let scratch = Scratch::with_image("--size 32M");
        scratch.shell("mkdir -p d/a/b; touch d/a/b/f; ln d/a/b/f d/z; chmod 0 d/a");
        scratch.ok("put img d /");
        let found = scratch.shell(
            r#"chmod 755 .; chmod 644 img; mkdir -m 777 out; cp "$NOVAFS" novafs
               setpriv --reuid 5 ./novafs get img d out; stat -c '%a %h' out/d/a out/d/z"#,
        );
        assert!(
            found.starts_with("0 ") && found.ends_with(" 2\n"),
            "{found}"
        );
    });
}

/// The paths of these files take 30 MB.
#[test]
fn a_copy_does_not_keep_the_paths_of_the_whole_tree() {
    let scratch = Scratch::with_image("--size 64M --lanes 1");
    let deep = vec!["d".repeat(250); 15].join("/");
    scratch.shell(&format!(
        r#"(mkdir -p tree/{deep}; cd tree/{deep}; touch $(seq 4000))
           (ulimit -d 16000; "$NOVAFS" put img tree /)
           # A private mapping of the image counts too.
           (ulimit -d $((16000 + 65536)); "$NOVAFS" get img tree copy)"#
    ));
    assert_eq!(scratch.shell("find copy -type f | wc -l"), "4000\n");
}

#[test]
fn a_copy_stops_at_the_longest_path_and_says_so() {
    isolated(|| {
        let scratch = Scratch::with_image("--size 128M");
        let mounted = scratch.mount("");
        let top = fs::File::open(scratch.path("mnt")).unwrap();
        drop((0..5000).fold(top.into(), |at: OwnedFd, _| {
            mkdirat(&at, "d", Mode::RWXU).unwrap();
            openat(at, "d", OFlags::PATH, Mode::empty()).unwrap()
        }));
        scratch.shell("echo last > mnt/z");
        mounted.unmount();
        scratch.ok("fsck img");
        scratch.shell("mkdir ram; mount -t tmpfs tmpfs ram");
        scratch.fails(1, "get img / ram", "too long");
        assert_eq!(scratch.read("ram/z"), b"last\n");
        let mounted = scratch.mount("");
        assert_eq!(scratch.shell("rm -r mnt/d; ls mnt; umount ram"), "z\n");
        mounted.unmount();
    });
}

#[test]
fn ls_escapes_names_for_a_terminal_only() {
    let scratch = Scratch::with_image("--size 32M");
    fs::create_dir(scratch.path("d")).unwrap();
    let mut names = ODD_NAMES[..5].to_vec();
    for name in &names {
        fs::write(scratch.path("d").join(OsStr::from_bytes(name)), "").unwrap();
    }
    scratch.ok("put img d/. /");
    names.sort();
    assert_eq!(
        scratch.exits(0, "ls -0 img").stdout,
        [names.join(&0), vec![0]].concat()
    );
    let shown = scratch.shell(r#"script -qec '"$NOVAFS" ls img' /dev/null"#);
    let expected = [
        r"\u{1b}[31mred",
        "café",
        r"line\nbreak",
        "two words",
        r"\xff\xfe",
    ];
    assert_eq!(shown.lines().collect::<Vec<_>>(), expected);
}

#[test]
fn a_long_listing_shows_the_attributes() {
    let scratch = Scratch::with_image("--size 32M");
    scratch
        .shell("mkdir d; echo hi > d/f; chmod 4640 d/f; ln -s f d/l; touch -h -d @1500000000 d/*");
    scratch.ok("put img d /");
    let owner = scratch.shell("printf '%5d %5d' $(id -u) $(id -g)");
    let expected = format!(
        "-rwSr-----   1 {owner}            3 2017-07-14T02:40:00Z f\n\
         lrwxrwxrwx   1 {owner}            1 2017-07-14T02:40:00Z l -> f\n"
    );
    assert_eq!(scratch.ok("ls -l img d"), expected);
}

#[test]
fn progress_shows_on_a_terminal() {
    let scratch = Scratch::with_image("--size 32M");
    scratch.write("f", "contents");
    for (line, activity) in [
        ("put img f /", "copying"),
        ("fsck img", "checking"),
        ("scrub img", "scrubbing"),
    ] {
        let shown = scratch.shell(&format!(
            r#"TERM=xterm script -qec '"$NOVAFS" {line}' /dev/null"#
        ));
        assert!(shown.contains(&format!("{activity} [")), "{shown}");
    }
}

#[test]
fn cat_ends_quietly_when_its_reader_does() {
    let scratch = Scratch::with_image("--size 32M");
    scratch.put("f", vec![b'x'; 1 << 20]);
    assert_eq!(
        scratch.shell(r#""$NOVAFS" cat img f 2> errors | head -c 1; cat errors"#),
        "x"
    );
}
