//! `Disk` and `File`, on image files. The host's own files show what is right.

use std::io::{self, ErrorKind, Read, Seek, SeekFrom, Write};
use std::path::PathBuf;

use nova::sim::pattern;
use nova::{Disk, FileKind, OpenFlags};
use tempfile::TempDir;

use crate::support::MIB;

fn new_disk() -> (TempDir, PathBuf, Disk) {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("nova.img");
    let disk = Disk::create(&path, 32 * MIB).unwrap();
    (folder, path, disk)
}

#[track_caller]
fn kind<T>(result: io::Result<T>) -> ErrorKind {
    result.err().expect("the call should have failed").kind()
}

/// One read, write or seek, as `seed` picks. Returns the bytes read, and the position afterwards.
fn step(file: &mut (impl Read + Write + Seek), seed: u64) -> Result<(Vec<u8>, u64), ErrorKind> {
    let (mut rng, mut bytes) = (fastrand::Rng::with_seed(seed), Vec::new());
    let (length, distance) = (rng.u64(..9000), rng.i64(-30_000..9000));
    let outcome = match rng.u32(..7) {
        0 => file.seek(SeekFrom::Start(length)).map(drop),
        1 => file.seek(SeekFrom::Current(distance)).map(drop),
        2 => file.seek(SeekFrom::End(distance)).map(drop),
        3 | 4 => file.write_all(&pattern(seed, length as usize)),
        _ => file.take(length).read_to_end(&mut bytes).map(drop),
    };
    outcome.map_err(|error| error.kind())?;
    Ok((bytes, file.stream_position().unwrap()))
}

#[test]
fn a_file_reads_writes_and_seeks_as_the_hosts_does() {
    let (_folder, _, disk) = new_disk();
    let (mut ours, mut hosts) = (
        disk.create_file("f").unwrap(),
        tempfile::tempfile().unwrap(),
    );
    for seed in 0..3000 {
        assert!(step(&mut ours, seed) == step(&mut hosts, seed), "{seed}");
        if seed % 100 == 0 {
            ours.set_len(seed * 7).unwrap();
            hosts.set_len(seed * 7).unwrap();
        }
    }
    let size = hosts.metadata().unwrap().len();
    assert_eq!(ours.metadata().unwrap().size, size);
}

#[test]
fn a_dropped_disk_is_unmounted_and_keeps_its_changes() {
    let (_folder, path, disk) = new_disk();
    disk.create_dir("d").unwrap();
    disk.create_dir("gone").unwrap();
    for name in ["d/a", "d/b", "d/c"] {
        write!(disk.create_file(name).unwrap(), "was {name}").unwrap();
    }
    disk.rename("d/a", "d/b").unwrap();
    disk.remove_file("/d/c").unwrap();
    disk.remove_dir("gone").unwrap();
    drop(disk);

    let disk = Disk::open(path).unwrap();
    assert!(!disk.file_system().counters().recovered);
    assert_eq!(disk.read_dir("/").unwrap(), ["d"]);
    assert_eq!(disk.read_dir("d").unwrap(), ["b"]);
    assert_eq!(disk.metadata("d").unwrap().kind, FileKind::Directory);
    let text = io::read_to_string(disk.open_file("d/b").unwrap()).unwrap();
    assert_eq!(text, "was d/a");
}

#[test]
fn refusals_have_the_kinds_of_std() {
    let (folder, path, disk) = new_disk();
    assert_eq!(kind(Disk::open(&path)), ErrorKind::ResourceBusy);
    assert_eq!(
        kind(Disk::create(&path, 32 * MIB)),
        ErrorKind::AlreadyExists
    );
    let other = folder.path().join("other");
    assert_eq!(kind(Disk::create(&other, MIB)), ErrorKind::InvalidInput);
    assert_eq!(kind(Disk::open(&other)), ErrorKind::NotFound);
    assert_eq!(kind(disk.open_file("f")), ErrorKind::NotFound);

    let mut file = disk.create_file("f").unwrap();
    let too_much = vec![1; 32 * MIB as usize];
    assert_eq!(kind(file.write(&too_much)), ErrorKind::StorageFull);
    file.write_all(b"kept").unwrap();
    file.seek(SeekFrom::Start(u64::MAX)).unwrap();
    assert_eq!(kind(file.write(b"x")), ErrorKind::FileTooLarge);
    assert_eq!(kind(disk.read_dir("f")), ErrorKind::NotADirectory);
    let mut reader = disk.open_file("f").unwrap();
    assert!(reader.write(b"x").is_err() && reader.set_len(0).is_err());
    let mut writer = disk.open_file_with("f", OpenFlags::WRITE).unwrap();
    assert!(writer.read(&mut [0]).is_err());
    disk.unmount().unwrap();

    let before = std::fs::read(&path).unwrap();
    let disk = Disk::open_read_only(&path).unwrap();
    assert_eq!(kind(disk.create_file("f")), ErrorKind::ReadOnlyFilesystem);
    let text = io::read_to_string(disk.open_file("f").unwrap()).unwrap();
    assert_eq!(text, "kept");
    drop(disk);
    assert!(std::fs::read(&path).unwrap() == before);
}
