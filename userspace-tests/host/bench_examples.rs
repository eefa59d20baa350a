//! The worked examples of `docs/experiments.md`, done as it says.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::machine::{Machine, Run, describe, eventually, succeed, text};
use crate::programs;

const PAGE: &str = include_str!("../../docs/experiments.md");

fn source(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}

/// The page must show the file from `start` on.
#[track_caller]
fn assert_shown(path: &str, start: &str) {
    let file = fs::read_to_string(source(path)).unwrap();
    assert!(
        PAGE.contains(&file[file.find(start).unwrap()..]),
        "docs/experiments.md differs from {path}"
    );
}

#[test]
fn a_new_workload_gives_a_figure() {
    assert_shown("experiments/src/guest/example.rs", "pub const");
    let machine = Machine::new();
    succeed(&mut machine.command(&["bench", "example", "--quick", "--out", "out"]));
    let csv = fs::read_to_string(machine.directory().join("out/example.csv")).unwrap();
    assert!(csv.contains(",copy,NOVA full,files a second,"), "{csv}");
}

#[test]
fn a_native_program_runs() {
    assert_shown("experiments/guest/src/example.rs", "#![no_std]");
    let program = programs::guest_tests().with_file_name("nova-example");
    let output = text(succeed(Machine::new().command(&["exec"]).arg(program)));
    assert_eq!(output, ".snapshots/before/notes: hello\nnotes: HELLO\n");
    assert!(PAGE.contains(&output));
}

#[test]
fn gdb_stops_in_the_service() {
    assert_shown("experiments/examples/service.gdb", "set language");
    let machine = Machine::new();
    let mut command = machine.command(&["--gdb", "-c", "snapshot create s; echo taken"]);
    command.env("TMPDIR", machine.directory());
    let mut run = Run::start(command);
    let mut directory = None;
    eventually("there is a socket", || {
        let entries = machine.directory().read_dir().unwrap().flatten();
        directory = entries
            .map(|entry| entry.path())
            .find(|path| path.join("gdb").exists());
        directory.is_some()
    });
    let mut gdb = Command::new("gdb");
    gdb.args([
        "-nx",
        "-batch",
        "service",
        "-ex",
        "target remote ./gdb",
        "-x",
    ]);
    gdb.arg(source("experiments/examples/service.gdb"));
    let seen = text(succeed(
        gdb.args(["-ex", "delete", "-ex", "detach"])
            .current_dir(directory.unwrap()),
    ));
    let frame = |number| {
        seen.lines()
            .find(|line| line.starts_with(number))
            .unwrap_or_default()
    };
    assert!(
        frame("#0").contains("create_snapshot") && frame("#1").contains("nova"),
        "{seen}"
    );
    let output = run.finish();
    assert_eq!(output.stdout, b"taken\n", "{}", describe(&output));
}

/// Builds a copy of the library alone, which is far quicker than a copy of the whole system.
#[test]
fn a_lazier_cleaning_policy_lets_logs_grow() {
    let copy = Path::new(env!("CARGO_TARGET_TMPDIR")).join("policy");
    _ = fs::remove_dir_all(copy.join("nova"));
    fs::create_dir_all(copy.join("src")).unwrap();
    succeed(
        Command::new("cp")
            .arg("-r")
            .args([source("nova"), source("Cargo.lock")])
            .arg(&copy),
    );
    fs::copy(
        source("experiments/examples/log_length.rs"),
        copy.join("src/main.rs"),
    )
    .unwrap();
    let workspace = fs::read_to_string(source("Cargo.toml")).unwrap();
    let shared = &workspace
        [workspace.find("[workspace.package]").unwrap()..workspace.find("[profile").unwrap()];
    let package = "[package]\nname = 'log-length'\nedition = '2024'\n[dependencies]\nnova-fs.path = 'nova'\n[profile.dev]\ndebug = false\n";
    fs::write(copy.join("Cargo.toml"), [package, shared].concat()).unwrap();
    let run = || {
        let mut cargo = Command::new(env!("CARGO"));
        cargo.args(["run", "--quiet", "--offline", "--target-dir", "target"]);
        text(succeed(cargo.current_dir(&copy)))
    };
    let before = run();

    let diff = PAGE.split_once("```diff\n").unwrap().1;
    let line = |mark| {
        diff.lines()
            .find_map(|line| line.strip_prefix(mark))
            .unwrap()
    };
    let policy = copy.join("nova/src/log/clean.rs");
    let code = fs::read_to_string(&policy).unwrap();
    assert!(
        code.contains(line('-')),
        "docs/experiments.md differs from the cleaning policy"
    );
    fs::write(&policy, code.replace(line('-'), line('+'))).unwrap();
    let after = run();

    let pages = |output: &str| {
        output
            .split_whitespace()
            .last()
            .unwrap()
            .parse::<u32>()
            .unwrap()
    };
    assert!(pages(&before) < pages(&after), "{before}{after}");
}
