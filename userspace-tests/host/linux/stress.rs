//! `stress-ng`, checking what it stored.

use crate::machine::{Machine, describe, service_crashed, text};

#[test]
fn stress_ng_finds_its_bytes_after_mremap() {
    stress("--mremap 1 --mremap-bytes 1M --mremap-ops 40");
}

#[test]
fn stress_ng_finds_its_bytes_after_other_memory_calls() {
    stress("--vm 1 --vm-bytes 2M --vm-ops 300");
    stress("--mmap 1 --mmap-bytes 1M --mmap-ops 3");
    stress("--mprotect 1 --mprotect-ops 200");
    stress("--msync 1 --msync-bytes 1M --msync-ops 20");
}

#[track_caller]
fn stress(stressor: &str) {
    let command = format!("stress-ng --verify {stressor}");
    let machine = Machine::new();
    let output = (machine.exec(&[], &Vec::from_iter(command.split(' '))))
        .output()
        .unwrap();
    let report = text([&output.stdout[..], &output.stderr].concat());
    assert!(
        output.status.success()
            && !service_crashed(&output)
            && report.contains(" successful run completed")
            && !report.contains("fail:"),
        "{}",
        describe(&output)
    );
}
