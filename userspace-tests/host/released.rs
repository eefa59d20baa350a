//! Programs that were written against the release still build and run. They are the release's own,
//! taken from the repository's history. `../released` holds what today's side must offer them.

use std::collections::HashSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use crate::machine::{Machine, describe, succeed, text};
use crate::programs::novafs;

const RELEASE: &str = "d6719dc2f0032a387329a74f16b3cf45b5c840e0";
const CHECKOUT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");
const GUEST_TARGET: &str = "x86_64-unknown-linux-gnu";

/// The modules of the release's guest tests that show an interface. The others apply load.
const MODULES: &[&str] = &[
    "console",
    "files::calls",
    "files::locks",
    "files::mappings",
    "files::names",
    "files::permissions",
    "files::snapshots",
    "kernel::capabilities",
    "kernel::grants",
    "kernel::memory",
    "kernel::processes",
    "kernel::reflection",
    "kernel::requests",
    "kernel::threads",
];
/// It shows how requests are scheduled, which no program can depend on.
const NEEDS_IDLE_CORES: &str =
    "kernel::requests::a_busy_client_is_answered_from_another_cpu_until_it_rests";

fn sources() -> &'static Path {
    static UNPACKED: LazyLock<PathBuf> = LazyLock::new(|| {
        let sources = Path::new(env!("CARGO_TARGET_TMPDIR")).join(RELEASE);
        let archive = sources.with_extension("tar");
        let mut git = Command::new("git");
        git.args(["-C", CHECKOUT, "archive", RELEASE, "--output"]);
        let output = git.arg(&archive).output().unwrap();
        assert!(
            output.status.success(),
            "this needs a clone with its history (git fetch --unshallow): {}",
            describe(&output)
        );
        fs::create_dir_all(&sources).unwrap();
        succeed(
            Command::new("tar")
                .arg("-xf")
                .arg(archive)
                .current_dir(&sources),
        );
        sources
    });
    &UNPACKED
}

fn cargo(directory: &Path, arguments: &[&str]) {
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args(arguments).arg("--target-dir=target");
    succeed(
        cargo
            .current_dir(directory)
            .env("CARGO_ENCODED_RUSTFLAGS", ""),
    );
}

/// Type-checks the programs that `manifest` names, with the outside crates that `lock` pins.
fn check(name: &str, manifest: &str, lock: &str, targets: &[&str]) {
    let package = sources().join(name);
    fs::create_dir_all(&package).unwrap();
    fs::write(
        package.join("Cargo.toml"),
        manifest.replace("CHECKOUT", CHECKOUT),
    )
    .unwrap();
    fs::copy(Path::new(CHECKOUT).join(lock), package.join("Cargo.lock")).unwrap();
    cargo(&package, &[&["check"], targets].concat());
}

#[test]
fn its_users_of_the_library_compile_against_todays() {
    let manifest = include_str!("../released/host.toml");
    check("host", manifest, "Cargo.lock", &["--all-targets"]);
}

#[test]
fn its_guest_programs_compile_against_todays_crates() {
    let manifest = include_str!("../released/guest.toml");
    check("guest", manifest, "qemu/guest/Cargo.lock", &["--bins"]);
}

/// The binary holds the release's runtime and client, and so its system calls and its protocol.
#[test]
fn its_binary_passes_its_tests_on_todays_system() {
    let guest = sources().join("qemu/guest");
    let build = [
        "build",
        "--locked",
        "--profile=quick",
        "--package=userspace-tests",
    ];
    cargo(&guest, &[&build[..], &["--target", GUEST_TARGET]].concat());
    let program = guest.join(format!("target/{GUEST_TARGET}/quick/userspace-tests"));
    let machine = Machine::new().size("512M").option("--timeout", "1800");
    let run = |arguments: &[&str]| {
        text(succeed(
            machine.command(&["exec"]).arg(&program).args(arguments),
        ))
    };

    let listing = run(&["--list"]);
    let tests: Vec<_> = listing
        .lines()
        .filter_map(|line| line.split_once(' '))
        .filter(|(name, cpus)| {
            cpus.contains('2') && MODULES.contains(&name.rsplit_once("::").unwrap().0)
        })
        .map(|(name, _)| name)
        .filter(|&name| name != NEEDS_IDLE_CORES)
        .collect();
    let report = run(&[&["--run"], &tests[..]].concat());
    let (passed, failed): (Vec<_>, Vec<_>) = report
        .split("@@ start ")
        .skip(1)
        .partition(|test| test.ends_with("\n@@ passed\n"));
    assert!(failed.is_empty(), "{}", failed.concat());
    assert_eq!(passed.len(), 97);
}

/// The names that a help text defines, leaving out those that it only mentions.
fn names_in(help: &str) -> HashSet<&str> {
    let defined = help.lines().map(|line| match line.strip_prefix("Usage: ") {
        Some(usage) => usage,
        None => line.trim_start().split("  ").next().unwrap(),
    });
    defined.flat_map(|names| names.split([' ', ','])).collect()
}

#[test]
fn its_commands_and_options_are_still_offered() {
    let lines = include_str!("../released/commands.txt").lines();
    let (in_shell, on_host): (Vec<_>, Vec<_>) = lines
        .filter(|line| !line.starts_with('#'))
        .map(|line| line.split_once(": ").unwrap())
        .partition(|(command, _)| command.starts_with("help "));
    let expect = |(command, names): (&str, &str), help: &str| {
        let offered = names_in(help);
        for name in names.split(' ') {
            assert!(offered.contains(name), "`{command}` lacks {name}:\n{help}");
        }
    };
    for line in on_host {
        let mut words = line.0.split(' ');
        let mut tool = match words.next() {
            Some("novafs") => novafs(),
            _ => Command::new(env!("CARGO_BIN_EXE_nova-qemu")),
        };
        // On one line, no description can pass for a definition.
        expect(
            line,
            &text(succeed(tool.args(words).env("COLUMNS", "1000"))),
        );
    }
    let script = String::from_iter(
        in_shell
            .iter()
            .map(|(command, _)| format!("{command}; echo @@\n")),
    );
    let helps = Machine::new().shell(&script);
    let mut helps = helps.split("@@\n");
    for line in in_shell {
        expect(line, helps.next().unwrap());
    }

    for list in [
        "relaxed,write-protect,counters,trace,stt-ram",
        "pcm,read-latency=300,flush-latency=40ns,write-bandwidth=1G/s",
    ] {
        list.parse::<nova::MountOptions>().unwrap();
    }
}
