//! What the guest stores is in the image, and is there at the next boot.

use std::fs;

use super::assert_clean;
use crate::machine::Machine;

#[test]
fn mapped_stores_are_in_the_image_file() {
    for cpus in [1, 2, 4] {
        let machine = Machine::new().cpus(cpus);
        let mut run = machine.start_step("files::reboot::store_from_two_processes", &[]);
        let places = [(); 2].map(|()| run.read_line().parse::<usize>().unwrap());
        run.kill();
        let image = fs::read(machine.image()).unwrap();
        assert!(image[places[0]..].starts_with(b"stored by the first"));
        assert!(image[places[1]..].starts_with(b"stored by the second"));
        let read = machine.shell("cat shared");
        assert!(
            read.starts_with("stored by the first")
                && read[4096..].starts_with("stored by the second")
        );
        assert_clean(&machine);
    }
}

#[test]
fn a_200_mib_file_and_10_000_names_survive_a_reboot() {
    for cpus in [1, 2, 4] {
        let machine = Machine::new().cpus(cpus).size("300M");
        machine.step("files::reboot::fill", &[]);
        machine.step("files::reboot::verify", &[]);
    }
}

#[test]
fn files_without_names_are_reclaimed_after_a_crash() {
    let machine = Machine::new();
    let mut run = machine.start_step("files::reboot::hold_nameless_files", &[]);
    let before: u64 = run.read_line().parse().unwrap();
    run.kill();
    let after: u64 = machine
        .step("files::reboot::show_free_blocks", &[])
        .trim()
        .parse()
        .unwrap();
    assert!(
        after >= before,
        "{before} blocks were free, and now {after} are"
    );
    assert_clean(&machine);
}
