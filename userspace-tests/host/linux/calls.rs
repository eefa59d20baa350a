//! The calls themselves. Each program must print the same on Linux, which shows that it is right.

use std::process::Command;

use super::quietly;
use crate::machine::{Machine, text};

/// Returns what it printed in both places.
#[track_caller]
fn runs_as_on_linux(machine: &Machine, program: &str) -> String {
    let directory = tempfile::tempdir_in(machine.directory()).unwrap();
    let on_linux = quietly(Command::new(program).current_dir(&directory));
    assert_eq!(quietly(&mut machine.exec(&[], &[program])), on_linux);
    machine.assert_clean();
    on_linux
}

fn with_each_c_library(name: &str, last_part: &str) {
    let compilers: [&[_]; 4] = [
        &["cc", "-O1"],
        &["cc", "-O1", "-static"],
        &["musl-gcc", "-O1"],
        &["musl-gcc", "-O1", "-static"],
    ];
    for (compiler, cpus) in compilers.into_iter().zip([2, 1, 4, 2]) {
        println!("{compiler:?} on {cpus} CPUs");
        let machine = Machine::new().cpus(cpus);
        let program = machine.compile_with(compiler[0], name, &compiler[1..]);
        let printed = runs_as_on_linux(&machine, &program);
        assert_eq!(printed.lines().last(), Some(last_part));
    }
}

#[test]
fn signals_faults_and_bad_pointers_behave_as_on_linux() {
    with_each_c_library("signals.c", "threads");
}

#[test]
fn memory_threads_fork_and_exec_behave_as_on_linux() {
    with_each_c_library("process.c", "limits");
}

#[test]
fn descriptors_mappings_and_locks_behave_as_on_linux() {
    with_each_c_library("files.c", "devices");
}

#[test]
fn odd_arguments_get_the_answers_that_linux_gives() {
    let machine = Machine::new();
    let printed = runs_as_on_linux(&machine, &machine.compile("edges.c", &[]));
    assert_eq!(printed.lines().last(), Some("waiting"));
}

#[test]
fn flags_have_the_effects_that_they_have_on_linux() {
    let machine = Machine::new();
    let printed = runs_as_on_linux(&machine, &machine.compile("flags.c", &[]));
    assert_eq!(printed.lines().last(), Some("numbers"));
}

#[test]
fn each_known_hazard_gets_the_right_answer() {
    let machine = Machine::new();
    let program = machine.compile("hazards.c", &[]);
    let cases = [
        "remap",
        "listing",
        "deadlock",
        "noatime",
        "volatile-sync",
        "preallocated",
    ];
    let printed = quietly(machine.exec(&[], &[&program]).args(cases));
    assert_eq!(
        printed,
        cases.map(|case| format!("right {case}\n")).concat()
    );
    machine.assert_clean();
}

#[test]
fn an_ordinary_rust_program_runs() {
    let machine = Machine::new();
    let program = machine.compile_with("rustc", "ordinary.rs", &["--edition=2024"]);
    assert_eq!(runs_as_on_linux(&machine, &program).lines().count(), 88);
}

#[test]
fn an_unknown_call_is_named_once() {
    let machine = Machine::new();
    let program = machine.compile("unknown.c", &["-static"]);
    let output = machine
        .command(&["--verbose", "exec", &program])
        .output()
        .unwrap();
    let log = text(output.stderr);
    assert!(output.status.success(), "{log}");
    for name in [
        "system call 9999",
        "system call 165 (mount)",
        "madvise 0x3e7",
    ] {
        assert_eq!(
            log.matches(&format!("unsupported {name}")).count(),
            1,
            "{log}"
        );
    }
}
