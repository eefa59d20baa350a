//! No client reaches a frame that is not its file's, or stores to one that it may only read.

use alloc::vec::Vec;
use core::sync::atomic::Ordering::Relaxed;

use nova_client::{self as fs, Allocation, File};
use runtime::error::{EACCES, ENXIO, EROFS, ESTALE};
use runtime::memory::{MapFlags, PageState, READ_WRITE};

use super::{
    HUGE, PAGE, Snapshot, Turn, contents, errno, file_with, free_blocks, map_whole, pattern,
    refusal,
};
use crate::harness;

suite! {
    tests: [
        a_truncate_takes_the_frames_from_a_running_mapper,
        a_punched_hole_reads_as_zeros_in_every_mapper,
        a_mapping_keeps_a_nameless_file_until_it_ends,
        a_touch_past_the_end_kills_that_client_alone,
        new_pages_never_show_old_data,
        a_read_only_file_or_a_snapshot_is_never_made_writable,
        deleting_a_snapshot_takes_its_frames,
    ],
    steps: [store_for_ever, touch, load_for_ever],
}

fn a_truncate_takes_the_frames_from_a_running_mapper() {
    let (file, turn) = (file_with("f", &pattern(1, HUGE)), Turn::open());
    let child = harness::spawn("files::revocation::store_for_ever", &[]);
    turn.wait_for(1);
    file.set_len(0).unwrap();
    // These get the freed blocks, and a stray store would show as damage or as wrong bytes.
    let heir = pattern(2, HUGE);
    fs::write("heir", &heir).unwrap();
    assert_eq!(refusal(child), ENXIO);
    assert!(fs::read("heir").unwrap() == heir);
}

fn store_for_ever(_: &[&str]) {
    let mapping = map_whole("f");
    mapping.write(0, b"x");
    Turn::open().pass();
    loop {
        (0..HUGE)
            .step_by(PAGE)
            .for_each(|at| mapping.word(at).store(7, Relaxed));
    }
}

fn a_punched_hole_reads_as_zeros_in_every_mapper() {
    let mut expected = pattern(1, HUGE);
    let file = file_with("f", &expected);
    let mappings = [map_whole("f"), file.map_private(0, HUGE).unwrap()];
    mappings[0].write(0, &expected);
    contents(&mappings[1]);
    file.allocate(Allocation::PunchHole, 4096, 10 * 4096)
        .unwrap();
    expected[PAGE..11 * PAGE].fill(0);
    let heir = pattern(2, 10 * PAGE);
    fs::write("heir", &heir).unwrap();
    for mapping in &mappings {
        assert_eq!(mapping.page_state(PAGE), PageState::empty());
        assert!(contents(mapping) == expected);
    }
    mappings[0].write(PAGE, &[9; 10 * PAGE]);
    assert!(fs::read("heir").unwrap() == heir);
}

fn a_mapping_keeps_a_nameless_file_until_it_ends() {
    let expected = pattern(1, 100 * PAGE);
    file_with("f", &expected);
    let mapping = map_whole("f");
    mapping.write(0, &expected[..8]);
    let ino = fs::metadata("f").unwrap().ino;
    fs::remove_file("f").unwrap();
    fs::write("other", pattern(2, 100 * PAGE)).unwrap();
    assert!(contents(&mapping) == expected);
    let free = free_blocks();
    drop(mapping);
    assert!(free_blocks() >= free + 100);

    // The kernel knows a mapped file by its number, so the next to have it must start afresh.
    let files = (0..10_000).map(|index| file_with(&alloc::format!("{index}"), b""));
    let heir = files
        .into_iter()
        .find(|file| file.metadata().unwrap().ino == ino)
        .unwrap();
    heir.set_len(PAGE as u64).unwrap();
    assert_eq!(contents(&heir.map_shared(0, PAGE).unwrap()), [0; PAGE]);
}

fn a_touch_past_the_end_kills_that_client_alone() {
    let file = file_with("f", b"short");
    let mapping = file.map_shared(0, 2 * PAGE).unwrap();
    for how in ["load", "store"] {
        assert_eq!(
            refusal(harness::spawn("files::revocation::touch", &[how])),
            ENXIO
        );
    }
    assert_eq!(file.metadata().unwrap().size, 5);
    file.write_all_at(&7u64.to_ne_bytes(), PAGE as u64).unwrap();
    assert_eq!(mapping.word(PAGE).load(Relaxed), 7);
}

fn touch(arguments: &[&str]) {
    let mapping = super::open_to_change("f").map_shared(0, 2 * PAGE).unwrap();
    match arguments[0] {
        "load" => mapping.read(PAGE, &mut [0]),
        _ => mapping.write(PAGE, b"x"),
    }
}

fn new_pages_never_show_old_data() {
    const SIZE: usize = 2 * HUGE;
    let grow: [fn(&File); 3] = [
        |file| file.set_len(SIZE as u64).unwrap(),
        |file| file.allocate(Allocation::Allocate, 0, SIZE as u64).unwrap(),
        |file| {
            (0..SIZE as u64)
                .step_by(PAGE)
                .for_each(|at| file.write_all_at(&[0], at + 4095).unwrap())
        },
    ];
    for grow in grow {
        let file = file_with("f", &alloc::vec![0xff; SIZE]);
        file.set_len(0).unwrap();
        grow(&file);
        let mapping = map_whole("f");
        let is_clean = |bytes: Vec<u8>| bytes.iter().all(|&byte| byte == 0);
        assert!(is_clean(contents(&mapping)));
        (0..SIZE)
            .step_by(PAGE)
            .for_each(|at| mapping.write(at, &[0]));
        assert!(is_clean(contents(&mapping)));
    }
    // Nor does the rest of the last page, whether a write or a store left bytes there.
    let file = file_with("f", &[0xff; PAGE]);
    file.set_len(10).unwrap();
    let mapping = file.map_shared(0, PAGE).unwrap();
    assert_eq!(contents(&mapping)[10..], [0; PAGE - 10]);
    mapping.write(100, b"beyond");
    file.set_len(PAGE as u64).unwrap();
    assert_eq!(fs::read("f").unwrap()[10..], [0; PAGE - 10]);
}

fn a_read_only_file_or_a_snapshot_is_never_made_writable() {
    file_with("f", &[1; 2 * PAGE]);
    let snapshot = Snapshot::take("fixed");
    // Another mapper has the frames writable, which must not rub off.
    let writer = map_whole("f");
    writer.write(0, &[1; 2 * PAGE]);
    assert_eq!(
        errno(File::options().write(true).open(snapshot.path("f"))),
        EROFS
    );
    for path in ["f", &snapshot.path("f")] {
        let file = File::open(path).unwrap();
        assert_eq!(errno(file.map_shared(0, PAGE)), EACCES);
        let mut mapping = file.map_read_only(0, PAGE).unwrap();
        mapping.resize(2 * PAGE).unwrap();
        contents(&mapping);
        assert_eq!(
            mapping
                .protect(PAGE..2 * PAGE, READ_WRITE)
                .unwrap_err()
                .errno,
            EACCES
        );
        assert_eq!(mapping.page_state(PAGE), PageState::PRESENT);

        let private = file
            .map(0, PAGE, MapFlags::PROT_READ | MapFlags::MAP_PRIVATE)
            .unwrap();
        contents(&private);
        private.protect(0..PAGE, READ_WRITE).unwrap();
        private.write(0, b"private");
        assert_eq!(fs::read(path).unwrap(), [1; 2 * PAGE]);
    }
}

fn deleting_a_snapshot_takes_its_frames() {
    let turn = Turn::open();
    file_with("f", &[1; PAGE]);
    let snapshot = Snapshot::take("doomed");
    fs::remove_file("f").unwrap();
    let child = harness::spawn("files::revocation::load_for_ever", &[&snapshot.path("f")]);
    turn.wait_for(1);
    drop(snapshot);
    fs::write("heir", [2; 100 * PAGE]).unwrap();
    assert_eq!(refusal(child), ESTALE);
}

fn load_for_ever(arguments: &[&str]) {
    let mapping = File::open(arguments[0])
        .unwrap()
        .map_read_only(0, PAGE)
        .unwrap();
    contents(&mapping);
    Turn::open().pass();
    loop {
        assert_eq!(mapping.word(0).load(Relaxed), u64::from_ne_bytes([1; 8]));
    }
}
