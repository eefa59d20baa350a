//! The runner's options have their effect in the guest.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;

use crate::machine::{Machine, Run, describe, eventually, succeed, text};
use crate::programs;

#[test]
fn relaxed_overwrites_in_place() {
    let machine = Machine::new().option("--protect", "metadata");
    assert_eq!(machine.step("options::overwrite", &[]), "copied\n");
    let machine = machine.option("--mount-options", "relaxed, write-protect");
    assert_eq!(machine.step("options::overwrite", &[]), "in place\n");
}

#[test]
fn the_smallest_machine_has_the_cpus_asked_for() {
    let machine = Machine::new()
        .cpus(3)
        .size("32m")
        .option("--memory", "64MiB");
    assert_eq!(machine.step("options::count_cpus", &[]), "3\n");
}

#[test]
fn icount_repeats() {
    let machine = Machine::new().without("--cpus");
    let count = || {
        let mut runner = machine.command(&["--icount", "exec"]);
        let output = succeed(
            runner
                .arg(programs::guest_tests())
                .arg("options::time_a_loop"),
        );
        text(output).trim().parse::<u32>().unwrap()
    };
    let thousands = count();
    assert!((10..100).contains(&thousands), "{thousands}");
    assert_eq!(count(), thousands);
}

#[test]
fn gdb_holds_the_guest_until_it_continues() {
    let machine = Machine::new();
    let mut command = machine.command(&["--gdb", "-c", "echo ran"]);
    command.env("TMPDIR", machine.directory());
    let mut run = Run::start(command);
    let mut debugger = None;
    eventually("there is a socket", || {
        let mut entries = machine.directory().read_dir().unwrap().flatten();
        debugger = entries.find_map(|entry| UnixStream::connect(entry.path().join("gdb")).ok());
        debugger.is_some()
    });
    let mut debugger = debugger.unwrap();
    debugger.write_all(b"$c#63").unwrap();
    debugger.read_exact(&mut [0]).unwrap();
    let output = run.finish();
    assert!(
        output.stdout == b"ran\n" && text(&output.stderr).contains("target remote"),
        "{}",
        describe(&output)
    );
}

#[test]
fn a_machine_check_is_counted_and_repaired() {
    let machine = Machine::new().option("--machine-check", "break");
    let script =
        "echo precious > f; echo -n 'break '; locate f; cat > /dev/null; cat f; scrub; errors";
    let mut run = Run::start(machine.command(&["-c", script]));
    assert!(run.read_line().starts_with("break 0x"));
    // Whether the machine check or the read gets there first, the line is repaired just once.
    let output = text(run.finish().stdout);
    assert!(
        output.starts_with("precious\n") && output.contains("data pages repaired: 1\n"),
        "{output}"
    );
    assert!(
        output.contains("Errors found: 0, repaired: 0, beyond repair: 0\n"),
        "{output}"
    );
}
