//! Seeded random operations, given to the library and to the model.

use nova::Protection;
use nova::sim::{Failure, Machine, Mode, Workload, check_image, pattern};

use crate::support::{MIB, PAGE, fill, in_every_mode, machine};

/// Runs random steps, and compares everything after every `stride` of them.
pub fn agree(
    machine: &mut Machine,
    workload: &mut Workload,
    steps: u32,
    stride: u32,
) -> Result<(), Failure> {
    for count in 1..=steps {
        let step = workload.next_step(machine);
        if step == "?remount" {
            // Only here does fsck meet what unmount saves.
            check_image(&*machine.unmounted_image()?)?;
        } else {
            machine.run(&step)?;
        }
        if count % stride == 0 {
            machine.verify()?;
        }
    }
    machine.verify()?;
    machine.audit()
}

/// Blocks that are free or in inode tables, which keep some spare.
pub fn unused_blocks(machine: &Machine) -> u64 {
    let usage = machine.fs().usage();
    usage.free_blocks + usage.inode_table_blocks
}

fn run_and_empty(mode: Mode, seed: u64, setup: &str, largest_write: u64, steps: u32, stride: u32) {
    let mut machine = machine(mode, "");
    let at_first = unused_blocks(&machine);
    let mut workload = Workload::new(seed);
    workload.largest_write = largest_write;
    let mut run = || {
        machine.run(setup)?;
        agree(&mut machine, &mut workload, steps, stride)?;
        machine.remove_everything()?;
        machine.audit()
    };
    run().unwrap_or_else(|failure| panic!("{mode}, seed {seed}: {failure}"));
    assert_eq!(unused_blocks(&machine), at_first, "{mode}, seed {seed}");
}

in_every_mode!(short_workloads_checked_at_every_step);
fn short_workloads_checked_at_every_step(mode: Mode) {
    (0..12).for_each(|seed| run_and_empty(mode, seed, "", 12_000, 150, 1));
}

in_every_mode!(long_workloads);
fn long_workloads(mode: Mode) {
    (100..102).for_each(|seed| run_and_empty(mode, seed, "", 100_000, 3000, 100));
}

in_every_mode!(workloads_on_a_full_device);
fn workloads_on_a_full_device(mode: Mode) {
    let setup = format!(
        "create room; append room 200000; {} unlink room",
        fill(".filler")
    );
    run_and_empty(mode, 200, &setup, MIB, 400, 200);
}

#[test]
fn workloads_with_a_tiny_inode_cache_and_colliding_names() {
    let mut mode = Mode::FULL;
    (mode.inode_cache, mode.collide_names) = (2, true);
    (300..304).for_each(|seed| run_and_empty(mode, seed, "", 12_000, 1000, 20));
}

#[test]
fn workloads_with_every_index_shed_after_each_step() {
    let mut mode = Mode::FULL;
    mode.starved = true;
    (310..316).for_each(|seed| run_and_empty(mode, seed, "", 12_000, 2000, 25));
}

/// Cuts the power, damages one line that has a second copy or parity, and boots what is left.
fn crash_and_damage(machine: &Machine, rng: &mut fastrand::Rng) -> Result<Machine, Failure> {
    let (media, healthy) = (machine.media().power_cut(), machine.media().power_cut());
    let (result, reading) = healthy.record(|| machine.boot(healthy.clone())?.verify());
    result?;
    let mut lines = reading.lines_loaded();
    if machine.fs().info().protection != Protection::Full {
        let data = machine.data_frames()?;
        lines.retain(|line| !data.contains(&(line - line % PAGE)));
    }
    let line = rng.choice(lines).unwrap();
    match rng.bool() {
        true => media.poison(line),
        false => media.scribble(line, &pattern(line, 64)),
    }
    machine.boot(media)
}

#[test]
fn workloads_carry_on_with_one_copy_damaged_on_top_of_a_crash() {
    let protected = |mode: &Mode| mode.protection != Protection::None;
    for (seed, mode) in (400..).zip(Mode::ALL.into_iter().filter(protected)) {
        let (mut machine, mut workload) = (machine(mode, "create f"), Workload::new(seed));
        let (mut rng, mut repairs) = (fastrand::Rng::with_seed(seed), 0);
        for round in 0..100 {
            let mut run = || {
                machine.run("unmap")?;
                machine = crash_and_damage(&machine, &mut rng)?;
                let counters = machine.fs().counters();
                repairs += counters.metadata_repaired + counters.data_repaired;
                for _ in 0..10 {
                    let step = workload.next_step(&machine);
                    machine.run(&step)?;
                }
                machine.verify()?;
                machine.run("scrub")?;
                machine.audit()
            };
            run().unwrap_or_else(|failure| panic!("{mode}, seed {seed}, round {round}: {failure}"));
        }
        assert!(repairs > 20, "{mode}: only {repairs} repairs");
    }
}
