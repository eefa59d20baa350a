//! Times and extended attributes.

use nova::sim::Mode;
use nova::{Error, Platform, SetTime, Timestamp, XattrMode};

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
