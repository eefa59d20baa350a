//! Frames that a scheme grants to its mappers, and takes back.

use alloc::vec::Vec;
use core::sync::atomic::Ordering::SeqCst;

use runtime::abi::HUGE_PAGE_SIZE;
use runtime::capability::Rights;
use runtime::error::{EACCES, ENOSPC};
use runtime::futex;
use runtime::memory::{MAP_POPULATE, MapFlags, PageState};
use runtime::scheme::Operation;

use super::toy::{self, STALLED_PAGE, Seen, Toy};
use super::*;

suite! {
    tests: [
        faults_go_to_the_scheme_until_it_has_granted,
        a_fault_tells_how_far_its_mapping_goes_both_ways,
        an_unmap_tells_how_far_its_mapping_grew,
        a_private_mapping_stores_to_copies,
        a_refused_fault_kills_only_the_mapper,
        no_cpu_stores_to_a_frame_once_it_is_replaced,
        a_futex_outlasts_its_frame,
        a_mapping_ends_once_however_it_is_split,
        a_mapping_outlasts_the_daemon,
        a_mapper_can_be_killed_in_mid_fault,
    ],
}

const SHARED: MapFlags = MapFlags::MAP_SHARED;

fn faults(toy: &Toy) -> [u64; 2] {
    [Seen::Loads, Seen::Stores].map(|kind| toy.seen(kind))
}

fn faults_go_to_the_scheme_until_it_has_granted() {
    Toy::run(|toy| {
        let (mapping, banks) = (toy.map(SHARED), toy.banks.map(READ_WRITE).unwrap());
        word(&banks, 8).store(5, SeqCst);
        assert_eq!(
            [8, PAGE_SIZE].map(|at| word(&mapping, at).load(SeqCst)),
            [5, 0]
        );
        assert_eq!(faults(toy), [1, 0]);
        [8, PAGE_SIZE]
            .into_iter()
            .for_each(|at| word(&mapping, at).store(6, SeqCst));
        assert_eq!((faults(toy), word(&banks, 8).load(SeqCst)), ([1, 1], 6));

        toy.order(toy::WRITE_PROTECT, 0).unwrap();
        assert_eq!(mapping.page_state(0), PageState::PRESENT);
        word(&mapping, 8).store(7, SeqCst);
        toy.order(toy::REVOKE, 0).unwrap();
        assert_eq!(mapping.page_state(0), PageState::empty());
        assert_eq!((word(&mapping, 8).load(SeqCst), faults(toy)), (7, [2, 2]));

        let flags = READ_WRITE | SHARED | MAP_POPULATE;
        let populated = Mapping::new(&toy.root, 0, HUGE_PAGE_SIZE, flags).unwrap();
        assert!(
            populated
                .page_state(HUGE_PAGE_SIZE - 1)
                .contains(PageState::WRITABLE)
        );
        assert_eq!(
            errno(mapping.protect(0..PAGE_SIZE, MapFlags::PROT_EXEC)),
            EACCES
        );
    });
}

fn a_fault_tells_how_far_its_mapping_goes_both_ways() {
    let toy = Toy::new();
    let mapper = fork(|| {
        let mapping = Mapping::new(&toy.root, 4096, 16 * PAGE_SIZE, READ_WRITE | SHARED).unwrap();
        mapping
            .protect(0..2 * PAGE_SIZE, MapFlags::PROT_READ)
            .unwrap();
        mapping.write(5 * PAGE_SIZE, &[1]);
    });
    let map = toy.socket.next(None, None).unwrap();
    let reply = map.reply_with_object(toy::OBJECT, Rights::all());
    let fault = toy.socket.next(Some(reply), None).unwrap();
    let Operation::Fault { page, pages, .. } = fault.operation() else {
        panic!("{fault:?}");
    };
    assert_eq!([fault.pages_before_fault(), page, pages], [3, 6, 11]);
    kill(mapper);
}

fn an_unmap_tells_how_far_its_mapping_grew() {
    let toy = Toy::new();
    let mapper = fork(|| {
        let mut mapping = Mapping::new(&toy.root, 4096, PAGE_SIZE, READ_WRITE | SHARED).unwrap();
        for pages in [5, 2] {
            mapping.resize(pages * PAGE_SIZE).unwrap();
        }
    });
    let map = toy.socket.next(None, None).unwrap();
    let reply = map.reply_with_object(toy::OBJECT, Rights::all());
    let unmap = toy.socket.next(Some(reply), None).unwrap();
    assert_eq!(unmap.growth_before_unmap(), 4 * PAGE_SIZE as u64);
    kill(mapper);
}

fn a_private_mapping_stores_to_copies() {
    Toy::run(|toy| {
        let (shared, private) = (toy.map(SHARED), toy.map(MapFlags::MAP_PRIVATE));
        word(&shared, 0).store(1, SeqCst);
        assert_eq!(word(&private, 0).swap(2, SeqCst), 1);
        word(&shared, PAGE_SIZE).store(3, SeqCst);
        toy.order(toy::REVOKE, 0).unwrap();
        let view = |mapping| [0, PAGE_SIZE].map(|at| word(mapping, at).load(SeqCst));
        assert_eq!([view(&shared), view(&private)], [[1, 3], [2, 3]]);
    });
}

fn a_refused_fault_kills_only_the_mapper() {
    Toy::run(|toy| {
        let (mapping, at) = (toy.map(SHARED), HUGE_PAGE_SIZE + PAGE_SIZE);
        let (address, error) = (mapping.as_ptr() as usize + at, runtime::Error::new(ENOSPC));
        assert_eq!(
            fate_of(|| mapping.write(at, &[1])),
            ExitStatus::Refused { address, error }
        );
        mapping.write(0, &[1]);
    });
}

/// Storers count in the file, while it moves from bank to bank.
fn no_cpu_stores_to_a_frame_once_it_is_replaced() {
    Toy::run(|toy| {
        let (mapping, banks) = (toy.map(SHARED), toy.banks.map(READ_WRITE).unwrap());
        let count = || while word(&mapping, 0).fetch_add(1, SeqCst) < u64::MAX {};
        let storers: Vec<_> = (0..2).map(|_| fork(count)).collect();
        let counter = |bank: usize| word(&banks, bank % 2 * HUGE_PAGE_SIZE).load(SeqCst);
        for bank in 1..100 {
            let new = counter(bank);
            toy.order(toy::SWAP, bank as u64).unwrap();
            let old = counter(bank - 1);
            eventually(|| counter(bank) > new + 1000);
            assert_eq!(counter(bank - 1), old);
        }
        storers.into_iter().for_each(kill);
    });
}

fn a_futex_outlasts_its_frame() {
    Toy::run(|toy| {
        let mapping = toy.map(SHARED);
        let waiter = fork(|| _ = futex::wait(half_word(&toy.map(SHARED), 0), 0, None));
        eventually(|| toy.seen(Seen::Loads) == 1);
        toy.order(toy::SWAP, 1).unwrap();
        eventually(|| futex::wake(half_word(&mapping, 0), 1) == 1);
        join(waiter);
    });
}

fn a_mapping_ends_once_however_it_is_split() {
    Toy::run(|toy| {
        let file = toy.root.open_at(b"file", 0).unwrap();
        let mut first = Mapping::new(&file, 0, 2 * PAGE_SIZE, READ_WRITE | SHARED).unwrap();
        let second = first.split_off(PAGE_SIZE);
        drop((file, first));
        join(fork(|| second.sync(0..PAGE_SIZE).unwrap()));
        let seen = || [Seen::Syncs, Seen::Unmaps, Seen::Closes].map(|kind| toy.seen(kind));
        assert_eq!(seen(), [1, 0, 0]);
        drop(second);
        assert_eq!(seen(), [1, 1, 1]);
    });
}

fn a_mapping_outlasts_the_daemon() {
    let toy = Toy::new();
    let daemon = toy.start();
    let mapping = toy.map(SHARED);
    word(&mapping, 0).store(5, SeqCst);
    kill(daemon);
    assert_eq!(mapping.page_state(0), PageState::empty());
    let daemon = toy.start();
    assert_eq!(word(&mapping, 0).load(SeqCst), 5);
    drop(mapping);
    kill(daemon);
}

fn a_mapper_can_be_killed_in_mid_fault() {
    Toy::run(|toy| {
        let mapper = fork(|| {
            toy.map(SHARED)
                .write(STALLED_PAGE as usize * PAGE_SIZE, &[1])
        });
        eventually(|| toy.seen(Seen::Parked) == 1);
        toy.order(toy::REVOKE, 0).unwrap();
        kill(mapper);
        eventually(|| toy.seen(Seen::Unmaps) == 1);
    });
}
