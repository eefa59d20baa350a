//! What is done to one file: its data, its offset and its attributes.

use alloc::vec;
use alloc::vec::Vec;

use nova_client::{self as fs, Allocation, File, SeekFrom, Time, XattrMode};
use runtime::abi::data::{Stat, StatVfs};
use runtime::abi::number::SYS_WRITE2;
use runtime::error::*;
use runtime::flag::{
    CallFlags, F_GETFL, F_SETFL, O_ACCMODE, O_APPEND, O_CREAT, O_DIRECTORY, O_RDONLY, O_RDWR,
    O_SYMLINK, RwFlags, StdFsCallKind,
};

use super::{PAGE, errno, file_with, free_blocks, pattern, succeeds};
use crate::harness;

suite! {
    tests: [
        writes_of_every_size_read_back,
        the_offset_moves_and_is_shared_by_copies_of_a_descriptor,
        a_handle_does_only_what_it_was_opened_for,
        an_open_file_is_opened_again,
        one_write_may_ask_to_append,
        appends_from_several_processes_never_mix,
        holes_are_found_and_take_no_space,
        ranges_are_allocated_zeroed_and_punched,
        modes_owners_and_times_are_set,
        a_read_moves_only_a_stale_access_time,
        extended_attributes_are_kept,
        the_plain_redox_calls_work,
    ],
    steps: [append_records],
}

fn writes_of_every_size_read_back() {
    let (file, mut expected) = (File::create("f").unwrap(), vec![0; 4 << 20]);
    file.set_len(expected.len() as u64).unwrap();
    // Either side of a page, and of the length at which the kernel lends pages instead of copying.
    for length in [1, 100, 4095, 4096, 4097, 65_536, 65_537, 300_001, 3 << 20] {
        for offset in [0, 1, 4095, 8192] {
            let bytes = pattern((length + offset) as u64, length + 3);
            file.write_all_at(&bytes[3..], offset as u64).unwrap();
            expected[offset..][..length].copy_from_slice(&bytes[3..]);
            let mut read = vec![0xee; length + 10];
            file.read_exact_at(&mut read[5..][..length], offset as u64)
                .unwrap();
            assert!(read[5..][..length] == bytes[3..], "{length} at {offset}");
            assert_eq!([&read[..5], &read[length + 5..]], [[0xee; 5]; 2]);
        }
    }
    assert!(fs::read("f").unwrap() == expected);

    let mut longer = vec![0xee; 200_000];
    assert_eq!(file.read_at(&mut longer, (4 << 20) - 7), Ok(7));
    assert!(
        longer[7..].iter().all(|&byte| byte == 0xee),
        "a short read changed the rest"
    );
}

fn the_offset_moves_and_is_shared_by_copies_of_a_descriptor() {
    let file = File::create("f").unwrap();
    let copy = File::from(file.fd().try_clone().unwrap());
    file.write_all(b"one ").unwrap();
    copy.write_all(b"two").unwrap();
    assert_eq!(file.seek(SeekFrom::Current(-3)), Ok(4));
    let mut bytes = [0; 8];
    assert_eq!(copy.read(&mut bytes), Ok(3));
    assert_eq!(&bytes[..3], b"two");
    assert_eq!(file.read(&mut bytes), Ok(0));
    assert_eq!(errno(file.seek(SeekFrom::End(-8))), EINVAL);
    assert_eq!(File::open("f").unwrap().read(&mut bytes), Ok(7));
    // Redox's own decoding would take this result for an error.
    assert_eq!(file.seek(SeekFrom::Start(0xffff_fffe)), Ok(0xffff_fffe));
    assert_eq!(errno(file.write_all_at(b"x", 1 << 50)), EFBIG);
    file.write_all_at(b"x", (1 << 50) - 1).unwrap();
}

fn a_handle_does_only_what_it_was_opened_for() {
    fs::write("f", "kept").unwrap();
    let reader = File::open("f").unwrap();
    reader.fd().fcntl(F_SETFL, O_RDWR | O_APPEND).unwrap();
    assert_eq!(
        reader.fd().fcntl(F_GETFL, 0).unwrap() & (O_ACCMODE | O_APPEND),
        O_RDONLY | O_APPEND
    );
    assert_eq!(errno(reader.write_all(b"x")), EBADF);
    assert_eq!(errno(reader.set_len(0)), EINVAL);
    assert_eq!(errno(reader.allocate(Allocation::PunchHole, 0, 4)), EBADF);
    let writer = File::options().write(true).open("f").unwrap();
    assert_eq!(errno(writer.read(&mut [0])), EBADF);
    let name_only = File::options().open("f").unwrap();
    assert_eq!(errno(name_only.read(&mut [0])), EBADF);
    assert_eq!(name_only.metadata().unwrap().size, 4);
    assert_eq!(errno(File::open(".").unwrap().read(&mut [0])), EISDIR);
    assert_eq!(fs::read("f").unwrap(), b"kept");
}

const RECORD: usize = 1500;
const RECORDS: usize = 200;

fn an_open_file_is_opened_again() {
    fs::write("f", "old").unwrap();
    let first = File::open("f").unwrap();
    fs::remove_file("f").unwrap();
    File::create(&first).unwrap().write_all(b"n").unwrap();
    assert_eq!(fs::read(&first).unwrap(), b"n");
    assert_eq!(first.seek(SeekFrom::Current(0)), Ok(0));
    assert_eq!(errno(File::create_new(&first)), EEXIST);
    assert_eq!(errno(File::open(first.at("."))), ENOTDIR);
}

fn one_write_may_ask_to_append() {
    let (file, flags) = (file_with("f", b"old"), RwFlags::APPEND.bits() as usize);
    let arguments = [file.fd().raw(), b"new".as_ptr() as usize, 3, 0, flags];
    // SAFETY: the call only reads the three bytes.
    let written = unsafe { runtime::raw::syscall(SYS_WRITE2, arguments) };
    assert_eq!(written, Ok(3));
    assert_eq!(fs::read("f").unwrap(), b"oldnew");
}

fn appends_from_several_processes_never_mix() {
    let writers = ["a", "b", "c"];
    writers
        .map(|mark| harness::spawn("files::calls::append_records", &[mark]))
        .into_iter()
        .for_each(succeeds);
    let log = fs::read("log").unwrap();
    assert_eq!(log.len(), writers.len() * RECORDS * RECORD);
    for mark in *b"abc" {
        assert_eq!(
            log.chunks(RECORD)
                .filter(|record| *record == [mark; RECORD])
                .count(),
            RECORDS
        );
    }
}

fn append_records(arguments: &[&str]) {
    let log = File::options()
        .append(true)
        .create(true)
        .open("log")
        .unwrap();
    (0..RECORDS).for_each(|_| {
        log.write_all(&[arguments[0].as_bytes()[0]; RECORD])
            .unwrap()
    });
}

fn holes_are_found_and_take_no_space() {
    let (file, far) = (File::create("f").unwrap(), 1 << 40);
    file.write_all_at(b"data", far).unwrap();
    file.set_len(2 * far).unwrap();
    assert_eq!(file.metadata().unwrap().blocks, 8);
    assert_eq!(file.seek(SeekFrom::Hole(0)), Ok(0));
    assert_eq!(file.seek(SeekFrom::Data(0)), Ok(far));
    assert_eq!(file.seek(SeekFrom::Hole(far)), Ok(far + 4096));
    assert_eq!(errno(file.seek(SeekFrom::Data(far + 4096))), ENXIO);
    assert_eq!(fs::copy("f", "copy"), Ok(2 * far));
    let mut bytes = [1; 8];
    File::open("copy")
        .unwrap()
        .read_exact_at(&mut bytes, far - 2)
        .unwrap();
    assert_eq!(&bytes, b"\0\0data\0\0");
}

fn ranges_are_allocated_zeroed_and_punched() {
    let mut expected = pattern(1, 4 * PAGE);
    let file = file_with("f", &expected);
    let size_and_pages = || {
        file.metadata()
            .map(|stat| (stat.size / 4096, stat.blocks / 8))
            .unwrap()
    };
    let free = free_blocks();
    file.allocate(Allocation::AllocateKeepSize, 0, 100 * 4096)
        .unwrap();
    assert_eq!(size_and_pages(), (4, 100));
    assert!(free_blocks() <= free - 96);
    file.allocate(Allocation::Allocate, 0, 6 * 4096).unwrap();
    expected.resize(6 * PAGE, 0);
    file.allocate(Allocation::PunchHole, 4000, 5000).unwrap();
    expected[4000..9000].fill(0);
    assert_eq!(size_and_pages(), (6, 99));
    file.allocate(Allocation::ZeroRange, 15_000, 8 * 4096 - 15_000)
        .unwrap();
    expected.truncate(15_000);
    expected.resize(8 * PAGE, 0);
    assert!(fs::read("f").unwrap() == expected);
    assert_eq!(
        errno(file.allocate(Allocation::Allocate, 0, 1 << 40)),
        ENOSPC
    );
}

fn modes_owners_and_times_are_set() {
    fs::write("f", "").unwrap();
    let (early, late) = (Time::new(-1_000_000, 5), Time::new(1 << 40, 999_999_999));
    fs::chown("f", Some(7), None).unwrap();
    fs::chown("f", None, Some(8)).unwrap();
    fs::set_permissions("f", 0o4751).unwrap();
    fs::set_times("f", early, late).unwrap();
    let stat = fs::metadata("f").unwrap();
    assert_eq!((stat.uid, stat.gid, stat.permissions()), (7, 8, 0o4751));
    assert_eq!((stat.accessed, stat.modified), (early, late));
    fs::set_times("f", Time::KEEP, Time::NOW).unwrap();
    let stat = fs::metadata("f").unwrap();
    assert_eq!((stat.accessed, stat.modified), (early, stat.changed));
    assert_eq!(
        errno(fs::set_times("f", Time::new(0, 1_000_000_000), Time::KEEP)),
        EINVAL
    );
}

fn a_read_moves_only_a_stale_access_time() {
    fs::write("f", "x").unwrap();
    let read_and_stat = || fs::read("f").and_then(|_| fs::metadata("f")).unwrap();
    let first = read_and_stat();
    assert!(first.accessed > first.modified);
    assert_eq!(read_and_stat().accessed, first.accessed);
}

fn extended_attributes_are_kept() {
    fs::write("f", "").unwrap();
    let largest = pattern(1, 64 << 10);
    fs::set_xattr("f", "user.large", &largest, XattrMode::Create).unwrap();
    fs::set_xattr("f", "user.empty", "", XattrMode::Any).unwrap();
    assert!(fs::get_xattr("f", "user.large").unwrap() == largest);
    assert_eq!(
        fs::list_xattrs("f").unwrap(),
        [b"user.empty", b"user.large"]
    );
    assert_eq!(
        errno(fs::set_xattr("f", "user.empty", "x", XattrMode::Create)),
        EEXIST
    );
    assert_eq!(
        errno(fs::set_xattr("f", "user.new", "x", XattrMode::Replace)),
        ENODATA
    );
    let too_large = pattern(1, (64 << 10) + 1);
    assert_eq!(
        errno(fs::set_xattr("f", "user.new", too_large, XattrMode::Any)),
        E2BIG
    );
    fs::remove_xattr("f", "user.large").unwrap();
    assert_eq!(errno(fs::get_xattr("f", "user.large")), ENODATA);
    assert_eq!(fs::get_xattr("f", "user.empty"), Ok(Vec::new()));
}

/// As a program that knows Redox and not our extensions would make them.
fn the_plain_redox_calls_work() {
    let here = fs::current_dir_handle().unwrap();
    let directory = here
        .fd()
        .open_at(b"d", O_CREAT | O_DIRECTORY | O_RDONLY | 0o750)
        .unwrap();
    let file = directory.open_at(b"f", O_CREAT | O_RDWR | 0o600).unwrap();
    let flags = CallFlags::STD_FS | CallFlags::READ | CallFlags::WRITE;
    let call = |kind: StdFsCallKind, argument, payload: &mut [u8]| {
        file.call(payload, flags, &[kind as u64, argument]).unwrap()
    };
    call(StdFsCallKind::Ftruncate, 5000, &mut []);
    call(StdFsCallKind::Fchmod, 0o640, &mut []);
    call(StdFsCallKind::Fsync, 0, &mut []);
    file.chown(3, 4).unwrap();
    call(
        StdFsCallKind::Futimens,
        0,
        [10, 1, 20, 2].map(u64::to_ne_bytes).as_flattened_mut(),
    );
    file.send_with(
        &directory,
        b"g",
        CallFlags::STD_FS,
        &[StdFsCallKind::Flinkat as u64],
    )
    .unwrap();

    let (mut stat, mut usage) = (Stat::default(), StatVfs::default());
    call(StdFsCallKind::Fstat, 0, &mut stat);
    assert_eq!(
        (stat.st_mode, stat.st_nlink, stat.st_size),
        (0o100_640, 2, 5000)
    );
    assert_eq!((stat.st_uid, stat.st_gid, stat.st_blksize), (3, 4, 4096));
    assert_eq!(
        (
            stat.st_atime,
            stat.st_atime_nsec,
            stat.st_mtime,
            stat.st_mtime_nsec
        ),
        (10, 1, 20, 2)
    );
    assert_eq!(stat.st_ino, fs::metadata("d/g").unwrap().ino);
    call(StdFsCallKind::Fstatvfs, 0, &mut usage);
    assert_eq!(
        (usage.f_bsize, usage.f_blocks),
        (4096, fs::usage().unwrap().blocks)
    );

    fs::symlink("target", "link").unwrap();
    let mut target = [0; 16];
    let link = here.fd().open_at(b"link", O_SYMLINK | O_RDONLY).unwrap();
    assert_eq!(link.read(&mut target), Ok(6));
    assert_eq!(&target[..6], b"target");
}
