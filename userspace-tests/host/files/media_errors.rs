//! Machine checks, damage that a scrub finds, and stray stores.

use std::fs::File;
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::os::unix::net::UnixStream;

use super::{assert_clean, sabotaged};
use crate::kernel::add_to_qemu;
use crate::machine::{Machine, Run, describe};

/// A machine with a file of four pages, the file's inode number, and where its pages are.
fn prepared(machine: Machine) -> (Machine, u64, Vec<u64>) {
    let output = machine.step("files::media_errors::prepare", &[]);
    let mut numbers = output.lines().map(|line| line.parse().unwrap());
    let machine = machine.option("--machine-check", "break");
    (machine, numbers.next().unwrap(), numbers.collect())
}

#[test]
fn a_machine_check_on_file_data_is_repaired_and_remembered() {
    let (machine, ..) = prepared(Machine::new());
    machine.step("files::media_errors::hit_data", &[]);
    assert!(machine.shell("errors").contains("known bad blocks: 1\n"));
    assert_clean(&machine);
}

/// KVM reports a whole page.
#[test]
fn a_machine_check_on_a_whole_page_is_dealt_with_once() {
    const NVDIMM: u64 = 1 << 32;
    let machine = Machine::new().option("--accel", "tcg");
    machine.step("files::media_errors::prepare", &[]);
    let mut command = machine.step_command("files::media_errors::hear_of_a_page", &[]);
    add_to_qemu(
        &mut command,
        &machine,
        "-monitor unix:monitor,server=on,wait=off",
    );
    let mut run = Run::start(command);
    let address = NVDIMM + run.read_line().parse::<u64>().unwrap();
    // A socket's address is too short for a long path.
    let directory = File::open(machine.directory()).unwrap();
    let path = format!("/proc/self/fd/{}/monitor", directory.as_raw_fd());
    let mut monitor = UnixStream::connect(path).unwrap();
    writeln!(monitor, "mce -b 0 9 0xbd80000000000134 0x7 {address} 0x8c").unwrap();
    let output = run.finish();
    assert!(output.status.success(), "{}", describe(&output));
    assert_clean(&machine);
}

#[test]
fn a_machine_check_on_a_log_page_is_repaired() {
    let (machine, ino, _) = prepared(Machine::new());
    let image = nova::Image::open_read_only(machine.image()).unwrap();
    let log = nova::check::inode_log(&image, ino).unwrap();
    drop(image);
    machine.step(
        "files::media_errors::hit_log",
        &[&log.pages[0].primary.to_string()],
    );
    assert_clean(&machine);
}

#[test]
fn a_machine_check_on_a_mapped_page_is_repaired_or_kills_its_mapper() {
    for cpus in [1, 2] {
        let (machine, ..) = prepared(Machine::new().cpus(cpus));
        machine.step("files::media_errors::hit_mapped_pages", &[]);
        assert_clean(&machine);
    }
}

#[test]
fn an_online_scrub_repairs_counts_and_names_damage() {
    let (machine, _, pages) = prepared(Machine::new());
    let image = File::options().write(true).open(machine.image()).unwrap();
    for offset in [pages[0] + 600, pages[2], pages[2] + 2048] {
        image.write_all_at(b"scribble", offset).unwrap();
    }
    machine.step("files::media_errors::scrub_beside_a_writer", &[]);
    assert_clean(&machine);
}

#[test]
fn with_write_protection_a_stray_store_faults_and_changes_nothing() {
    const STEP: &str = "files::media_errors::stray_store";
    let (machine, ..) = prepared(sabotaged());
    assert_eq!(machine.step(STEP, &[]), "stored, 0 restarts, 1 repairs\n");
    let machine = machine.option("--mount-options", "write-protect");
    assert_eq!(
        machine.crashing_step(STEP),
        "faulted, 2 restarts, 0 repairs\n"
    );
    assert_clean(&machine);
}
