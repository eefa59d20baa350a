//! Snapshots under live mappings, on a full device, and rolled back to.

use super::assert_clean;
use crate::machine::{Machine, describe, succeed, text};
use crate::programs;

const STEP: &str = "files::consistency::take_snapshots";

#[test]
fn none_of_1000_snapshots_holds_a_flag_without_its_value() {
    let machine = Machine::new();
    let advances: u32 = machine.step(STEP, &["1000"]).trim().parse().unwrap();
    assert!(
        advances >= 100,
        "some writer ran between only {advances} pairs of snapshots"
    );
    assert_clean(&machine);
}

#[test]
fn without_the_holding_back_of_faults_one_does() {
    let service = programs::guest("nova-service", "unsafe-no-fault-hold-back");
    let machine = Machine::new().replace("service", &service);
    // It stops at the first. The count allows for a host that seldom runs both CPUs at once.
    let output = machine
        .step_command(STEP, &["100000", "flags-only"])
        .output()
        .unwrap();
    assert!(
        text(&output.stderr).contains("a flag without its value"),
        "{}",
        describe(&output)
    );
}

#[test]
fn a_fault_on_a_full_device_kills_only_its_client() {
    let machine = Machine::new().size("32M");
    let message = machine.step("files::snapshots::fill_the_device", &[]);
    assert!(
        message.starts_with("killed: no page for the mapping"),
        "{message}"
    );
    assert!(message.ends_with("No space left on device\n"), "{message}");
    assert_clean(&machine);
}

#[test]
fn a_refused_rollback_disturbs_nobody() {
    let machine = Machine::new().cpus(1);
    let mut runner = machine.command(&["--icount", "exec"]);
    let step = "files::snapshots::refuse_rollbacks";
    succeed(runner.arg(programs::guest_tests()).arg(step));
}

#[test]
fn a_rollback_keeps_the_open_directories_that_it_can() {
    let machine = Machine::new();
    machine.step("files::snapshots::roll_back", &[]);
    assert_eq!(machine.shell("cat kept/f"), "old");
    assert_clean(&machine);
}
