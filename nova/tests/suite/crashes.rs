//! Runs the crash explorer over the catalog, over all pairs of operations and over seeded
//! workloads.

use std::collections::HashSet;
use std::sync::Arc;
use std::thread;

use nova::sim::{Explorer, Failure, Machine, Mode, SimMedia, Workload};

use crate::catalog::{self, OPERATIONS, SEQUELS, Scenario, TREE};
use crate::support::{PAGE, each, fill_up, fill_with, in_every_mode, machine};

/// Journals start at block 2, one for each lane. Their replicas lie as far from the end.
const JOURNAL_SIZE: u64 = 16 << 10;

pub fn explorer(mode: Mode, states_per_fence: usize, in_depth_one_in: u64) -> Explorer {
    let mut explorer = Explorer::new(mode);
    explorer.effort.states_per_fence = states_per_fence;
    explorer.effort.in_depth_one_in = in_depth_one_in;
    explorer
}

fn explore_all(mut explorer: Explorer, scenarios: impl IntoIterator<Item = Scenario>) -> Explorer {
    for Scenario { setup, workload } in scenarios {
        explorer.explore(&setup, &workload).unwrap();
    }
    report(&explorer);
    explorer
}

fn report(explorer: &Explorer) {
    println!("{}: {}", explorer.mode, explorer.coverage);
}

in_every_mode!(each_operation);
fn each_operation(mode: Mode) {
    let coverage = explore_all(Explorer::new(mode), catalog::single_operations()).coverage;
    assert!(coverage.in_recovery > 0 && coverage.in_depth > 0);
    assert_eq!(
        coverage.damaged > 0,
        mode.protection != nova::Protection::None
    );
}

#[test]
fn each_pair_of_operations() {
    let runs = Mode::ALL.map(|mode| thread::spawn(move || explore_pairs(mode)));
    // A state that two modes reach counts once.
    let states: HashSet<_> = runs
        .into_iter()
        .flat_map(|run| run.join().unwrap())
        .collect();
    println!("{} distinct states in all", states.len());
    assert!(states.len() >= 100_000, "only {} states", states.len());
}

/// Crashes in the second operation of every pair, and returns the states.
fn explore_pairs(mode: Mode) -> HashSet<u64> {
    let mut explorer = explorer(mode, 16, 128);
    // Modes that differ only in write protection would otherwise try the same states.
    explorer.seed = mode.write_protect.into();
    for first in OPERATIONS {
        for second in OPERATIONS.iter().chain(SEQUELS) {
            explorer
                .explore(&format!("{TREE}; {first}"), &format!("?{second}"))
                .unwrap();
        }
    }
    report(&explorer);
    explorer.coverage.states
}

in_every_mode!(rarer_paths);
fn rarer_paths(mode: Mode) {
    let scenarios = [catalog::growth(), catalog::mappings(), catalog::snapshots()];
    explore_all(explorer(mode, 24, 24), scenarios.into_iter().flatten());
}

#[test]
fn repairs() {
    explore_all(explorer(Mode::FULL, 24, 2), catalog::repairs());
}

in_every_mode!(formatting);
fn formatting(mode: Mode) {
    let mut explorer = explorer(mode, 64, 1);
    explorer.explore_format(TREE).unwrap();
    explorer
        .explore_format(&format!("{TREE}; remount"))
        .unwrap();
    assert!(explorer.coverage.in_depth > 0);
}

/// Crashes in the `fsck --repair` that starts a journal afresh, over a record that it still holds.
pub fn explore_journal_repair(explorer: &mut Explorer) -> Result<(), Failure> {
    let mut machine = explorer.explore("lane 1; create a; lane 0; create b", "")?;
    let media = machine.unmounted_image()?;
    let (primary, length) = (2 * PAGE + JOURNAL_SIZE, JOURNAL_SIZE);
    for copy in [primary, explorer.mode.size - primary - length] {
        media.scribble(copy, b"no count");
    }
    let repair = |media: &Arc<SimMedia>| {
        nova::check::repair(media.clone(), machine.platform().clone(), |_, _| {}, |_| {})
    };
    let (changed, recording) = media.record(|| repair(&media));
    assert!(changed?, "the damage missed the journal");
    for point in &recording.crash_points {
        explorer.coverage.sites.extend(point.fence());
        for state in point.states(explorer.effort.states_per_fence, explorer.seed) {
            let media = state.media();
            repair(&media)?;
            // Each mount moves the journal's count on, towards the old record's number.
            machine.boot(media)?.run(&"crash;".repeat(4))?;
        }
    }
    Ok(())
}

#[test]
fn fsck_restarting_a_journal_never_revives_an_old_record() {
    explore_journal_repair(&mut explorer(Mode::FULL, 64, 1)).unwrap();
}

/// Explores the steps of `script` that clean a log, and returns how many pages each cleaner
/// freed in them.
pub fn explore_cleaning(
    explorer: &mut Explorer,
    setup: &str,
    script: &str,
) -> Result<[u64; 2], Failure> {
    let cleaned = |machine: &Machine| {
        let counters = machine.fs().counters();
        [counters.fast_cleaned_pages, counters.thorough_cleaned_pages]
    };
    let (mut scout, mut machine) = (machine(explorer.mode, setup), explorer.explore(setup, "")?);
    for step in script.split(';') {
        scout.run(step)?;
        if cleaned(&scout) == cleaned(&machine) {
            machine.run(step)?;
        } else {
            explorer.explore_on(&mut machine, step)?;
        }
    }
    Ok(cleaned(&machine))
}

in_every_mode!(both_cleaners);
fn both_cleaners(mode: Mode) {
    let mut explorer = explorer(mode, 24, 16);
    let mut totals = [0, 0];
    for (setup, script) in catalog::churn() {
        let [fast, thorough] = explore_cleaning(&mut explorer, setup, &script).unwrap();
        assert!(
            mode.relaxed || fast + thorough > 0,
            "nothing was cleaned in {script}"
        );
        totals = [totals[0] + fast, totals[1] + thorough];
    }
    report(&explorer);
    assert!(
        totals[0] > 0 && totals[1] > 0,
        "pages freed by each cleaner: {totals:?}"
    );
}

#[test]
fn cleaning_in_several_readings_and_batches() {
    let mut mode = Mode::METADATA;
    mode.starved = true;
    // On a full device a batch is six pages, and these names take 27.
    let name = |n| format!("d/{n:0200}");
    let links = each(0..400, |n| format!("link a {}", name(n)));
    let setup = format!(
        "create a; mkdir d; {links} {}",
        fill_with(|index, length| { format!("?allocate-keep a {} {length}", index << 30) })
    );
    let unlinks = each(0..250, |n| format!("unlink {}", name(n * 7 % 400)));
    let [_, thorough] = explore_cleaning(&mut explorer(mode, 2, 1000), &setup, &unlinks).unwrap();
    assert!(thorough > 10, "{thorough}");
}

in_every_mode!(seeded_workloads);
fn seeded_workloads(mode: Mode) {
    let mut explorer = explorer(mode, 8, 64);
    for seed in 0..6 {
        explorer.seed = seed + 100 * u64::from(mode.write_protect);
        let (mut machine, mut workload) = (machine(mode, ""), Workload::new(explorer.seed));
        for _ in 0..60 {
            let step = workload.next_step(&machine);
            explorer.explore_on(&mut machine, &step).unwrap();
        }
    }
    report(&explorer);
}

in_every_mode!(writes_in_place);
fn writes_in_place(mode: Mode) {
    explore_all(explorer(mode, 12, 24), catalog::writes_in_place());
}

in_every_mode!(folding);
fn folding(mode: Mode) {
    let (mut explorer, (setup, script)) = (explorer(mode, 6, 48), catalog::loans());
    explore_cleaning(&mut explorer, &setup, &script).unwrap();
    report(&explorer);
    // Only folding writes the pages that the script does not.
    let after = machine(mode, &format!("{setup}; {script}"));
    let file = after.find("a").unwrap();
    assert_eq!(after.fs().seek_data(&file, 590_000), Ok(590_000));
}

in_every_mode!(a_full_device);
fn a_full_device(mode: Mode) {
    let filler = fill_up();
    let setup =
        format!("create a; append a 9000; create e; snapshot s; create b; append b 9000; {filler}");
    let workload =
        "?write a 0 4096; ?create n; remount; forget s; truncate b 5; unlink e; unlink filler";
    explorer(mode, 12, 16).explore(&setup, workload).unwrap();
}
