//! Who may do what: mode bits, groups, the sticky bit and the set-id bits.

use nova::sim::Mode;
use nova::{
    Access, Credentials, Error, FallocateMode, Follow, NewFile, OpenFlags, RenameMode, SetTime,
    XattrMode,
};

use crate::support::{Paths, ROOT, changes, machine};

const OWNER: &Credentials<'_> = &Credentials::new(1, 10, &[11]);
const MEMBER: &Credentials<'_> = &Credentials::new(2, 20, &[10]);
const STRANGER: &Credentials<'_> = &Credentials::new(3, 30, &[]);

#[test]
fn exactly_one_class_of_mode_bits_applies() {
    let mut machine = machine(Mode::FULL, "create f; chown f 1 10");
    for mode in 0..0o1000 {
        machine.run(&format!("chmod f {mode:o}")).unwrap();
        let (fs, file) = (machine.fs(), machine.find("f").unwrap());
        let root_bits = if mode & 0o111 == 0 { 6 } else { 7 };
        for (who, bits) in [
            (OWNER, mode >> 6),
            (MEMBER, mode >> 3),
            (STRANGER, mode),
            (ROOT, root_bits),
        ] {
            for wanted in (1..8).map(Access::from_bits_truncate) {
                let expected = Access::from_bits_truncate(bits)
                    .contains(wanted)
                    .then_some(());
                assert_eq!(
                    fs.access(&file, wanted, who),
                    expected.ok_or(Error::AccessDenied)
                );
            }
        }
    }
}

#[test]
fn directories_guard_their_names() {
    let machine = machine(
        Mode::FULL,
        "mkdir shut; create shut/f; chmod shut 766; mkdir d; create d/f",
    );
    let (fs, root) = (machine.fs(), machine.fs().root());
    let denied = Some(Error::AccessDenied);
    assert_eq!(
        fs.lookup(root, b"shut/f", Follow::Yes, STRANGER).err(),
        denied
    );
    assert_eq!(
        fs.create(root, b"shut/g", NewFile::File, 0, STRANGER).err(),
        denied
    );
    assert_eq!(
        fs.create(root, b"d/g", NewFile::File, 0, STRANGER).err(),
        denied
    );
    assert_eq!(fs.unlink(root, b"d/f", STRANGER).err(), denied);
    assert_eq!(
        fs.rename(root, b"d/f", root, b"d/g", RenameMode::Replace, STRANGER)
            .err(),
        denied
    );
    assert_eq!(fs.open_as("d/f", OpenFlags::WRITE, STRANGER).err(), denied);
    assert_eq!(
        fs.open_as("d/f", OpenFlags::READ | OpenFlags::TRUNCATE, STRANGER)
            .err(),
        denied
    );
    assert_eq!(
        fs.open_as("d", OpenFlags::TEMPORARY | OpenFlags::WRITE, STRANGER)
            .err(),
        denied
    );
    assert_eq!(fs.open_as("d/f", OpenFlags::READ, STRANGER).err(), None);
    machine.verify().unwrap();
}

#[test]
fn a_sticky_directory_lets_only_owners_remove() {
    let script = "mkdir t; chown t 2 0; chmod t 1777; create t/a; chown t/a 1 0; link t/a t/b; create t/c; chown t/c 3 0";
    let machine = machine(Mode::FULL, script);
    let (fs, root) = (machine.fs(), machine.fs().root());
    let rename = |from, to| fs.rename(root, from, root, to, RenameMode::Replace, STRANGER);
    assert_eq!(fs.unlink(root, b"t/a", STRANGER), Err(Error::NotPermitted));
    assert_eq!(rename(b"t/a", b"t/x"), Err(Error::NotPermitted));
    assert_eq!(rename(b"t/c", b"t/a"), Err(Error::NotPermitted));
    assert_eq!(rename(b"t/c", b"t/x"), Ok(()));
    assert_eq!(fs.unlink(root, b"t/a", OWNER), Ok(()));
    assert_eq!(fs.unlink(root, b"t/b", MEMBER), Ok(()));
}

#[test]
fn only_the_owner_changes_mode_and_group_and_only_root_the_owner() {
    let machine = machine(Mode::FULL, "create f; chown f 1 10; chmod f 666");
    let (fs, file) = (machine.fs(), machine.find("f").unwrap());
    let refused = Err(Error::NotPermitted);
    assert_eq!(
        fs.set_attributes(&file, &changes(|c| c.mode = Some(0)), MEMBER),
        refused
    );
    assert_eq!(
        fs.set_attributes(&file, &changes(|c| c.gid = Some(20)), MEMBER),
        refused
    );
    assert_eq!(
        fs.set_attributes(&file, &changes(|c| c.uid = Some(2)), OWNER),
        refused
    );
    assert_eq!(
        fs.set_attributes(&file, &changes(|c| c.gid = Some(20)), OWNER),
        refused
    );
    assert_eq!(
        fs.set_attributes(
            &file,
            &changes(|c| (c.uid, c.gid) = (Some(1), Some(11))),
            OWNER
        ),
        Ok(())
    );
    assert_eq!(fs.stat_of("f").gid, 11);
}

#[test]
fn writers_may_set_times_to_now_and_owners_to_anything() {
    let machine = machine(Mode::FULL, "create f; chown f 1 10; chmod f 460");
    let (fs, file) = (machine.fs(), machine.find("f").unwrap());
    let both = |time| changes(|c| (c.accessed, c.modified) = (Some(time), Some(time)));
    let (now, chosen) = (both(SetTime::Now), both(SetTime::To(Default::default())));
    assert_eq!(
        fs.set_attributes(&file, &now, STRANGER),
        Err(Error::AccessDenied)
    );
    assert_eq!(fs.set_attributes(&file, &now, MEMBER), Ok(()));
    assert_eq!(
        fs.set_attributes(&file, &chosen, MEMBER),
        Err(Error::NotPermitted)
    );
    assert_eq!(fs.set_attributes(&file, &chosen, OWNER), Ok(()));
}

#[test]
fn a_change_by_anyone_but_root_clears_set_id_bits() {
    let mut machine = machine(Mode::FULL, "create f; chown f 1 10");
    for (who, before, after) in [
        (MEMBER, 0o6777, 0o777),
        (MEMBER, 0o6767, 0o2767),
        (ROOT, 0o6777, 0o6777),
    ] {
        for change in 0..4 {
            machine.run(&format!("chmod f {before:o}")).unwrap();
            let (fs, file) = (machine.fs(), machine.find("f").unwrap());
            match change {
                0 => fs.write(&file, 0, b"x", who),
                1 => fs.append(&file, b"x", who).map(drop),
                2 => fs.truncate(&file, 0, who),
                _ => fs.fallocate(&file, FallocateMode::Allocate, 0, 1, who),
            }
            .unwrap();
            assert_eq!(
                fs.stat_of("f").mode,
                after,
                "change {change} to mode {before:o}"
            );
        }
    }
}

/// Scripts run as root, so the explorer never meets this change.
#[test]
fn no_crash_leaves_a_strangers_bytes_in_a_set_id_file() {
    for (offset, length) in [(0, 9), (0, 4096), (4096, 9)] {
        let machine = machine(Mode::FULL, "create f; append f 4096; chmod f 6777");
        let (fs, file) = (machine.fs(), machine.find("f").unwrap());
        let seen = |fs: &nova::FileSystem| (fs.stat_of("f").mode, fs.get("f"));
        let before = seen(fs);
        let write = || fs.write(&file, offset, &vec![0; length], STRANGER);
        let (result, recording) = machine.media().record(write);
        result.unwrap();
        let after = seen(fs);
        assert_eq!((before.0, after.0), (0o6777, 0o777));
        for state in recording
            .crash_points
            .iter()
            .flat_map(|point| point.states(32, 0))
        {
            let found = seen(machine.boot(state.media()).unwrap().fs());
            assert!(found == before || found == after, "{state}");
        }
    }
}

#[test]
fn a_set_gid_directory_passes_on_its_group() {
    let machine = machine(Mode::FULL, "mkdir d; chown d 0 10; chmod d 2777");
    let fs = machine.fs();
    let make = |path: &str, what, mode, who| {
        let stat = fs
            .stat(
                &fs.create(fs.root(), path.as_bytes(), what, mode, who)
                    .unwrap(),
            )
            .unwrap();
        (stat.uid, stat.gid, stat.mode)
    };
    assert_eq!(
        make("d/sub", NewFile::Directory, 0o700, STRANGER),
        (3, 10, 0o2700)
    );
    assert_eq!(
        make("d/member", NewFile::File, 0o2755, MEMBER),
        (2, 10, 0o2755)
    );
    assert_eq!(
        make("d/stranger", NewFile::File, 0o2755, STRANGER),
        (3, 10, 0o755)
    );
    let set_gid = changes(|c| c.mode = Some(0o2711));
    fs.set_attributes(&fs.at("d/stranger").unwrap(), &set_gid, STRANGER)
        .unwrap();
    assert_eq!(fs.stat_of("d/stranger").mode, 0o711);
}

#[test]
fn devices_snapshots_and_trusted_attributes_are_for_root() {
    let machine = machine(
        Mode::FULL,
        "chmod / 777; create f; chown f 1 10; setxattr f trusted.t 1; snapshot s",
    );
    let (fs, file) = (machine.fs(), machine.find("f").unwrap());
    let device = fs.create(fs.root(), b"null", NewFile::CharDevice(0x103), 0o666, OWNER);
    assert_eq!(device.err(), Some(Error::NotPermitted));
    assert_eq!(
        fs.set_xattr(&file, b"trusted.t", b"", XattrMode::Any, OWNER),
        Err(Error::NotPermitted)
    );
    assert_eq!(
        fs.set_xattr(&file, b"user.u", b"", XattrMode::Any, STRANGER),
        Err(Error::AccessDenied)
    );
    assert_eq!(
        fs.get_xattr(&file, b"trusted.t", OWNER),
        Err(Error::NoAttribute)
    );
    assert_eq!(fs.list_xattrs(&file, OWNER), Ok(vec![]));
    assert!(fs.create_snapshot(b"t", OWNER).is_err() && fs.delete_snapshot(b"s", OWNER).is_err());
    machine.verify().unwrap();
}
