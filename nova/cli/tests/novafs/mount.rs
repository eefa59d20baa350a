//! `mount`, in what the outside suites leave untested.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::process::Stdio;

use rustix::fs::{
    AtFlags, CWD, Dir, Mode, OFlags, RenameFlags, SeekFrom, StatxFlags, linkat, renameat,
    renameat_with, seek,
};
use rustix::process::Signal;

use crate::support::{Scratch, eventually, isolated, noise};
use crate::tree::assert_same;

fn is_mounted(scratch: &Scratch) -> bool {
    let mounts = fs::read_to_string("/proc/self/mounts").unwrap();
    mounts.contains(scratch.path("mnt").to_str().unwrap())
}

#[test]
fn each_way_of_ending_a_mount_is_clean() {
    isolated(|| {
        let scratch = Scratch::with_image("--size 32M");
        for signal in [
            Some(Signal::INT),
            Some(Signal::TERM),
            Some(Signal::HUP),
            None,
        ] {
            let mounted = scratch.mount("");
            scratch.shell("printf x >> mnt/f");
            scratch.fails(1, "ls img", "in use");
            match signal {
                Some(signal) => mounted.signal(signal),
                None => drop(scratch.shell("fusermount3 -u mnt")),
            }
            assert!(mounted.wait().success() && !is_mounted(&scratch));
            assert_eq!(scratch.inspect("")["cleanly_unmounted"], true);
        }
        assert_eq!(scratch.ok("cat img f"), "xxxx");
    });
}

#[test]
fn a_command_straight_after_unmounting_waits_for_the_server() {
    isolated(|| {
        let scratch = Scratch::new();
        scratch.ok("mkfs a --device b --size 32M --sparse");
        for options in ["--device b", "--device b --read-only"] {
            let mounted = scratch.mount_on("a", "mnt", options);
            scratch.fails(8, "scrub b --device a", "in use");
            // It stands for a server that is slow to notice, or has much to write.
            mounted.signal(Signal::STOP);
            scratch.shell("fusermount3 -u mnt");
            let mut next = scratch.command("scrub b --device a");
            let mut next = next.stdout(Stdio::null()).spawn().unwrap();
            eventually("the command to meet the lock", || {
                let sockets = fs::read_to_string("/proc/net/unix").unwrap();
                let image = fs::metadata(scratch.path("b")).unwrap();
                let name = format!("@nova/{}/{}/", image.dev(), image.ino());
                sockets.matches(&name).count() > 1 || next.try_wait().unwrap().is_some()
            });
            mounted.signal(Signal::CONT);
            assert!(next.wait().unwrap().success() && mounted.wait().success());
        }
    });
}

#[test]
fn a_file_without_a_name_lasts_while_anything_refers_to_it() {
    isolated(|| {
        let scratch = Scratch::with_image("--size 32M");
        let mounted = scratch.mount("");
        scratch.shell("cd mnt; echo 1 > unlinked; echo 22 > replaced; mkdir removed");
        let held = ["unlinked", "replaced", "removed"].map(|name| {
            let path = scratch.path("mnt").join(name);
            rustix::fs::open(path, OFlags::PATH, Mode::empty()).unwrap()
        });
        scratch.shell(
            "cd mnt; rm unlinked; touch new; mv new replaced; rmdir removed; touch $(seq 50)",
        );
        for (file, size) in held.into_iter().zip([2, 3, 4096]) {
            let fresh = AtFlags::EMPTY_PATH | AtFlags::STATX_FORCE_SYNC;
            let found = rustix::fs::statx(file, "", fresh, StatxFlags::BASIC_STATS).unwrap();
            assert_eq!((found.stx_nlink, found.stx_size), (0, size));
        }
        mounted.unmount();
    });
}

#[test]
fn a_signal_waits_for_open_files_and_a_second_does_not() {
    isolated(|| {
        let scratch = Scratch::with_image("--size 32M");
        let mounted = scratch.mount("");
        let mut file = File::create(scratch.path("mnt/f")).unwrap();
        let _orphan = File::create(scratch.path("mnt/orphan")).unwrap();
        fs::remove_file(scratch.path("mnt/orphan")).unwrap();
        mounted.signal(Signal::INT);
        eventually("the directory to be detached", || !is_mounted(&scratch));
        file.write_all(b"late").unwrap();
        mounted.signal(Signal::INT);
        assert_eq!(mounted.wait().code(), Some(1));

        assert_eq!(scratch.inspect("")["cleanly_unmounted"], false);
        scratch.ok("fsck img");
        assert_eq!(scratch.ok("cat img f"), "late");
    });
}

#[test]
fn a_mount_and_the_commands_see_the_same_tree() {
    isolated(|| {
        let scratch = Scratch::with_image("--size 64M");
        scratch.shell("mkdir -p tree/many; cd tree; seq 2000 > f; ln f g; ln -s f l; cd many; touch $(seq 1500)");
        xattr::set(scratch.path("tree/f"), "user.note", b"kept").unwrap();
        scratch.ok("put img tree /");
        let mounted = scratch.mount("");
        assert_same(&scratch.path("tree"), &scratch.path("mnt/tree"));
        scratch.shell("cp -a tree mnt/copy; rm -r mnt/tree");
        mounted.unmount();
        scratch.ok("get img copy copy");
        assert_same(&scratch.path("tree"), &scratch.path("copy"));
    });
}

#[test]
fn nameless_files_holes_and_exchanges_work() {
    isolated(|| {
        let scratch = Scratch::with_image("--size 32M");
        let mounted = scratch.mount("");
        let (a, b) = (scratch.path("mnt/a"), scratch.path("mnt/b"));
        let flags = OFlags::TMPFILE | OFlags::RDWR;
        let file = File::from(rustix::fs::open(scratch.path("mnt"), flags, Mode::RWXU).unwrap());
        file.write_all_at(b"data", 1 << 20).unwrap();
        assert_eq!(seek(&file, SeekFrom::Data(0)), Ok(1 << 20));
        assert_eq!(seek(&file, SeekFrom::Hole(1 << 20)), Ok((1 << 20) + 4));
        linkat(file, "", CWD, &a, AtFlags::EMPTY_PATH).unwrap();

        fs::write(&b, "other").unwrap();
        renameat_with(CWD, &a, CWD, &b, RenameFlags::EXCHANGE).unwrap();
        assert!(fs::read(&b).unwrap().ends_with(b"data"));
        mounted.unmount();
        assert_eq!(scratch.ok("cat img a"), "other");
    });
}

#[test]
fn a_listing_that_renames_each_name_ends() {
    isolated(|| {
        let scratch = Scratch::with_image("--size 32M");
        let mounted = scratch.mount("");
        scratch.shell("cd mnt; touch $(seq 3000)");
        let directory = File::open(scratch.path("mnt")).unwrap();
        let mut listing = Dir::read_from(&directory).unwrap();
        for _ in 0..2 {
            let mut renamed = 0;
            for entry in listing.by_ref().skip(2).take(6000) {
                let name = entry.unwrap().file_name().to_str().unwrap().to_owned();
                renameat(&directory, &name, &directory, format!("{name}x")).unwrap();
                renamed += 1;
            }
            assert_eq!(renamed, 3000);
            listing.rewind();
        }
        drop((listing, directory));
        mounted.unmount();
    });
}

#[test]
fn reading_moves_the_access_time_unless_told_not_to() {
    isolated(|| {
        let scratch = Scratch::with_image("--size 32M");
        for (options, flags, moves) in [
            ("", OFlags::NOATIME, false),
            ("--mount-options noatime", OFlags::empty(), false),
            ("", OFlags::empty(), true),
        ] {
            let mounted = scratch.mount(options);
            scratch.shell("cd mnt; echo text > f; mkdir -p d; touch -a -d @1 f d");
            let open = |path| rustix::fs::open(scratch.path(path), flags, Mode::empty()).unwrap();
            assert_eq!(rustix::io::read(open("mnt/f"), &mut [0; 9]), Ok(5));
            assert_eq!(Dir::new(open("mnt/d")).unwrap().count(), 2);
            let times = scratch.shell("stat --cached=never -c %X mnt/f mnt/d");
            assert!(
                times.lines().all(|time| (time != "1") == moves),
                "{options} {flags:?}: {times}"
            );
            mounted.unmount();
        }
    });
}

#[test]
fn supplementary_groups_count() {
    isolated(|| {
        let scratch = Scratch::with_image("--size 32M");
        let mounted = scratch.mount("--no-kernel-checks");
        let outcome = scratch.shell(
            "chmod 755 .; echo secret > mnt/f; chgrp 77 mnt/f; chmod 640 mnt/f
             setpriv --reuid 5 --regid 5 --groups 76,77 cat mnt/f
             setpriv --reuid 5 --regid 5 --groups 76 cat mnt/f || echo refused",
        );
        assert_eq!(outcome, "secret\nrefused\n");
        mounted.unmount();
    });
}

#[test]
fn a_user_changes_roots_files_only_with_as_root() {
    isolated(|| {
        let scratch = Scratch::with_image("--size 32M");
        scratch.put("f", "old\n");
        scratch.shell(
            r#"cp "$NOVAFS" novafs; mkdir mnt; chown -R nobody .
               mount -t tmpfs none /dev; mknod -m 666 /dev/fuse c 10 229; mknod -m 666 /dev/null c 1 3"#,
        );
        let append_with = |option: &str| {
            scratch.shell(&format!(
                "setpriv --reuid nobody --regid nogroup --clear-groups timeout 120 sh -ec '
                 ./novafs mount img mnt {option} 2>said &
                 until test -e mnt/f; do sleep 0.01; done
                 (echo new >> mnt/f; cp mnt/f mnt/g; stat -c %u mnt/g) 2>&1 | cat
                 fusermount3 -u mnt; wait $!; cat said'"
            ))
        };
        let refused = append_with("");
        assert!(refused.contains("Permission denied"), "{refused}");
        assert!(refused.contains("user 0 owns the image's root; --as-root"));
        assert_eq!(append_with("--as-root"), "0\n");
        assert_eq!(scratch.ok("cat img g"), "old\nnew\n");
    });
}

#[test]
fn a_mount_as_root_is_closed_to_other_users() {
    isolated(|| {
        let scratch = Scratch::with_image("--size 32M");
        let mounted = scratch.mount("--as-root");
        let outcome = scratch.shell(
            "chmod 755 .; echo text > mnt/f; cat mnt/f
             setpriv --reuid 5 --regid 5 --clear-groups cat mnt/f || echo refused",
        );
        assert_eq!(outcome, "text\nrefused\n");
        mounted.unmount();
    });
}

#[test]
fn a_write_by_any_user_drops_a_files_capabilities() {
    isolated(|| {
        let scratch = Scratch::with_image("--size 32M");
        let (mounted, file) = (scratch.mount(""), scratch.path("mnt/f"));
        scratch.shell("chmod 755 .; touch mnt/f; chmod 666 mnt/f");
        let version_2_with_one_capability = [0x0200_0000u32, 1, 0, 0, 0].map(u32::to_le_bytes);
        let value = version_2_with_one_capability.as_flattened();
        xattr::set(&file, "security.capability", value).unwrap();
        scratch.shell("setpriv --reuid 5 --regid 5 --clear-groups sh -c 'echo new >> mnt/f'");
        assert_eq!(xattr::get(&file, "security.capability").unwrap(), None);
        mounted.unmount();
    });
}

#[test]
fn snapshots_are_directories_and_their_space_comes_back() {
    isolated(|| {
        let scratch = Scratch::with_image("--size 64M");
        let mounted = scratch.mount("");
        let free = || rustix::fs::statvfs(scratch.path("mnt")).unwrap().f_bfree;
        scratch.write("mnt/large", noise(1, 16 << 20));
        let outcome = scratch.shell(
            "cd mnt; echo old > f; mkdir .snapshots/s; echo new > f; rm large
             ls -A . .snapshots; cat f .snapshots/s/f
             (echo changed > .snapshots/s/f) 2>&1 | grep -o Read-only",
        );
        assert_eq!(outcome, ".:\nf\n\n.snapshots:\ns\nnew\nold\nRead-only\n");
        assert!(scratch.read("mnt/.snapshots/s/large") == noise(1, 16 << 20));

        let held = free();
        assert_eq!(
            scratch.shell("rmdir mnt/.snapshots/s; ls mnt/.snapshots"),
            ""
        );
        eventually("the snapshot's space", || free() >= held + 4096);
        mounted.unmount();
        scratch.ok("fsck img");
    });
}

#[test]
fn a_lost_page_fails_alone_and_never_shortens_the_file() {
    isolated(|| {
        let scratch = Scratch::with_image("--size 32M");
        let contents = noise(1, 5 * 4096);
        scratch.put("f", &contents);
        scratch.ok("inject scribble img --path f --offset 8K --length 1K");
        let mounted = scratch.mount("");
        let file = File::open(scratch.path("mnt/f")).unwrap();
        for (index, expected) in contents.chunks(4096).enumerate() {
            let mut page = [0; 4096];
            let outcome = file.read_exact_at(&mut page, index as u64 * 4096);
            match index {
                2 => assert_eq!(outcome.unwrap_err().raw_os_error(), Some(5)),
                _ => assert!(outcome.is_ok() && page == expected),
            }
        }
        drop(file);
        mounted.unmount();
    });
}

#[test]
fn mount_options_reach_the_library() {
    isolated(|| {
        let scratch = Scratch::with_image("--size 32M");
        scratch.fails(
            2,
            "mount img . --mount-options fast",
            "relaxed and write-protect",
        );
        scratch.fails(1, "mount img . --mount-options relaxed", "relaxed");
        scratch.fails(1, "mount img . --mount-options trace", "guest");
        scratch.fails(1, "mount img . --mount-options write-protect", "guest");
        scratch.fails(1, "mount img missing", "No such file");
        scratch.fails(1, "mount img img", "not a directory");

        scratch.put("f", "text");
        let before = scratch.read("img");
        let mounted = scratch.mount("--read-only");
        assert_eq!(
            scratch.shell("cat mnt/f; touch mnt/g 2>&1 | grep -o Read-only"),
            "textRead-only\n"
        );
        mounted.unmount();
        assert!(scratch.read("img") == before);
    });
}

/// The image lies in a second mount, which stands for a disk: killing that one loses whatever the
/// host's page cache has not passed on.
fn reaches_the_disk(sync: impl FnOnce(&Scratch, &File)) {
    isolated(|| {
        let scratch = Scratch::with_image("--size 64M");
        let disk = scratch.mount("");
        scratch.ok("mkfs mnt/inner --size 32M --sparse");
        let mounted = scratch.mount_on("mnt/inner", "top", "");
        let mut file = File::create(scratch.path("top/f")).unwrap();
        file.write_all(&noise(1, 100_000)).unwrap();
        sync(&scratch, &file);
        drop((disk, mounted, file));
        scratch.shell("umount top mnt");

        scratch.ok("fsck img");
        scratch.ok("get img inner survivor");
        scratch.ok("fsck survivor");
        assert!(scratch.exits(0, "cat survivor f").stdout == noise(1, 100_000));
    });
}

#[test]
fn fsync_reaches_the_disk() {
    reaches_the_disk(|_, file| file.sync_all().unwrap());
}

/// The manual gives this in place of `sync -f` alone.
#[test]
fn syncing_the_directory_takes_every_file_to_the_disk() {
    reaches_the_disk(|scratch, _| drop(scratch.shell("sync -f top && sync top")));
}

#[test]
fn a_full_host_disk_fails_the_write_and_not_the_mount() {
    isolated(|| {
        let scratch = Scratch::new();
        scratch.shell("mkdir disk; mount -t tmpfs -o size=40M tmpfs disk; ln -s disk/img img");
        scratch.ok("mkfs disk/img --size 256M --sparse --lanes 1");
        let mounted = scratch.mount("");
        scratch.write("mnt/small", "small");
        let error = fs::write(scratch.path("mnt/large"), noise(1, 64 << 20)).unwrap_err();
        assert_eq!(error.kind(), std::io::ErrorKind::StorageFull);
        scratch.shell("rm mnt/large");
        mounted.unmount();
        scratch.ok("fsck img");
        assert_eq!(scratch.ok("cat img small"), "small");
    });
}
