//! Bad input gets one clear line and a status, and changes nothing.

use std::fs;
use std::process::Command;

use crate::machine::{Machine, Run, describe, text};

#[track_caller]
pub fn refuses(command: &mut Command, status: i32, cause: &str) {
    let output = command.output().unwrap();
    let message = text(&output.stderr);
    let clear = message.starts_with("nova-qemu: ") && message.lines().count() == 1;
    let right = output.status.code() == Some(status) && output.stdout.is_empty();
    assert!(
        clear && right && message.contains(cause),
        "{command:?}: {}",
        describe(&output)
    );
}

fn plain() -> Machine {
    Machine::new()
        .without("--size")
        .without("--cpus")
        .without("--timeout")
}

#[test]
fn bad_options_make_no_image() {
    let machine = plain();
    for (arguments, status, cause) in [
        ("--size big", 2, "a size is a number of bytes"),
        ("--size -1G", 2, "a size is a number of bytes"),
        ("--size 1,5G", 2, "as in 1.5G"),
        ("--accel tcg --size 31M", 125, "between 32 MiB and 1 TiB"),
        ("--accel tcg --size 1025G", 125, "between 32 MiB and 1 TiB"),
        ("--cpus 0", 2, "--cpus"),
        ("--memory 1M", 2, "from 64M"),
        ("--timeout 0", 2, "positive number"),
        ("--timeout nan", 2, "positive number"),
        ("--protect most", 2, "none, metadata or full"),
        ("--mount-options fast", 2, "relaxed and write-protect"),
        (
            "--accel tcg --mount-options relaxed",
            125,
            "--protect metadata or none",
        ),
        ("--icount --cpus 2", 2, "--cpus must be 1"),
        ("--gdb --accel kvm", 2, "--gdb needs TCG"),
        ("--machine-check=a\nb -c true", 2, "a marker is"),
        (
            "--replace shell=/bin/true exec true",
            126,
            "--replace shell",
        ),
        ("--imag x", 2, "'--image'"),
        ("--replace bios=x", 2, "kernel, init"),
        ("-c true exec x", 2, "-c cannot be combined"),
        ("--image x bench", 2, "takes no --image"),
        ("bench nothing", 125, "--list"),
        (
            "--accel tcg --image nowhere/x.img",
            125,
            "No such file or directory",
        ),
        ("--accel tcg --image .", 125, "directory"),
    ] {
        refuses(
            &mut machine.command(&Vec::from_iter(arguments.split(' '))),
            status,
            cause,
        );
    }
    assert_eq!(fs::read_dir(machine.directory()).unwrap().count(), 0);
}

#[test]
fn a_missing_qemu_names_its_package() {
    let machine = plain();
    refuses(
        machine
            .command(&["-c", "true"])
            .env("PATH", machine.directory()),
        125,
        "qemu-system-x86 on Debian",
    );
    assert!(!machine.image().exists());
}

#[test]
fn a_symlink_to_no_image_is_named() {
    let machine = Machine::new();
    std::os::unix::fs::symlink("unplugged/a.img", machine.image()).unwrap();
    let cause = "a symlink to \"unplugged/a.img\", which does not exist";
    refuses(&mut machine.command(&["-c", "true"]), 125, cause);
}

#[test]
fn a_native_program_must_fit_in_the_memory() {
    let machine = Machine::new().option("--memory", "64M");
    let large = machine.directory().join("large");
    let mut program = fs::read(crate::programs::guest_tests()).unwrap();
    program.resize(40 << 20, 0);
    fs::write(&large, program).unwrap();
    refuses(machine.command(&["exec"]).arg(large), 126, "--memory");
}

#[test]
fn other_files_are_never_formatted_over() {
    let machine = Machine::new();
    for contents in [vec![], b"my thesis".to_vec(), vec![0; 64 << 20]] {
        fs::write(machine.image(), &contents).unwrap();
        refuses(
            &mut machine.command(&["-c", "true"]),
            125,
            "not a NOVA image",
        );
        assert!(fs::read(machine.image()).unwrap() == contents);
    }
}

#[test]
fn an_image_must_be_whole_and_match_the_options() {
    let machine = Machine::new();
    machine.shell("true");
    let whole = fs::read(machine.image()).unwrap();
    let machine = machine.without("--size");
    refuses(
        &mut machine.command(&["--size", "1G"]),
        125,
        "exists with --size 64M",
    );
    refuses(
        &mut machine.command(&["--protect", "none"]),
        125,
        "exists with --protect full",
    );
    refuses(
        &mut machine.command(&["--mount-options", "relaxed"]),
        125,
        "--protect metadata",
    );
    assert!(fs::read(machine.image()).unwrap() == whole);

    for length in [1 << 20, 40 << 20, whole.len() - 1] {
        fs::write(machine.image(), &whole[..length]).unwrap();
        refuses(&mut machine.command(&["-c", "true"]), 125, "truncated");
        assert!(fs::read(machine.image()).unwrap() == whole[..length]);
    }
}

#[test]
fn an_image_in_use_is_left_to_its_user() {
    let machine = Machine::new();
    let mut first = Run::start(machine.command(&["-c", "echo up; cat > f; cat f"]));
    assert_eq!(first.read_line(), "up");
    refuses(
        &mut machine.command(&["-c", "echo second > f"]),
        125,
        "in use",
    );
    first.write_line("first");
    assert_eq!(first.finish().stdout, b"first\n");
}

#[test]
fn a_machine_check_outside_the_image_is_refused() {
    let machine = Machine::new().option("--machine-check", "break");
    refuses(
        &mut machine.command(&["-c", "echo break 64M; sleep 200"]),
        125,
        "not an offset in the image",
    );
}
