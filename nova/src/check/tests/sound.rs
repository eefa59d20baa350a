//! Images that only the library has touched.

use super::{assert_healthy, machine, mount, varied_tree};
use crate::check::check;
use crate::limits::PAGE_SIZE;
use crate::sim::{Mode, SimMedia, Workload};

/// The checker passes the image, stores nothing, and counts as a mount does.
#[track_caller]
fn assert_agrees(media: &SimMedia) {
    let before = media.fingerprint();
    let report = check(media).unwrap();
    assert_eq!(report.problems, []);
    assert_eq!(media.fingerprint(), before);
    let fs = mount(media);
    assert_eq!(report.cleanly_unmounted, !fs.counters().recovered);
    assert_eq!(report.snapshots, fs.snapshots());
    assert!(report.space.free >= fs.usage().free_blocks * PAGE_SIZE);
}

#[test]
fn random_workloads_pass_mounted_and_unmounted() {
    for (seed, mode) in (0..12).zip(Mode::ALL.into_iter().cycle()) {
        let (mut machine, mut workload) = (machine(mode, ""), Workload::new(seed));
        for step in 1..=400 {
            machine.run(&workload.next_step(&machine)).unwrap();
            assert_agrees(&machine.media().fork());
            if step % 20 == 0 {
                assert_agrees(&machine.unmounted_image().unwrap());
            }
        }
    }
}

#[test]
fn crash_states_pass_before_they_are_recovered() {
    let steps = "rename d/b e/n1; write l 3 20; mkdir m; snapshot u; forget t; rollback s; remount";
    for mode in [Mode::NONE, Mode::FULL] {
        let mut machine = machine(mode, &varied_tree());
        let media = machine.media().clone();
        let (_, recording) = media.record(|| machine.run(steps).unwrap());
        assert!(recording.crash_points.len() > 20);
        for point in &recording.crash_points {
            for state in point.states(12, 0) {
                assert_eq!(check(&*state.media()).unwrap().problems, []);
            }
        }
    }
}

#[test]
fn the_varied_tree_is_healthy() {
    assert_healthy(machine(Mode::FULL, &varied_tree()).media());
}
