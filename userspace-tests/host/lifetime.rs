//! However a run ends, it is reported as what it was, and no QEMU is left.

use std::fs;
use std::os::unix::process::ExitStatusExt;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::machine::{Machine, Run, describe, eventually, qemu_of, succeed, text};
use crate::{mock_qemu, programs};

fn has_ended(process: Pid) -> bool {
    let status = fs::read_to_string(format!("/proc/{process}/stat"));
    status.map_or(true, |status| status.contains(") Z "))
}

#[test]
fn no_signal_leaves_qemu_or_its_lock_behind() {
    let machine = Machine::new();
    for signal in [
        Signal::SIGKILL,
        Signal::SIGTERM,
        Signal::SIGHUP,
        Signal::SIGINT,
    ] {
        let mut run =
            Run::start(machine.command(&["-c", "echo x >> f; echo up; sleep 999; echo y >> f"]));
        assert_eq!(run.read_line(), "up");
        let qemu = qemu_of(run.runner());
        kill(run.runner(), signal).unwrap();
        assert_eq!(run.finish().status.signal(), Some(signal as i32));
        eventually("QEMU ends", || has_ended(qemu));
        eventually("the lock goes", || {
            nova::Image::open(machine.image()).is_ok()
        });
    }
    assert_eq!(machine.shell("cat f"), "x\nx\nx\nx\n");
}

#[test]
fn qemu_itself_holds_the_lock() {
    let machine = Machine::new();
    let mut run = Run::start(machine.command(&["-c", "echo up; cat"]));
    assert_eq!(run.read_line(), "up");
    let descriptors = fs::read_dir(format!("/proc/{}/fdinfo", qemu_of(run.runner()))).unwrap();
    let mut details = descriptors.flat_map(|entry| fs::read_to_string(entry.unwrap().path()));
    assert!(details.any(|text| text.contains("FLOCK  ADVISORY  WRITE")));
    assert_eq!(run.kill(), "");
}

#[test]
fn ctrl_c_kills_a_program() {
    let machine = Machine::new();
    let mut run = machine.start_step("console::hang", &[]);
    assert_eq!(run.read_line(), "hanging");
    kill(run.runner(), Signal::SIGINT).unwrap();
    let output = run.finish();
    assert_eq!(
        (output.status.signal(), text(output.stderr)),
        (Some(2), "".into())
    );
}

#[test]
fn a_hang_is_reported_with_the_log() {
    // The deadline must pass after the boot, however slow the host is.
    for seconds in ["2", "10", "60"] {
        let machine = Machine::new().option("--timeout", seconds);
        let output = machine.step_command("console::hang", &[]).output().unwrap();
        let message = text(&output.stderr);
        assert_eq!(output.status.code(), Some(124), "{}", describe(&output));
        assert!(
            message.starts_with("nova-qemu: the guest hung"),
            "{message}"
        );
        if output.stdout == b"hanging\n" {
            return assert!(message.contains("about to hang"), "{message}");
        }
    }
    panic!("the guest never got as far as to hang");
}

#[test]
fn a_panic_is_reported_with_the_log() {
    // As init, the test program panics; with no init, so does the kernel.
    for program in ["init", "pmem"] {
        let machine = Machine::new().replace(program, programs::guest_tests());
        let output = machine.try_shell("echo never");
        let message = text(&output.stderr);
        assert_eq!(
            (output.status.code(), &output.stdout[..]),
            (Some(125), &b""[..])
        );
        assert!(
            message.starts_with("nova-qemu: the guest panicked; its log:"),
            "{message}"
        );
        assert!(message.contains("kernel: panic: "), "{message}");
    }
}

#[test]
fn a_service_that_cannot_start_ends_the_run() {
    // With the mount options for a step's name, the test program panics.
    let machine = Machine::new().option("--mount-options", "write-protect");
    let output = machine
        .replace("service", programs::guest_tests())
        .try_shell("echo never");
    assert_eq!(
        (output.status.code(), &output.stdout[..]),
        (Some(125), &b""[..])
    );
    let last = "init: the file service cannot start: it crashed 10 times in a row (exited with status 101)\n";
    assert!(
        text(&output.stderr).ends_with(last),
        "{}",
        describe(&output)
    );
}

#[test]
fn kvm_that_never_runs_the_guest_is_probed_once_and_then_avoided() {
    let machine = Machine::new();
    let hang = r#"case "$*" in *'-accel kvm'*) exec sleep 99;; esac"#;
    mock_qemu::install_qemu(&machine, "", hang);
    for _ in 0..2 {
        let output = succeed(&mut mock_qemu::command(&machine, &["-c", "echo ran"]));
        assert_eq!(output, b"ran\n");
    }
    let starts = mock_qemu::starts(&machine);
    let on_kvm = Vec::from_iter(starts.iter().map(|start| start.contains("-accel kvm")));
    assert_eq!(on_kvm, [true, false, false]);
}
