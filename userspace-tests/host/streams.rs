//! Standard input, output and error, arguments and exit statuses, between host and guest.

use std::fs::{self, File};
use std::io::{Read, Seek};
use std::process::Stdio;

use crate::machine::{Machine, describe, input, succeed, text};
use crate::programs;

/// Every byte value, in no short cycle.
fn noise(length: usize) -> Vec<u8> {
    (0..length as u64)
        .map(|index| (index.wrapping_mul(index) / 7 % 256) as u8)
        .collect()
}

#[test]
fn a_file_lasts_from_one_boot_to_the_next_with_default_options() {
    let machine = Machine::new().without("--size").without("--cpus");
    assert_eq!(machine.shell("echo hello > a.txt"), "");
    assert_eq!(machine.shell("cat a.txt"), "hello\n");
    assert_eq!(machine.try_shell("false").status.code(), Some(1));

    let info = nova::probe(&nova::Image::open(machine.image()).unwrap()).unwrap();
    assert_eq!(
        (info.size, info.protection),
        (1 << 30, nova::Protection::Full)
    );
}

#[test]
fn megabytes_of_any_bytes_pass_through_a_file() {
    let (machine, bytes) = (Machine::new(), noise(20_000_003));
    let copied = succeed(
        machine
            .command(&["-c", "cat > f; cat f"])
            .stdin(input(&bytes)),
    );
    assert!(copied == bytes);
}

#[test]
fn output_errors_and_the_log_stay_apart() {
    let bytes = noise(3_000_000);
    let machine = Machine::new().cpus(1);
    let output = machine
        .step_command("console::copy_to_both", &[])
        .stdin(input(&bytes))
        .output()
        .unwrap();
    assert!(output.status.success());
    assert!(output.stdout == bytes);
    assert!(output.stderr.into_iter().eq(bytes.iter().map(|byte| !byte)));

    let mut verbose = machine.command(&["--verbose", "exec"]);
    let output = verbose
        .arg(programs::guest_tests())
        .arg("console::copy_to_both")
        .output()
        .unwrap();
    assert!(
        text(&output.stderr).contains("for the log alone"),
        "{}",
        describe(&output)
    );
    assert_eq!(output.stdout, b"");
}

#[test]
fn a_program_gets_exact_arguments_and_gives_its_status() {
    let machine = Machine::new();
    let arguments = ["", "a b", "--help", "-c", "*", "$?;'\"\\", "é\n", "--"];
    assert_eq!(
        machine.step("console::print_arguments", &arguments),
        format!("{arguments:?}\n")
    );

    let status = machine
        .step_command("console::exit", &["42"])
        .status()
        .unwrap();
    assert_eq!(status.code(), Some(42));

    let output = machine
        .step_command("console::fault", &[])
        .output()
        .unwrap();
    assert_eq!(output.status.code(), Some(139));
    assert!(
        text(&output.stderr).contains("bad memory access"),
        "{}",
        describe(&output)
    );
}

#[test]
fn a_program_runs_from_the_file_system() {
    let script = "cat > p; ./p; echo $?; chmod +x p; ./p console::print_arguments a > out; cat out";
    let program = File::open(programs::guest_tests()).unwrap();
    let output = Machine::new()
        .command(&["-c", script])
        .stdin(program)
        .output()
        .unwrap();
    assert_eq!(
        text(&output.stdout),
        "126\n[\"a\"]\n",
        "{}",
        describe(&output)
    );
}

#[test]
fn input_that_no_command_asks_for_is_left_alone() {
    let mut stdin = input(b"for the next program");
    succeed(
        Machine::new()
            .command(&["-c", "true"])
            .stdin(stdin.try_clone().unwrap()),
    );
    assert_eq!(stdin.stream_position().unwrap(), 0);
}

#[test]
fn commands_can_come_from_standard_input() {
    let script = input("\u{feff}echo 'a\nb' &&\r\necho c\r\ncat\nthe rest".as_bytes());
    let output = Machine::new().command(&[]).stdin(script).output().unwrap();
    assert_eq!(
        (text(output.stdout), text(output.stderr)),
        ("a\nb\nc\nthe rest".into(), "".into())
    );
}

#[test]
fn output_that_cannot_be_written_stops_the_job() {
    let machine = Machine::new();
    let endless = ["-c", "truncate -s 1T hole; cat hole"];
    let mut runner = machine
        .command(&endless)
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    runner
        .stdout
        .take()
        .unwrap()
        .read_exact(&mut [0; 10])
        .unwrap();
    let output = runner.wait_with_output().unwrap();
    assert_eq!(
        (output.status.code(), text(output.stderr)),
        (Some(141), "".into())
    );

    let full = File::options().write(true).open("/dev/full").unwrap();
    let output = machine.command(&endless).stdout(full).output().unwrap();
    assert_eq!(output.status.code(), Some(125));
    assert!(text(&output.stderr).contains("cannot write to standard output: No space"));
}

#[test]
fn the_image_may_have_any_name() {
    let machine = Machine::new().option("--image", "my files, old=1/a,b 'é'.img");
    fs::create_dir(machine.directory().join("my files, old=1")).unwrap();
    machine.shell("echo kept > f");
    assert_eq!(machine.shell("cat f"), "kept\n");
    assert!(
        machine
            .directory()
            .join("my files, old=1/a,b 'é'.img")
            .is_file()
    );
}
