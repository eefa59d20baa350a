//! `nova-qemu exec`: what it brings, what it connects, and what it refuses.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::os::unix::process::ExitStatusExt;
use std::process::Command;

use nix::sys::signal::{Signal, kill};

use super::quietly;
use crate::bad_input::refuses;
use crate::machine::{Machine, Run, describe, input, succeed, text};
use crate::pty::Pty;

fn install(machine: &Machine, name: &str, contents: impl AsRef<[u8]>) {
    let path = machine.directory().join(name);
    fs::write(&path, contents).unwrap();
    fs::set_permissions(path, fs::Permissions::from_mode(0o755)).unwrap();
}

/// Builds `lib/libanswer.so`, and `bin/ask`, which finds it by a path from its own directory.
fn build_with_library(machine: &Machine) {
    install(machine, "answer.c", "int answer(void) { return 42; }");
    install(
        machine,
        "ask.c",
        "int answer(void); int main(void) { return answer(); }",
    );
    let script = "mkdir bin lib; cc -shared -o lib/libanswer.so answer.c
        cc -o bin/ask ask.c -Llib -lanswer '-Wl,-rpath,$ORIGIN/../lib'; ln -s bin/ask link";
    succeed(
        Command::new("sh")
            .args(["-ec", script])
            .current_dir(machine.directory()),
    );
}

#[test]
fn arguments_arrive_exactly_as_given() {
    let long = vec![b'x'; 100_000];
    let arguments: [&[u8]; 11] = [
        b"--", b"--with", b"--help", b"", b"a  b", b"'\"\\", b"$HOME *", b"\n", b"\xff", b"--",
        &long,
    ];
    let machine = Machine::new();
    let mut printf = machine.exec(&[], &["printf", "%s\\0"]);
    let printed = succeed(printf.args(arguments.map(OsStr::from_bytes)));
    assert!(printed == [arguments.join(&0), vec![0]].concat());
}

#[test]
fn env_adds_and_replaces_variables() {
    let machine = Machine::new();
    let variables = ["A=1", "HOME=/tmp", "A=b=c d", "TERM="].map(|it| ["--env", it]);
    let seen = quietly(machine.exec(&[], variables.as_flattened()).arg("env"));
    let mut seen = Vec::from_iter(seen.lines().filter(|line| !line.contains("PATH=")));
    seen.sort_unstable();
    assert_eq!(seen, ["A=b=c d", "HOME=/tmp", "TERM="]);
    for bad in ["A", "=1"] {
        let mut command = machine.exec(&[], &["--env", bad, "env"]);
        refuses(&mut command, 125, "expected NAME=VALUE");
    }
}

#[test]
fn streams_carry_any_bytes_and_the_status_comes_back() {
    let bytes = Vec::from_iter((0..1_500_000u32).map(|n| (n ^ n >> 8 ^ n >> 16) as u8));
    let machine = Machine::new();
    let mut shell = machine.sh_command(&[], "tee kept; cat kept >&2; exit 201");
    let output = shell.stdin(input(&bytes)).output().unwrap();
    assert_eq!(output.status.code(), Some(201));
    assert!(output.stdout == bytes && output.stderr == bytes);
}

#[test]
fn a_fatal_signal_is_named_and_the_other_processes_end_with_the_first() {
    let machine = Machine::new();
    let output = (machine
        .sh_command(&[], "sleep 1000 > open & kill -TERM $$")
        .output())
    .unwrap();
    let is_named = text(&output.stderr).ends_with("busybox: killed by signal 15\n");
    assert!(
        is_named && output.status.code() == Some(143),
        "{}",
        describe(&output)
    );
    machine.assert_clean();
}

#[test]
fn ctrl_c_is_a_signal_that_a_program_may_catch() {
    let machine = Machine::new();
    let interrupt = |script| {
        let mut run = Run::start(machine.sh_command(&[], script));
        assert_eq!(run.read_line(), "ready");
        kill(run.runner(), Signal::SIGINT).unwrap();
        run.finish()
    };
    let caught = interrupt("trap 'echo caught; exit 3' INT; echo ready; while :; do :; done");
    assert_eq!(
        (caught.status.code(), &*text(caught.stdout)),
        (Some(3), "caught\n")
    );
    let ended = interrupt("echo ready; exec sleep 1000");
    assert_eq!(ended.status.signal(), Some(Signal::SIGINT as i32));
    machine.assert_clean();
}

#[test]
fn on_a_terminal_ctrl_c_ends_the_job_and_spares_the_shell() {
    let machine = Machine::new();
    let mut pty = Pty::start(machine.exec(&[], &["busybox", "sh"]));
    pty.expect("#");
    pty.press("sh -c 'echo $((6 * 7)) > /dev/tty; exec sleep 1000'\r");
    pty.expect("\n42");
    pty.press("\x03");
    pty.expect("#");
    pty.press("echo $?; stty size\r");
    pty.expect("130\n24 60\n~ #");
    pty.press("\x04");
    pty.expect("[status 0]");
    assert_eq!(pty.settings(), pty.original);
}

#[test]
fn a_program_brings_its_libraries_and_a_script_its_interpreter() {
    let machine = Machine::new();
    build_with_library(&machine);
    let status = machine.exec(&[], &["./link"]).status().unwrap();
    assert_eq!(status.code(), Some(42));
    install(&machine, "script", "#!/usr/bin/env sh\necho \"[$1]\"");
    assert_eq!(
        quietly(&mut machine.exec(&[], &["./script", "a b"])),
        "[a b]\n"
    );
}

#[test]
fn with_brings_files_trees_and_programs_at_their_host_paths() {
    let machine = Machine::new();
    let host = machine.directory().canonicalize().unwrap();
    let host = host.to_str().unwrap();
    fs::create_dir_all(format!("{host}/tree/inner")).unwrap();
    fs::write(format!("{host}/tree/inner/a b"), "deep\n").unwrap();
    symlink("inner/a b", format!("{host}/tree/link")).unwrap();
    fs::write(format!("{host}/left behind"), "").unwrap();
    let in_tmp = tempfile::NamedTempFile::new_in("/tmp").unwrap();
    fs::write(&in_tmp, "temporary\n").unwrap();
    let in_tmp = in_tmp.path().to_str().unwrap();

    let script = format!(
        "ls '{host}'; cat '{host}/tree/link' {in_tmp}; sqlite3 '' 'select 6 * 7'
         (echo > /etc/os-release) 2>&1 | grep -o Read-only"
    );
    let seen = machine.sh(&["tree", in_tmp, "sqlite3", "/etc/os-release"], &script);
    assert_eq!(seen, "tree\ndeep\ntemporary\n42\nRead-only\n");
}

#[test]
fn tmp_is_writable_and_lasts_for_one_boot() {
    let machine = Machine::new();
    let script = "ls /tmp/note 2>/dev/null || echo none; echo text > /tmp/note; cat /tmp/note; ls";
    for _ in 0..2 {
        assert_eq!(machine.sh(&[], script), "none\ntext\n");
    }
}

#[test]
fn a_full_tmp_leaves_a_small_machine_its_memory() {
    let script = "cat /dev/zero 2>&1 >/tmp/full | grep -c 'No space'
                  echo $(($(stat -c %s /tmp/full) >> 20)); grep MemFree /proc/meminfo";
    let printed = Machine::new().option("--memory", "64M").sh(&[], script);
    let numbers = printed
        .split_whitespace()
        .filter_map(|word| word.parse::<u32>().ok());
    let numbers = Vec::from_iter(numbers);
    assert!(
        matches!(numbers[..], [1, 2..=12, 16_000..=65_536]),
        "{printed}"
    );
}

#[test]
fn a_native_program_that_a_shell_starts_says_why_it_cannot_run() {
    let native = crate::programs::guest_tests().to_str().unwrap();
    let script = format!("'{native}' 2>&1 || echo $?");
    let reason = "a Linux program cannot start a native one; give it to nova-qemu exec itself";
    let printed = Machine::new().sh(&[native], &script);
    assert_eq!(printed, format!("{native}: {reason}\n126\n"));
}

#[test]
fn what_cannot_run_gets_a_message_that_says_why() {
    let machine = Machine::new().option("--memory", "64M");
    let patched = |from: &[u8], to: &[u8]| {
        let mut program = fs::read("/bin/sh").unwrap();
        let at = (program.windows(from.len()).position(|bytes| bytes == from)).unwrap();
        program[at..][..to.len()].copy_from_slice(to);
        program
    };
    install(&machine, "arm", patched(b"\x3e\0", b"\xb7\0"));
    install(&machine, "no-loader", patched(b"ld-linux", b"ld-other"));
    install(&machine, "no-library", patched(b"libc.so", b"libq.so"));
    install(&machine, "cut", &fs::read("/bin/sh").unwrap()[..100]);
    install(&machine, "bare", "echo hello\n");
    install(&machine, "empty", "#!\n");
    install(&machine, "orphan", "#!/bin/absent -x\n");
    install(&machine, "env", "#!/usr/bin/env absent\n");
    install(&machine, "dos", "#!/bin/sh\r\n");
    install(
        &machine,
        "loop",
        format!("#!{}/loop", machine.directory().display()),
    );
    fs::copy("/bin/sh", machine.directory().join("plain")).unwrap();
    let read_only = fs::Permissions::from_mode(0o644);
    fs::set_permissions(machine.directory().join("plain"), read_only).unwrap();
    let big = fs::File::create(machine.directory().join("big")).unwrap();
    big.set_len(1 << 40).unwrap();

    for (arguments, status, cause) in [
        ("absent", 127, "\"absent\": no such program on PATH"),
        ("./absent", 127, "no such file"),
        ("arm", 127, "put ./ before its name"),
        ("./arm", 126, "another architecture: AArch64, not x86-64"),
        ("./no-loader", 126, "its loader \"/lib64/ld-other"),
        ("./no-library", 126, "needs the library \"libq.so.6\""),
        ("./cut", 126, "damaged"),
        ("./bare", 126, "no interpreter: no #! line"),
        ("./empty", 126, "no interpreter after its #!"),
        ("./orphan", 126, "interpreter \"/bin/absent\": no such file"),
        ("./env", 126, "interpreter \"absent\": no such program"),
        ("./dos", 126, "interpreter \"/bin/sh\\r\""),
        ("./loop", 126, "too many nested scripts"),
        ("./plain", 126, "no permission to execute"),
        ("/usr", 126, "not a regular file"),
        ("--with absent true", 126, "--with \"absent\": no such"),
        ("--with /dev/null true", 126, "a \"/dev\" of its own"),
        ("--with big true", 126, "more than 16 MiB"),
    ] {
        let arguments = Vec::from_iter(arguments.split(' '));
        refuses(&mut machine.exec(&[], &arguments), status, cause);
    }
    assert!(!machine.image().exists());
}
