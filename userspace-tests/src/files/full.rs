//! Writing to allocated space on a full device.

use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

use nova_client::{self as fs, Allocation, File, SeekFrom};
use runtime::thread;
use runtime::time::Duration;

use super::restart::kill_service;
use super::{PAGE, contents, free_blocks, map_whole, pattern};

suite! {
    steps: [write_allocated_space],
}

const MIB: usize = 1 << 20;
const SIZE: usize = 4 * MIB;

fn write_allocated_space(_: &[&str]) {
    let (file, filler) = (File::create("f").unwrap(), File::create("filler").unwrap());
    file.allocate(Allocation::Allocate, 0, SIZE as u64).unwrap();
    let mut filled = 0;
    for length in [MIB, 16 * PAGE, PAGE] {
        while (filler.allocate(Allocation::Allocate, filled, length as u64)).is_ok() {
            filled += length as u64;
        }
    }
    assert_eq!(free_blocks(), 0);

    for length in [PAGE, PAGE, 5000, 16 * PAGE, MIB] {
        let bytes = pattern(length as u64, SIZE);
        for (at, part) in (0..).step_by(length).zip(bytes.chunks(length)) {
            assert_eq!(file.fd().write_at(part, at).unwrap(), part.len());
        }
        assert!(fs::read("f").unwrap() == bytes);
    }
    let (mapping, bytes) = (map_whole("f"), pattern(1, SIZE));
    for at in (0..SIZE).step_by(PAGE) {
        mapping.write(at, &bytes[at..][..PAGE]);
        file.sync_all().unwrap();
    }
    assert!(contents(&mapping) == bytes);
    drop(mapping);
    write_too_much_while_the_service_dies(&file);
    fs::remove_file("filler").unwrap();
}

fn write_too_much_while_the_service_dies(file: &File) {
    static DONE: AtomicBool = AtomicBool::new(false);
    let killer = thread::spawn(|| {
        for pause in 0..20 {
            thread::sleep(Duration::from_millis(pause));
            kill_service();
        }
        DONE.store(true, Relaxed);
    });
    let versions = [2, 3].map(|seed| pattern(seed, SIZE));
    for bytes in versions.iter().cycle() {
        file.seek(SeekFrom::Start(0)).unwrap();
        for at in (0..SIZE).step_by(MIB) {
            assert_eq!(file.fd().write(&bytes[at..]).unwrap(), MIB);
            assert_eq!(file.seek(SeekFrom::Current(0)).unwrap(), (at + MIB) as u64);
        }
        assert!(fs::read("f").unwrap() == *bytes);
        if DONE.load(Relaxed) {
            break;
        }
    }
    killer.unwrap().join();
}
