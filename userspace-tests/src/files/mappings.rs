//! Mappings of files, while nothing takes their frames away.

use alloc::vec::Vec;
use core::sync::atomic::Ordering::Relaxed;

use nova_client::{self as fs, File, Time};
use runtime::error::{EACCES, ENODEV};
use runtime::memory::{MAP_POPULATE, MapFlags, PageState, READ_WRITE};
use runtime::process::{self, ExitStatus};

use super::{HUGE, PAGE, Turn, contents, errno, file_with, map_whole, pattern, succeeds, word_in};
use crate::harness;

suite! {
    tests: [
        two_processes_see_each_others_stores,
        stores_reads_and_writes_all_agree,
        a_private_mapping_keeps_its_stores,
        a_store_fills_one_page_of_a_hole,
        a_store_moves_the_times,
        parts_are_unmapped_protected_and_resized,
        one_fault_brings_in_the_pages_around,
        a_populated_mapping_takes_no_fault,
        only_pages_that_may_be_stored_to_lose_protection,
        an_unmap_protects_its_own_pages_again,
        aligned_parts_get_huge_pages,
        a_sync_protects_pages_until_the_next_store,
        fsync_reaches_stores_through_any_mapping,
        only_a_readable_regular_file_is_mapped,
    ],
    steps: [answer_stores, store_after_protecting],
}

const ROUNDS: u64 = 20;

fn two_processes_see_each_others_stores() {
    file_with("f", &[0; 2 * PAGE]);
    let mapping = map_whole("f");
    let child = harness::spawn("files::mappings::answer_stores", &[]);
    for round in 1..=ROUNDS {
        mapping.word(0).store(round, Relaxed);
        super::eventually(|| mapping.word(PAGE).load(Relaxed) == round);
    }
    succeeds(child);
}

fn answer_stores(_: &[&str]) {
    let mapping = map_whole("f");
    for round in 1..=ROUNDS {
        super::eventually(|| mapping.word(0).load(Relaxed) == round);
        mapping.word(PAGE).store(round, Relaxed);
    }
}

fn stores_reads_and_writes_all_agree() {
    let mut expected = pattern(0, 40 * PAGE);
    let file = file_with("f", &expected);
    let (mapping, reader) = (map_whole("f"), file.map_read_only(0, 40 * PAGE).unwrap());
    let mut random = fastrand::Rng::with_seed(1);
    for step in 0..200 {
        let bytes = pattern(step, random.usize(1..3 * PAGE));
        let at = random.usize(..expected.len() - bytes.len());
        expected[at..][..bytes.len()].copy_from_slice(&bytes);
        match step % 2 {
            0 => mapping.write(at, &bytes),
            _ => file.write_all_at(&bytes, at as u64).unwrap(),
        }
        if random.usize(..4) == 0 {
            mapping.sync(0..mapping.len()).unwrap();
        }
        assert!(contents(&reader) == expected, "step {step}");
    }
    assert!(fs::read("f").unwrap() == expected);
    drop((mapping, reader));
    assert!(fs::read("f").unwrap() == expected);
}

fn a_private_mapping_keeps_its_stores() {
    let file = file_with("f", &[1; 2 * PAGE]);
    let private = File::open("f").unwrap().map_private(0, 2 * PAGE).unwrap();
    assert_eq!(contents(&private), [1; 2 * PAGE]);
    private.write(0, &[2; PAGE]);
    assert_eq!(fs::read("f").unwrap(), [1; 2 * PAGE]);
    file.write_all_at(&[3; 2 * PAGE], 0).unwrap();
    assert_eq!(contents(&private), [[2; PAGE], [3; PAGE]].as_flattened());
}

fn a_store_fills_one_page_of_a_hole() {
    let file = File::create("f").unwrap();
    file.set_len(100 * PAGE as u64).unwrap();
    let (mapping, reader) = (map_whole("f"), file.map_read_only(0, 100 * PAGE).unwrap());
    assert!(contents(&reader).iter().all(|&byte| byte == 0));
    assert_eq!(file.metadata().unwrap().blocks, 0);
    mapping.word(50 * PAGE).store(7, Relaxed);
    mapping.persist(50 * PAGE..50 * PAGE + 8);
    assert_eq!(file.metadata().unwrap().blocks, 8);
    assert_eq!(
        [
            reader.word(50 * PAGE).load(Relaxed),
            word_in(&file, 50 * PAGE)
        ],
        [7, 7]
    );
    assert_eq!(reader.word(51 * PAGE).load(Relaxed), 0);
}

fn a_store_moves_the_times() {
    let (file, old) = (file_with("f", &[0; PAGE]), Time::new(1000, 0));
    let mapping = map_whole("f");
    for _ in 0..2 {
        fs::set_times(&file, old, old).unwrap();
        contents(&mapping);
        assert_eq!(file.metadata().unwrap().modified, old);
        mapping.write(0, b"x");
        file.sync_all().unwrap();
        assert!(file.metadata().unwrap().modified > old);
    }
}

fn parts_are_unmapped_protected_and_resized() {
    let mut expected = pattern(1, 1000 * PAGE);
    let file = file_with("f", &expected);
    let mut head = file.map_shared(0, 6 * PAGE).unwrap();
    head.write(3 * PAGE, &expected[3 * PAGE..][..8]);
    let mut tail = head.split_off(4 * PAGE);
    drop(head.split_off(2 * PAGE));
    drop(file);
    head.write(PAGE, b"head");
    expected[PAGE..][..4].copy_from_slice(b"head");
    drop(head);

    tail.resize(996 * PAGE).unwrap();
    tail.protect(0..PAGE, MapFlags::PROT_READ).unwrap();
    tail.protect(0..PAGE, READ_WRITE).unwrap();
    for page in [0, 995] {
        tail.write(page * PAGE, b"tail");
        expected[(4 + page) * PAGE..][..4].copy_from_slice(b"tail");
    }
    assert!(contents(&tail) == expected[4 * PAGE..]);
    tail.resize(PAGE).unwrap();
    assert!(fs::read("f").unwrap() == expected);

    let turn = Turn::open();
    let ended = harness::spawn("files::mappings::store_after_protecting", &[]).wait();
    assert!(
        matches!(ended, Ok(ExitStatus::BadAccess { .. })),
        "{ended:?}"
    );
    assert_eq!((turn.now(), tail.word(0).load(Relaxed)), (1, 1));
}

fn store_after_protecting(_: &[&str]) {
    let mapping = map_whole("f");
    mapping.word(4 * PAGE).store(1, Relaxed);
    mapping
        .protect(4 * PAGE..5 * PAGE, MapFlags::PROT_READ)
        .unwrap();
    Turn::open().pass();
    mapping.word(4 * PAGE).store(2, Relaxed);
}

/// The faults that it takes to load from, or store to, each page.
fn faults_to_touch(mapping: &fs::Mapping, store: bool) -> u64 {
    let before = process::info().faults;
    for word in (0..mapping.len()).step_by(PAGE).map(|at| mapping.word(at)) {
        match store {
            true => word.store(1, Relaxed),
            false => _ = core::hint::black_box(word.load(Relaxed)),
        }
    }
    process::info().faults - before
}

fn one_fault_brings_in_the_pages_around() {
    file_with("f", &pattern(1, 256 * PAGE));
    let mapping = map_whole("f");
    for store in [false, true] {
        let faults = faults_to_touch(&mapping, store);
        assert!((1..=32).contains(&faults), "{faults} faults for 256 pages");
    }
}

/// The pages of `file` that are logged as unprotected. Only there is a write made in place.
fn unprotected_pages(file: &File) -> Vec<usize> {
    let is_in_place = |&page: &usize| {
        let at = (page * PAGE) as u64;
        let before = fs::locate(file, at).unwrap();
        file.write_all_at(&[1; PAGE], at).unwrap();
        fs::locate(file, at).unwrap() == before
    };
    let pages = file.metadata().unwrap().size as usize / PAGE;
    (0..pages).filter(is_in_place).collect()
}

fn only_pages_that_may_be_stored_to_lose_protection() {
    let file = file_with("f", &[0; 16 * PAGE]);
    let _first = file.map_read_only(0, PAGE).unwrap();
    let last = file.map_shared(15 * PAGE as u64, PAGE).unwrap();
    last.write(0, b"x");
    assert_eq!(unprotected_pages(&file), [15]);

    let file = file_with("g", &[0; 16 * PAGE]);
    let whole = map_whole("g");
    for pages in [0..4, 8..16] {
        let bytes = pages.start * PAGE..pages.end * PAGE;
        whole.protect(bytes, MapFlags::PROT_READ).unwrap();
    }
    whole.write(6 * PAGE, b"x");
    // A fault takes in only its own extent, and the image may be too fragmented for a long one.
    let shift =
        |page: usize| fs::locate(&file, (page * PAGE) as u64).unwrap() as usize - page * PAGE;
    let is_in_its_extent =
        |&page: &usize| (page.min(6)..=page.max(6)).all(|at| shift(at) == shift(6));
    let expected = Vec::from_iter((4..8).filter(is_in_its_extent));
    assert_eq!(unprotected_pages(&file), expected);
}

fn an_unmap_protects_its_own_pages_again() {
    let file = file_with("f", &[0; 16 * PAGE]);
    let [kept, mut grown] = [0, 4].map(|page| file.map_shared(page * PAGE as u64, PAGE).unwrap());
    grown.resize(3 * PAGE).unwrap();
    kept.write(0, b"x");
    grown.write(2 * PAGE, b"x");
    drop(grown);
    assert_eq!(unprotected_pages(&file), [0]);
}

fn a_populated_mapping_takes_no_fault() {
    let file = file_with("f", &pattern(1, 700 * PAGE));
    let flags = MapFlags::MAP_SHARED | MAP_POPULATE;
    let reader = file
        .map(PAGE as u64, 699 * PAGE, flags | MapFlags::PROT_READ)
        .unwrap();
    assert_eq!(faults_to_touch(&reader, false), 0);
    let writer = file.map(0, 700 * PAGE, flags | READ_WRITE).unwrap();
    assert_eq!(faults_to_touch(&writer, true), 0);
    // Pages past the end cannot be had, and that kills nobody.
    file.map(0, 800 * PAGE, flags | READ_WRITE).unwrap();
}

fn aligned_parts_get_huge_pages() {
    let expected = pattern(1, 2 * HUGE + PAGE);
    let file = file_with("f", &expected);
    let mapping = map_whole("f");
    assert!(contents(&mapping) == expected);
    let is_huge = |at| mapping.page_state(at).contains(PageState::HUGE);
    assert_eq!([0, HUGE, 2 * HUGE].map(is_huge), [true, true, false]);
    assert_eq!(faults_to_touch(&mapping, true), 3);
    assert_eq!(mapping.page_state(HUGE), PageState::all());
    assert_eq!(word_in(&file, HUGE + 5 * PAGE), 1);
}

fn a_sync_protects_pages_until_the_next_store() {
    let file = file_with("f", &[0; 2 * PAGE]);
    let mapping = map_whole("f");
    let is_writable = |at| mapping.page_state(at).contains(PageState::WRITABLE);
    for round in 1..4 {
        for at in [0, PAGE] {
            mapping.word(at).store(round, Relaxed);
        }
        mapping.sync(0..PAGE).unwrap();
        assert_eq!([0, PAGE].map(is_writable), [false, true]);
        assert_eq!([0, PAGE].map(|at| word_in(&file, at)), [round; 2]);
    }
}

fn only_a_readable_regular_file_is_mapped() {
    fs::write("f", "x").unwrap();
    let writer = File::options().write(true).open("f").unwrap();
    assert_eq!(errno(writer.map_shared(0, PAGE)), EACCES);
    assert_eq!(
        errno(File::open(".").unwrap().map_read_only(0, PAGE)),
        ENODEV
    );
}

fn fsync_reaches_stores_through_any_mapping() {
    let (file, reader) = (file_with("f", &[0; 2 * PAGE]), File::open("f").unwrap());
    for _ in 0..2 {
        let (mapping, ended) = (map_whole("f"), file.map_shared(0, PAGE).unwrap());
        drop(ended);
        mapping.word(PAGE).store(1, Relaxed);
        assert!(mapping.page_state(PAGE).contains(PageState::WRITABLE));
        reader.sync_all().unwrap();
        assert!(!mapping.page_state(PAGE).contains(PageState::WRITABLE));
    }
}
