//! What of the kernel only the host can check. The rest is in `../src/kernel`.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::os::unix::net::UnixStream;
use std::process::{Command, Stdio};
use std::time::UNIX_EPOCH;
use std::{env, iter};

use crate::machine::{Machine, succeed, text};
use crate::programs;

/// The log of a boot with the test program in the place of `role`, where it then gives up.
fn log_with_impostor(role: &str) -> String {
    let machine = Machine::new()
        .size("64M")
        .replace(role, programs::guest_tests());
    let output = machine.command(&["--verbose", "-c", "true"]).output();
    text(output.unwrap().stderr)
}

#[test]
fn the_service_reaches_its_nvdimm_and_nothing_else() {
    let log = log_with_impostor("service");
    assert!(log.contains("service: confined to 67108864 bytes"), "{log}");
}

#[test]
fn the_pmem_driver_reaches_no_ram() {
    let log = log_with_impostor("pmem");
    assert!(log.contains("pmem: confined to devices"), "{log}");
}

#[test]
fn the_wall_clock_is_the_hosts() {
    let now = || UNIX_EPOCH.elapsed().unwrap().as_secs();
    let before = now();
    let printed = Machine::new().step("kernel::threads::print_wall_clock", &[]);
    // The real-time clock has whole seconds, and QEMU rounds its start down too.
    assert!(
        (before - 2..=now() + 1).contains(&printed.trim().parse().unwrap()),
        "{printed}"
    );
}

/// It has its own boot, because a leak could hide in heap that earlier tests had touched and freed.
#[test]
fn memory_is_back_after_10_000_processes() {
    let step = "kernel::isolation::memory_is_back_after_10_000_processes";
    let printed = Machine::new().option("--timeout", "900").step(step, &[]);
    assert!(printed.contains("before"), "{printed}");
}

/// A machine whose service is the test program, which finds `orders` in the image.
fn with_orders(orders: &str) -> Machine {
    let machine = Machine::new();
    machine.shell("true");
    let image = File::options().write(true).open(machine.image()).unwrap();
    let line = format!("{orders}\n");
    image.write_all_at(line.as_bytes(), 16 << 20).unwrap();
    machine.replace("service", programs::guest_tests())
}

#[track_caller]
fn assert_obeyed(report: &str) {
    assert!(report.contains(": exited with status 0\n"), "{report}");
}

#[track_caller]
fn obey(machine: Machine) -> String {
    let report = text(machine.try_shell("true").stderr);
    assert_obeyed(&report);
    report
}

#[test]
fn address_spaces_agree_with_their_model() {
    obey(with_orders("model 1 30000").cpus(1));
    obey(with_orders("model 2 5000").cpus(2));
}

#[test]
#[ignore = "for make soak"]
fn address_spaces_agree_with_their_model_for_a_million_operations() {
    for (orders, cpus) in [("model 3 1000000", 1), ("model 4 200000", 2)] {
        let machine = with_orders(orders).cpus(cpus).option("--timeout", "7200");
        print!("{}", obey(machine));
    }
}

#[test]
fn a_load_during_a_write_protection_leaves_no_page_writable() {
    obey(with_orders("load-during-write-protection"));
}

/// Makes `command` start QEMU with `arguments` after the runner's own.
pub fn add_to_qemu(command: &mut Command, machine: &Machine, arguments: &str) {
    let script = machine.directory().join("qemu-system-x86_64");
    let body =
        format!("#!/bin/sh\nPATH=${{PATH#*:}}\nexec qemu-system-x86_64 \"$@\" {arguments}\n");
    // By another process, since a file that one of our forks has open for writing cannot run.
    let source = script.with_extension("txt");
    fs::write(&source, body).unwrap();
    succeed(Command::new("cp").args([&source, &script]));
    fs::set_permissions(&script, fs::Permissions::from_mode(0o755)).unwrap();
    let path = env::var_os("PATH").unwrap();
    let path = iter::once(machine.directory().to_owned()).chain(env::split_paths(&path));
    command.env("PATH", env::join_paths(path).unwrap());
}

/// The registers are those that QEMU sets under KVM, where it also interrupts every other CPU.
#[test]
fn a_machine_check_that_names_a_page_reaches_its_owner() {
    let machine = with_orders("hear-of-a-bad-page").option("--accel", "tcg");
    let mut command = machine.command(&["-c", "true"]);
    add_to_qemu(
        &mut command,
        &machine,
        "-monitor unix:monitor,server=on,wait=off",
    );
    let mut runner = command.stderr(Stdio::piped()).spawn().unwrap();
    let (mut stderr, mut report) = (BufReader::new(runner.stderr.take().unwrap()), String::new());
    stderr.read_line(&mut report).unwrap();
    let page: u64 = report
        .trim()
        .strip_prefix("page ")
        .expect(&report)
        .parse()
        .unwrap();
    // A socket's address is too short for a long path.
    let directory = File::open(machine.directory()).unwrap();
    let path = format!(
        "/proc/self/fd/{}/monitor",
        std::os::fd::AsRawFd::as_raw_fd(&directory)
    );
    let mut monitor = UnixStream::connect(path).unwrap();
    writeln!(
        monitor,
        "mce -b 0 9 0xbd80000000000134 0x7 {} 0x8c",
        page + 700
    )
    .unwrap();
    stderr.read_to_string(&mut report).unwrap();
    runner.wait().unwrap();
    assert_obeyed(&report);
}

#[test]
fn a_cpu_without_protection_keys_refuses_them() {
    let machine = Machine::new().option("--accel", "tcg");
    let test = "kernel::memory::a_protection_key_guards_pages_for_one_thread";
    let mut command = machine.step_command(test, &[]);
    add_to_qemu(&mut command, &machine, "-cpu max,pku=off,phys-bits=39");
    assert_eq!(
        text(succeed(&mut command)),
        "this CPU has no protection keys\n"
    );
}

/// Each has its own boot, since the kernel keeps some of what it has used.
macro_rules! in_a_small_machine {
    ($($step:ident),* $(,)?) => {$(
        #[test]
        fn $step() {
            let machine = Machine::new().option("--memory", "64M");
            machine.step(concat!("kernel::pressure::", stringify!($step)), &[]);
        }
    )*};
}

in_a_small_machine!(
    the_hog_ends_and_not_who_faults_next,
    shared_memory_counts_against_its_holder,
    a_crowd_of_small_processes_is_a_hog,
    the_service_grows_and_restarts_among_hogs,
    one_user_leaves_threads_mappings_and_descriptors,
);
