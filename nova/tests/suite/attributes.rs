//! Times and extended attributes.

use std::ops::ControlFlow;

use nova::sim::Mode;
use nova::{
    Credentials, Error, FallocateMode, FileSystem, OpenFlags, Platform, SetTime, Timestamp,
    XattrMode,
};

use crate::support::{Paths, ROOT, changes, errno, machine};

#[test]
fn a_read_sets_the_access_time_only_as_relatime_does() {
    let mut machine = machine(Mode::FULL, "create f; append f 1; read f");
    let first = machine.platform().now();
    machine.run("read f").unwrap();
    assert_eq!(machine.fs().stat_of("f").accessed, first);
    machine.run("chmod f 600; read f").unwrap();
    let second = machine.platform().now();
    for (wait, expected) in [(86_399, 0), (86_401, 86_401)] {
        machine.platform().set_time(Timestamp {
            seconds: second.seconds + wait,
            ..second
        });
        machine.fs().get("f");
        assert_eq!(
            machine.fs().stat_of("f").accessed.seconds,
            second.seconds + expected
        );
    }
}

#[test]
fn noatime_leaves_the_access_time_and_is_the_owners_to_ask_for() {
    let mut machine = machine(
        Mode::FULL,
        "mkdir d; create d/f; chown d/f 1 1; append d/f 1",
    );
    let times = |fs: &FileSystem| ["d", "d/f"].map(|path| fs.stat_of(path).accessed);
    let (fs, before) = (machine.fs(), times(machine.fs()));
    let open_as = |uid| fs.open_as("d/f", OpenFlags::NO_ATIME, &Credentials::new(uid, 1, &[]));
    assert_eq!(open_as(2).err(), Some(Error::NotPermitted));
    assert_eq!(fs.read_noatime(&open_as(1).unwrap(), 0, &mut [0]), Ok(1));
    let listed = fs.read_dir_noatime(&fs.at("d").unwrap(), 0, |_| ControlFlow::Continue(()));
    assert_eq!((listed, times(fs)), (Ok(()), before));

    let (media, platform) = (machine.unmounted_image(), machine.platform().clone());
    let fs = FileSystem::mount(media.unwrap(), platform, &"noatime".parse().unwrap()).unwrap();
    assert_eq!((fs.get("d/f").len(), fs.names("d").len()), (1, 1));
    assert_eq!(times(&fs), before);
}

#[test]
fn a_chown_that_names_nobody_still_drops_privileges() {
    let machine = machine(Mode::FULL, "create f; chown f 1 1; chmod f 6755");
    let (fs, file) = (machine.fs(), machine.find("f").unwrap());
    let chown_as = |uid, seconds| {
        machine.platform().set_time(Timestamp {
            seconds,
            nanoseconds: 0,
        });
        let who = Credentials::new(uid, uid, &[]);
        let result = fs.set_attributes(&file, &changes(|c| c.is_chown = true), &who);
        result.map(|()| (fs.stat_of("f").mode, fs.stat_of("f").changed.seconds))
    };
    assert_eq!(chown_as(2, 7), Err(Error::NotPermitted));
    assert_eq!(chown_as(1, 8), Ok((0o755, 8)));
    assert_eq!(chown_as(2, 9), Ok((0o755, 9)));
}

#[test]
fn a_program_loses_its_capabilities_with_its_contents_or_its_owner() {
    let name = b"security.capability";
    for mode in [Mode::FULL, Mode::RELAXED] {
        let machine = machine(mode, "create f; append f 9000");
        let (fs, file) = (machine.fs(), machine.find("f").unwrap());
        let outlives = |change: &dyn Fn() -> nova::Result<()>| {
            fs.set_xattr(&file, name, b"x", XattrMode::Any, ROOT)
                .unwrap();
            change().unwrap();
            fs.get_xattr(&file, name, ROOT).is_ok()
        };
        let set = |changes| fs.set_attributes(&file, &changes, ROOT);
        assert!(outlives(&|| set(changes(|c| c.mode = Some(0o700)))));
        assert!(!outlives(&|| set(changes(|c| c.gid = Some(0)))));
        assert!(!outlives(&|| fs.write(&file, 0, b"x", ROOT)));
        assert!(!outlives(&|| fs.truncate(&file, 9000, ROOT)));
        let allocate = || fs.fallocate(&file, FallocateMode::Allocate, 0, 1, ROOT);
        assert!(!outlives(&allocate));
    }
}

#[test]
fn each_time_can_be_set_alone_to_any_moment() {
    let earliest = Timestamp {
        seconds: i64::MIN,
        nanoseconds: 0,
    };
    let latest = Timestamp {
        seconds: i64::MAX,
        nanoseconds: 999_999_999,
    };
    let mut machine = machine(Mode::FULL, "create f; append f 1");
    let set = |changes| {
        machine
            .fs()
            .set_attributes(&machine.find("f").unwrap(), &changes, ROOT)
    };
    set(changes(|c| c.accessed = Some(SetTime::To(earliest)))).unwrap();
    set(changes(|c| c.modified = Some(SetTime::To(latest)))).unwrap();
    let invalid = Timestamp {
        seconds: 0,
        nanoseconds: 1_000_000_000,
    };
    assert_eq!(
        errno(set(changes(|c| c.modified = Some(SetTime::To(invalid))))),
        22
    );
    machine.run("remount").unwrap();
    let stat = machine.fs().stat_of("f");
    assert_eq!((stat.accessed, stat.modified), (earliest, latest));
    assert_eq!(machine.fs().get("f").len(), 1);
}

#[test]
fn extended_attributes_are_created_replaced_listed_and_removed() {
    let machine = machine(Mode::FULL, "create f");
    let (fs, file) = (machine.fs(), machine.find("f").unwrap());
    let set = |name: &str, value: &str, mode| {
        fs.set_xattr(&file, name.as_bytes(), value.as_bytes(), mode, ROOT)
    };
    assert_eq!(
        set("user.a", "1", XattrMode::Replace),
        Err(Error::NoAttribute)
    );
    assert_eq!(set("user.a", "1", XattrMode::Create), Ok(()));
    assert_eq!(set("user.a", "2", XattrMode::Create), Err(Error::Exists));
    assert_eq!(set("user.a", "", XattrMode::Replace), Ok(()));
    assert_eq!(set("security.b", "3", XattrMode::Any), Ok(()));
    assert_eq!(errno(set("unknown.c", "", XattrMode::Any)), 95);
    assert_eq!(fs.get_xattr(&file, b"user.a", ROOT), Ok(vec![]));
    assert_eq!(fs.remove_xattr(&file, b"user.a", ROOT), Ok(()));
    assert_eq!(
        fs.remove_xattr(&file, b"user.a", ROOT),
        Err(Error::NoAttribute)
    );
    assert_eq!(
        fs.list_xattrs(&file, ROOT),
        Ok(vec![b"security.b".to_vec()])
    );
}

#[test]
fn long_attributes_survive_cleaning() {
    let churn = "setxattr f user.brief 3000; removexattr f user.brief;".repeat(30);
    let machine = machine(
        Mode::FULL,
        &format!("create f; setxattr f user.kept 20000; {churn}"),
    );
    let counters = machine.fs().counters();
    assert!(counters.fast_cleaned_pages + counters.thorough_cleaned_pages > 0);
    machine
        .boot(machine.media().power_cut())
        .unwrap()
        .verify()
        .unwrap();
}
