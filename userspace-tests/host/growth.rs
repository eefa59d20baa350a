//! No call costs twice the instructions at ten times the size. `../growth/main.c` says how.

use std::fs;
use std::path::Path;
use std::process::Command;

use crate::machine::{Machine, describe, service_crashed, succeed, text};

#[test]
fn no_call_costs_twice_as_much_at_ten_times_the_size() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).with_file_name("userspace-tests/growth");
    let files = fs::read_dir(folder)
        .unwrap()
        .map(|file| file.unwrap().path());
    let machine = Machine::new().cpus(1).size("256M").option("--accel", "tcg");
    let program = machine.directory().join("growth");
    let mut compiler = Command::new("cc");
    compiler
        .args(["-O1", "-Wall", "-pthread", "-o"])
        .arg(&program);
    succeed(
        compiler.args(files.filter(|file| file.extension().is_some_and(|ending| ending == "c"))),
    );

    let dimensions = text(succeed(Command::new(&program).arg("--list")));
    assert!(dimensions.lines().any(|name| name == "snapshots"));
    let mut failures = String::new();
    for dimension in dimensions.lines() {
        let mut runner = machine.command(&["--icount", "exec", "./growth", dimension]);
        let mut output = runner.output().unwrap();
        let rows = text(&output.stdout);
        print!("{rows}");
        if !output.status.success() || service_crashed(&output) {
            let grown = rows
                .split_inclusive('\n')
                .filter(|row| row.starts_with("GROWS"));
            output.stdout = String::from_iter(grown).into();
            failures += &format!("{dimension}: {}\n", describe(&output));
        }
        fs::remove_file(machine.image()).unwrap();
    }
    assert!(failures.is_empty(), "{failures}");
}
