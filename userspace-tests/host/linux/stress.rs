//! `stress-ng`, checking what it stored.

use crate::machine::{Machine, describe, service_crashed, text};

#[test]
fn stress_ng_finds_its_bytes_after_mremap() {
    let command = "stress-ng --mremap 1 --verify --mremap-bytes 1M --mremap-ops 40";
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
