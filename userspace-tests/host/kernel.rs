//! What of the kernel only the host can check. The rest is in `../src/kernel`.

use std::time::UNIX_EPOCH;

use crate::machine::{Machine, text};
use crate::programs;

/// The log of a boot with the test program in the place of `role`, where it then gives up.
fn log_with_impostor(role: &str) -> String {
    let machine = Machine::new()
        .size("64M")
        .replace(role, programs::guest_tests());
    let output = machine.command(&["--verbose", "-c", "true"]).output();
    text(output.unwrap().stderr)
}

#[test]
fn the_service_reaches_its_nvdimm_and_nothing_else() {
    let log = log_with_impostor("service");
    assert!(log.contains("service: confined to 67108864 bytes"), "{log}");
}

#[test]
fn the_pmem_driver_reaches_no_ram() {
    let log = log_with_impostor("pmem");
    assert!(log.contains("pmem: confined to devices"), "{log}");
}

#[test]
fn the_wall_clock_is_the_hosts() {
    let now = || UNIX_EPOCH.elapsed().unwrap().as_secs();
    let before = now();
    let printed = Machine::new().step("kernel::threads::print_wall_clock", &[]);
    // The real-time clock has whole seconds, and QEMU rounds its start down too.
    assert!(
        (before - 2..=now() + 1).contains(&printed.trim().parse().unwrap()),
        "{printed}"
    );
}

/// It has its own boot, because a leak could hide in heap that earlier tests had touched and freed.
#[test]
fn memory_is_back_after_10_000_processes() {
    let step = "kernel::isolation::memory_is_back_after_10_000_processes";
    let printed = Machine::new().option("--timeout", "900").step(step, &[]);
    assert!(printed.contains("before"), "{printed}");
}
