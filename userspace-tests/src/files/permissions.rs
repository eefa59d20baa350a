//! What a user who is not 0 may do. The kernel vouches for the caller with every request.

use core::mem::ManuallyDrop;

use nova_client::{self as fs, Access, File, FileType, LockKind, SeekFrom, Time, XattrMode};
use nova_protocol::O_NOATIME;
use runtime::Fd;
use runtime::error::*;
use runtime::flag::{F_GETFL, F_SETFL, O_RDWR, O_STAT, O_TRUNC};
use runtime::process::Credentials;

use super::{PAGE, Snapshot, become_user, errno, file_with, succeeds};
use crate::harness;

suite! {
    tests: [
        the_mode_and_the_groups_decide,
        only_an_owner_changes_attributes,
        sticky_and_set_id_bits_are_obeyed,
        a_chown_that_names_nobody_still_counts,
        only_an_owner_reads_without_a_trace,
        a_snapshot_shows_no_more_than_the_live_tree_did,
        a_handle_is_of_no_use_to_another_process,
    ],
    steps: [pry_into_snapshot, try_every_descriptor],
}

const USER: u32 = 1000;
const GROUP: u32 = 50;

fn make(path: &str, kind: FileType, mode: u32, uid: u32, gid: u32) {
    fs::mknod(path, kind, 0o700, 0).unwrap();
    fs::chown(path, Some(uid), Some(gid)).unwrap();
    fs::set_permissions(path, mode).unwrap();
}

fn the_mode_and_the_groups_decide() {
    make("secret", FileType::File, 0o660, 0, 0);
    make("shared", FileType::File, 0o640, 0, GROUP);
    make("closed", FileType::Directory, 0o700, 0, 0);
    fs::write("closed/f", "").unwrap();
    fs::write("secret", "secret").unwrap();
    let opened_before = File::open("secret").unwrap();
    become_user(USER, &[49, GROUP]);

    assert_eq!(errno(fs::read("secret")), EACCES);
    assert_eq!(opened_before.read(&mut [0; 9]), Ok(6));
    fs::read("shared").unwrap();
    assert_eq!(errno(fs::access("shared", Access::WRITE)), EACCES);
    assert_eq!(errno(fs::write("shared", "")), EACCES);
    assert_eq!(errno(fs::metadata("closed/f")), EACCES);
    assert_eq!(errno(fs::read_dir("closed")), EACCES);
    assert_eq!(errno(fs::set_current_dir("closed")), EACCES);
    assert_eq!(errno(fs::write("new", "")), EACCES);
    assert_eq!(errno(fs::remove_file("secret")), EACCES);
    assert_eq!(errno(fs::rename("secret", "mine")), EACCES);

    // A handle that only names its file takes no permission, and so must give none.
    let here = fs::current_dir_handle().unwrap();
    let named = File::from(here.fd().open_at(b"secret", O_STAT | O_RDWR).unwrap());
    assert_eq!(errno(named.read(&mut [0])), EBADF);
    assert_eq!(errno(named.write_all(b"x")), EBADF);
    assert_eq!(errno(named.map_read_only(0, PAGE)), EACCES);
    assert_eq!(errno(File::open(&named)), EACCES);
    assert_eq!(errno(File::options().truncate(true).open(&named)), EACCES);
    assert_eq!(errno(named.seek(SeekFrom::Hole(0))), EBADF);
    assert_eq!(errno(named.flock(LockKind::Exclusive, false)), EBADF);
    assert_eq!(
        here.fd()
            .open_at(b"secret", O_STAT | O_TRUNC)
            .unwrap_err()
            .errno,
        EACCES
    );
}

fn only_an_owner_changes_attributes() {
    make("theirs", FileType::File, 0o644, 0, 0);
    make("mine", FileType::File, 0o644, USER, USER);
    fs::set_xattr("mine", "trusted.note", "x", XattrMode::Any).unwrap();
    fs::set_permissions(".", 0o777).unwrap();
    become_user(USER, &[GROUP]);

    assert_eq!(errno(fs::set_permissions("theirs", 0o666)), EPERM);
    assert_eq!(
        errno(fs::set_times("theirs", Time::default(), Time::KEEP)),
        EPERM
    );
    assert_eq!(
        errno(fs::set_xattr("theirs", "user.a", "", XattrMode::Any)),
        EACCES
    );
    assert_eq!(errno(fs::chown("mine", Some(0), None)), EPERM);
    assert_eq!(errno(fs::chown("mine", None, Some(GROUP + 1))), EPERM);
    fs::chown("mine", None, Some(GROUP)).unwrap();
    assert!(fs::list_xattrs("mine").unwrap().is_empty());
    assert_eq!(
        errno(fs::mknod("disk", FileType::BlockDevice, 0o666, 1)),
        EPERM
    );
    assert_eq!(errno(fs::locate("mine", 0)), EPERM);
    assert_eq!(errno(fs::scrub()), EPERM);
    assert_eq!(errno(fs::unmount()), EPERM);
}

fn sticky_and_set_id_bits_are_obeyed() {
    make("d", FileType::Directory, 0o3777, 0, GROUP);
    make("d/theirs", FileType::File, 0o6777, 0, 0);
    become_user(USER, &[]);

    fs::create_dir("d/mine").unwrap();
    let made = fs::metadata("d/mine").unwrap();
    assert_eq!(
        (made.uid, made.gid, made.permissions()),
        (USER, GROUP, 0o2755)
    );
    assert_eq!(errno(fs::remove_file("d/theirs")), EPERM);
    assert_eq!(errno(fs::rename("d/theirs", "d/taken")), EPERM);
    fs::remove_dir("d/mine").unwrap();
    fs::write("d/theirs", "changed").unwrap();
    assert_eq!(fs::metadata("d/theirs").unwrap().permissions(), 0o777);
}

fn a_chown_that_names_nobody_still_counts() {
    make("f", FileType::File, 0o6755, 0, 0);
    let before = fs::metadata("f").unwrap();
    fs::set_times("f", Time::KEEP, Time::KEEP).unwrap();
    assert_eq!(fs::metadata("f").unwrap().changed, before.changed);
    fs::chown("f", None, None).unwrap();
    let after = fs::metadata("f").unwrap();
    assert!(after.permissions() == 0o755 && after.changed > before.changed);
}

fn only_an_owner_reads_without_a_trace() {
    let old = Time::new(1000, 0);
    make("theirs", FileType::File, 0o666, 0, 0);
    make("mine", FileType::File, 0o666, USER, USER);
    make("d", FileType::Directory, 0o755, USER, USER);
    for path in ["theirs", "mine"] {
        fs::write(path, "kept").unwrap();
    }
    let quietly = File::options().read(true).no_access_time(true);
    quietly.open("mine").unwrap();
    become_user(USER, &[]);

    assert_eq!(
        errno(quietly.write(true).truncate(true).open("theirs")),
        EPERM
    );
    let theirs = File::open("theirs").unwrap();
    assert_eq!(
        theirs.fd().fcntl(F_SETFL, O_NOATIME).unwrap_err().errno,
        EPERM
    );
    assert_eq!(theirs.metadata().unwrap().size, 4);

    let (file, mut listing) = (quietly.open("mine").unwrap(), fs::read_dir("d").unwrap());
    assert_ne!(file.fd().fcntl(F_GETFL, 0).unwrap() & O_NOATIME, 0);
    listing.directory().fd().fcntl(F_SETFL, O_NOATIME).unwrap();
    for path in ["mine", "d"] {
        fs::set_times(path, old, Time::KEEP).unwrap();
    }
    for is_quiet in [true, false] {
        assert_eq!(file.read_at(&mut [0], 0), Ok(1));
        listing.seek(0);
        assert!(listing.next().is_none());
        for handle in [&file, listing.directory()] {
            assert_eq!(handle.metadata().unwrap().accessed == old, is_quiet);
            handle.fd().fcntl(F_SETFL, 0).unwrap();
        }
    }
}

fn a_snapshot_shows_no_more_than_the_live_tree_did() {
    make("secret", FileType::File, 0o600, 0, 0);
    make("mine", FileType::File, 0o600, USER, USER);
    make("closed", FileType::Directory, 0o700, 0, 0);
    fs::write("closed/f", "").unwrap();
    let snapshot = Snapshot::take("private");
    fs::set_permissions("secret", 0o644).unwrap();
    let mut user = harness::command(
        "files::permissions::pry_into_snapshot",
        &[&snapshot.name, &snapshot.path("")],
    );
    succeeds(
        user.credentials(Credentials::new(USER, USER, &[]).unwrap())
            .spawn()
            .unwrap(),
    );
}

fn pry_into_snapshot(arguments: &[&str]) {
    let (name, then) = (arguments[0], File::open(arguments[1]).unwrap());
    File::open(then.at("mine"))
        .unwrap()
        .map_read_only(0, PAGE)
        .unwrap();
    assert_eq!(errno(File::open(then.at("secret"))), EACCES);
    assert_eq!(errno(File::open(then.at("closed/f"))), EACCES);
    let named = File::options().open(then.at("secret")).unwrap();
    assert_eq!(errno(named.map_private(0, PAGE)), EACCES);
    assert_eq!(errno(fs::set_permissions(then.at("mine"), 0o777)), EROFS);

    assert_eq!(errno(fs::create_snapshot("mine")), EPERM);
    assert_eq!(errno(fs::create_dir("/.snapshots/mine")), EPERM);
    assert_eq!(errno(fs::delete_snapshot(name)), EPERM);
    assert_eq!(
        errno(fs::remove_dir(alloc::format!("/.snapshots/{name}"))),
        EPERM
    );
    assert_eq!(errno(fs::rollback(name, true)), EPERM);
}

fn a_handle_is_of_no_use_to_another_process() {
    let _open = [(); 20].map(|()| file_with("secret", b"secret"));
    succeeds(harness::spawn(
        "files::permissions::try_every_descriptor",
        &[],
    ));
}

/// A handle is reached only through a descriptor, and this process was given none for a file.
fn try_every_descriptor(_: &[&str]) {
    for number in 3..1000 {
        let file = ManuallyDrop::new(File::from(Fd::from_raw(number)));
        assert!(
            file.read_at(&mut [0; 6], 0).is_err(),
            "descriptor {number} can be read"
        );
        assert!(!file.metadata().is_ok_and(|stat| stat.is_file()));
    }
    let guessed = ManuallyDrop::new(File::from(Fd::from_raw(500)));
    assert_eq!(errno(fs::hard_link("secret", guessed.at("stolen"))), EBADF);
}
