//! A peer that fails costs `bench --peers` only that peer's results. Linux is mocked.

use std::fs;

use crate::machine::{Machine, describe, text};
use crate::mock_qemu;

/// Runs the example, while a Linux guest prints `log`. Returns its errors and its CSV file.
fn bench(log: &str) -> (String, String) {
    let machine = Machine::new().option("--accel", "tcg");
    let linux = r#"case "$*" in *-append*)
        port=$(echo "$*" | sed 's/.*id=log,fd=\([0-9]*\).*/\1/')
        exec bash -c "cat log >&$port"
        esac"#;
    mock_qemu::install_qemu(&machine, "", linux);
    for tool in "apt-get cpio depmod mke2fs mkfs.xfs mkfs.btrfs".split(' ') {
        mock_qemu::install(&machine, tool, "");
    }
    let cache = machine.directory().join("nova-qemu/linux");
    fs::create_dir_all(cache.join("modules")).unwrap();
    fs::write(cache.join("kernel"), "").unwrap();
    fs::write(machine.directory().join("log"), log).unwrap();

    let arguments = ["bench", "example", "--quick", "--peers", "--out", "out"];
    let output = mock_qemu::command(&machine, &arguments).output().unwrap();
    let shown = text(&output.stdout).contains("NOVA full");
    assert!(
        output.status.code() == Some(125) && shown,
        "{}",
        describe(&output)
    );
    let read = |name| fs::read_to_string(machine.directory().join("out").join(name)).unwrap();
    assert!(read("report.html").contains("Part of this experiment failed"));
    (text(output.stderr), read("example.csv"))
}

#[test]
fn the_other_peers_results_stay() {
    let (errors, csv) = bench(
        "@ ext4-DAX|copy 5\r\n! XFS-DAX|Filesystem must be larger than 300MB.\r\n\
         @ Btrfs|copy 7\r\nfinished\r\n",
    );
    assert!(
        errors.contains("on XFS-DAX: Filesystem must be larger than 300MB."),
        "{errors}"
    );
    for system in ["NOVA none", "ext4-DAX", "Btrfs"] {
        assert!(csv.contains(system), "{csv}");
    }
    assert!(!csv.contains("XFS"), "{csv}");
}

#[test]
fn our_own_results_outlast_a_linux_that_stops() {
    let (errors, csv) = bench("Kernel panic\r\n");
    assert!(errors.contains("Kernel panic"), "{errors}");
    assert!(csv.contains("NOVA full"), "{csv}");
}
