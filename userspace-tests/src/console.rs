//! The standard streams and the exit status, as a program meets them.

use runtime::abi::process::ExitStatus;
use runtime::error::EBADF;
use runtime::io::{STDERR, STDIN, STDOUT};
use runtime::time::Duration;
use runtime::{log, println, process, thread};

use crate::harness;

suite! {
    tests: [streams_go_one_way, an_exit_status_reaches_the_parent],
    steps: [exit, print_arguments, copy_to_both, fault, hang],
}

fn streams_go_one_way() {
    assert_eq!(STDIN.write(b"x").unwrap_err().errno, EBADF);
    assert_eq!(STDOUT.read(&mut [0]).unwrap_err().errno, EBADF);
}

fn an_exit_status_reaches_the_parent() {
    assert_eq!(
        harness::spawn("console::exit", &["42"]).wait(),
        Ok(ExitStatus::Exited(42))
    );
}

fn exit(arguments: &[&str]) {
    process::exit(arguments[0].parse().unwrap());
}

fn print_arguments(arguments: &[&str]) {
    println!("{arguments:?}");
}

/// Copies standard input to standard output, and its complement to standard error.
fn copy_to_both(_: &[&str]) {
    log!("this line is for the log alone");
    let mut buffer = [0; 10_000];
    while let length @ 1.. = STDIN.read(&mut buffer).unwrap() {
        STDOUT.write_all(&buffer[..length]).unwrap();
        STDERR
            .write_all(&buffer.map(|byte| !byte)[..length])
            .unwrap();
    }
}

fn fault(_: &[&str]) {
    let mapping = runtime::memory::Mapping::anonymous(4096).unwrap();
    mapping
        .protect(0..4096, runtime::memory::MapFlags::PROT_READ)
        .unwrap();
    mapping.write(0, b"x");
}

fn hang(_: &[&str]) {
    log!("about to hang");
    println!("hanging");
    thread::sleep(Duration::from_secs(3600));
}
