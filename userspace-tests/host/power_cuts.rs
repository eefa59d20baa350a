//! QEMU dies under a write load. No acknowledged change is lost, and none is torn.

use std::thread;
use std::time::Duration;

use fastrand::Rng;

use crate::machine::{Machine, text};

const KILLS: u64 = 20;

#[test]
fn twenty_kills_lose_and_tear_nothing() {
    let mut machine = Machine::new();
    let mut acknowledged = String::from("0");
    for seed in 0..KILLS {
        let mut random = Rng::with_seed(seed);
        machine = machine.cpus(1 << (seed % 3));
        let mut run = machine.start_step("power_cuts::check_and_load", &[&acknowledged]);
        for _ in 0..random.u32(2..100) {
            acknowledged = run.read_line();
        }
        // So that the kill falls inside a change, not just after one.
        thread::sleep(Duration::from_micros(random.u64(..3000)));
        if let Some(last) = run.kill().lines().last() {
            acknowledged = last.into();
        }

        let image = nova::Image::open_read_only(machine.image()).unwrap();
        let report = nova::check::check(&image).unwrap();
        assert!(!report.cleanly_unmounted);
        assert!(report.is_clean(), "seed {seed}: {:#?}", report.problems);
    }
    machine.step("power_cuts::check", &[&acknowledged]);

    // The check would notice a loss.
    let more = (acknowledged.parse::<u64>().unwrap() + 2).to_string();
    let output = machine.step_command("power_cuts::check", &[&more]).output();
    assert!(text(output.unwrap().stderr).contains("neither as before nor as after"));
}
