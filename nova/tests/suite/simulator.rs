//! The simulator's own rules, and proof that its checks can fail.

use std::collections::BTreeSet;
use std::sync::Arc;

use nova::sim::{Explorer, Mode, SimMedia};
use nova::{Media, Poisoned};

use crate::support::{MIB, Paths, ROOT, machine};

fn zeroed() -> Arc<SimMedia> {
    let media = SimMedia::new(MIB);
    media.scribble(0, &[0; 4096]);
    media
}

/// The first byte of some words, in every state that a crash just after `work` can leave.
fn outcomes<const N: usize>(offsets: [u64; N], work: impl FnOnce(&SimMedia)) -> BTreeSet<[u8; N]> {
    let media = zeroed();
    let (_, recording) = media.record(|| work(&media));
    let point = recording.crash_points.last().unwrap();
    let states = (0..50).flat_map(|seed| point.states(usize::MAX, seed));
    let first_byte = |media: &SimMedia, offset| {
        let mut byte = [0];
        media.load(offset, &mut byte).unwrap();
        byte[0]
    };
    states
        .map(|state| state.media())
        .map(|media| offsets.map(|at| first_byte(&media, at)))
        .collect()
}

#[test]
fn a_cached_store_needs_a_flush_and_then_a_fence() {
    let either = BTreeSet::from([[0], [1]]);
    let store = |media: &SimMedia| media.store(0, &[1]);
    let flush = |media: &SimMedia| media.flush(0, 1);
    let fence = |media: &SimMedia| media.fence();
    let after = |steps: &[&dyn Fn(&SimMedia)]| {
        outcomes([0], |media| steps.iter().for_each(|step| step(media)))
    };
    assert_eq!(after(&[&store, &flush]), either);
    assert_eq!(after(&[&store, &fence]), either);
    assert_eq!(after(&[&flush, &store, &fence]), either);
    assert_eq!(after(&[&store, &flush, &fence]), [[1]].into());
}

#[test]
fn a_streamed_store_needs_only_a_fence() {
    let found = outcomes([0, 64], |media| {
        media.stream(0, &[1; 8]);
        media.fence();
        media.stream(64, &[1; 8]);
    });
    assert_eq!(found, [[1, 0], [1, 1]].into());
}

#[test]
fn cached_stores_to_a_line_land_in_order_and_streamed_ones_in_any() {
    let cached = outcomes([0, 8], |media| {
        [0, 8].into_iter().for_each(|at| media.store(at, &[1; 8]))
    });
    assert_eq!(cached, [[0, 0], [1, 0], [1, 1]].into());
    let streamed = outcomes([0, 8], |media| {
        [0, 8].into_iter().for_each(|at| media.stream(at, &[1; 8]))
    });
    assert_eq!(streamed.len(), 4);
}

#[test]
fn long_stores_tear_but_words_do_not() {
    let found = outcomes([0, 7, 8], |media| media.store(0, &[1; 16]));
    assert_eq!(found, [[0, 0, 0], [1, 1, 0], [0, 0, 1], [1, 1, 1]].into());
}

#[test]
fn every_subset_of_ten_lines_is_tried() {
    let media = zeroed();
    let (_, recording) = media.record(|| (0..10).for_each(|line| media.store(line * 64, &[1])));
    let states = recording.crash_points[0].states(nova::sim::Effort::THOROUGH.states_per_fence, 0);
    let images: BTreeSet<_> = states
        .iter()
        .map(|state| state.media().fingerprint())
        .collect();
    assert_eq!(images.len(), 1024);
}

#[test]
fn poison_fails_loads_until_it_is_cleared() {
    let media = zeroed();
    media.poison(70);
    media.store(64, &[1; 64]);
    assert_eq!(media.fork().load(60, &mut [0; 5]), Err(Poisoned));
    assert_eq!(media.load(0, &mut [0; 64]), Ok(()));
    assert_eq!(media.poisoned().pop(), Some(64..128));
    media.clear_poison(0, 4096);
    let mut bytes = [9; 128];
    media.load(0, &mut bytes).unwrap();
    assert!(bytes[..64] == [0; 64] && bytes[64..] != [1; 64] && media.poisoned().is_empty());
}

#[test]
#[should_panic(expected = "write-protected")]
fn a_store_outside_the_window_is_caught() {
    let mut mode = Mode::FULL;
    mode.write_protect = true;
    machine(mode, "create a; append a 10")
        .media()
        .store(MIB, &[1]);
}

#[test]
fn the_model_notices_a_change_that_it_was_not_told_of() {
    let mut machine = machine(Mode::NONE, "create a; append a 10");
    machine
        .fs()
        .write(&machine.find("a").unwrap(), 3, &[0], ROOT)
        .unwrap();
    assert!(
        machine
            .verify()
            .unwrap_err()
            .to_string()
            .contains("wrong byte at 3")
    );
    machine.fs().remove("a").unwrap();
    assert!(
        machine
            .run("?unlink a")
            .unwrap_err()
            .to_string()
            .contains("NotFound")
    );
}

#[test]
fn a_mistaken_script_is_refused() {
    for script in [
        "creat a",
        "create",
        "create a b",
        "write a 0 x",
        "open a b",
        "unlink missing",
    ] {
        assert!(
            machine(Mode::NONE, "")
                .run(script)
                .unwrap_err()
                .to_string()
                .contains(script)
        );
    }
}

#[test]
fn a_failure_says_how_to_meet_it_again_and_is_met_again() {
    let explore = |dropped| {
        let mut explorer = Explorer::new(Mode::NONE);
        (explorer.dropped, explorer.seed) = (dropped, 77);
        (
            explorer.explore("create a", "append a 9").err(),
            explorer.coverage,
        )
    };
    let (failure, coverage) = explore(None);
    assert_eq!((failure, &coverage.states), (None, &explore(None).1.states));
    let reports = coverage
        .sites
        .iter()
        .filter_map(|&site| Some((site, explore(Some(site)).0?)));
    let (site, failure) = reports
        .into_iter()
        .find(|(_, failure)| failure.to_string().contains("crash point"))
        .unwrap();
    for part in [
        "setup: create a",
        "workload: append a 9",
        "seed: 77",
        "landed:",
        "lost:",
    ] {
        assert!(failure.to_string().contains(part), "{failure}");
    }
    assert_eq!(explore(Some(site)).0, Some(failure));
}
