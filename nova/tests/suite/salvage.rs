//! Metadata that is lost in both copies, together with a rollback or a full device.

use std::sync::Arc;

use nova::check::{InodeLog, Place, inode_log};
use nova::sim::{Machine, Mode, SimMedia, SimPlatform, check_image};
use nova::{Error, FileSystem, Result};

use crate::support::{Paths, ROOT, each, fill, machine};

/// An unmounted copy of the image, and the log of one file in it.
fn image_and_log(machine: &mut Machine, path: &str) -> (Arc<SimMedia>, InodeLog) {
    let media = machine.unmounted_image().unwrap();
    let log = inode_log(&*media, machine.fs().stat_of(path).ino).unwrap();
    (media, log)
}

fn lose(media: &SimMedia, place: Place, at: u64) {
    for copy in [place.primary, place.replica.unwrap()] {
        media.scribble(copy + at, &[0xee; 16]);
    }
}

fn mount(media: &Arc<SimMedia>) -> Result<FileSystem> {
    let platform = SimPlatform::at(Default::default());
    FileSystem::mount(media.clone(), platform, &Default::default())
}

fn repair(media: &Arc<SimMedia>) -> Result<bool> {
    let platform = SimPlatform::at(Default::default());
    nova::check::repair(media.clone(), platform, |_, _| {}, |_| {})
}

#[test]
fn a_rollback_discards_a_newer_file_whose_log_is_lost() {
    let mut machine = machine(Mode::FULL, "create a; snapshot s; create b; append b 9");
    let (media, log) = image_and_log(&mut machine, "b");
    lose(&media, log.pages[0], 0);
    let mut fs = mount(&media).unwrap();
    fs.rollback(b"s", false, ROOT).unwrap();
    assert_eq!(fs.names("/"), ["a"]);
    fs.unmount().unwrap();
    check_image(&media).unwrap();
}

#[test]
fn a_rollback_that_damage_stops_says_so_and_repair_finishes_it() {
    // Without files, the first page that repair can take is one that the rollback discards.
    for newer in ["append old 9", "create b; append b 9; append old 9"] {
        let script = format!("create a; append a 9; create old; snapshot s; {newer}");
        let mut machine = machine(Mode::FULL, &script);
        let (media, log) = image_and_log(&mut machine, "a");
        lose(&media, log.place, 64);
        let outcome = mount(&media).unwrap().rollback(b"s", false, ROOT);
        assert_eq!(outcome, Err(Error::RollbackUnfinished));
        assert_eq!(mount(&media).err(), Some(Error::Unrecoverable(log.ino)));

        assert_eq!(repair(&media), Ok(true));
        check_image(&media).unwrap();
        let fs = mount(&media).unwrap();
        assert_eq!(fs.names("/"), ["a", "old"]);
        assert_eq!(
            (fs.get("a"), fs.get("old")),
            (machine.fs().get("a"), vec![])
        );
    }
}

/// Their log is longer than all that a full device has in reserve.
const NAMES: usize = 12_000;

/// Its directory `d` has a log longer than the reserve.
fn full_image() -> (Arc<SimMedia>, InodeLog) {
    let names = each(0..NAMES as u64, |n| format!("create d/{n}"));
    let script = format!("mkdir d; {names} {}", fill("big"));
    image_and_log(&mut machine(Mode::FULL, &script), "d")
}

#[test]
fn a_lost_entry_of_a_long_log_is_repaired_on_a_full_device() {
    let (media, log) = full_image();
    lose(&media, log.pages[4], 0);
    assert_eq!(repair(&media), Ok(true));
    check_image(&media).unwrap();
    let fs = mount(&media).unwrap();
    assert_eq!(fs.names("d").len(), NAMES - 1);
    assert_eq!(fs.names("lost+found").len(), 1);
}

#[test]
fn a_repair_without_room_changes_nothing_and_works_once_there_is_some() {
    let (media, log) = full_image();
    lose(&media, log.place, 64);
    let before = media.fingerprint();
    assert_eq!(repair(&media), Err(Error::NoSpace));
    assert_eq!(media.fingerprint(), before);

    let fs = mount(&media).unwrap();
    fs.remove("big").unwrap();
    fs.unmount().unwrap();
    assert_eq!(repair(&media), Ok(true));
    check_image(&media).unwrap();
    assert_eq!(mount(&media).unwrap().names("d").len(), NAMES);
}
