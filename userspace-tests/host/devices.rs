//! Several NVDIMMs as one file system, on one NUMA node or two.

use std::fs;
use std::process::Command;

use crate::bad_input::refuses;
use crate::machine::{Machine, succeed, text};
use crate::programs;

fn with_images(machine: &Machine, images: &[&str], arguments: &[&str]) -> Command {
    let images = images.iter().flat_map(|image| ["--image", image]);
    machine.command(&Vec::from_iter(images.chain(arguments.iter().copied())))
}

fn step(machine: &Machine, images: &[&str], step: &str) -> String {
    let mut runner = with_images(machine, images, &["exec"]);
    text(succeed(runner.arg(programs::guest_tests()).arg(step)))
}

#[test]
fn a_file_spans_nvdimms_that_come_in_any_order() {
    let machine = Machine::new().size("32M");
    step(
        &machine,
        &["a", "b", "c"],
        "devices::fill_through_a_mapping",
    );
    step(&machine, &["c", "a", "b"], "devices::verify");
    let mut fsck = programs::novafs();
    fsck.args(["fsck", "b", "--device", "c", "--device", "a"]);
    succeed(fsck.current_dir(machine.directory()));
}

#[test]
fn a_missing_or_foreign_nvdimm_is_refused_and_nothing_changes() {
    let machine = Machine::new().size("32M");
    let run = |images: &[&str]| with_images(&machine, images, &["-c", "true"]);
    succeed(&mut run(&["a", "b"]));
    succeed(&mut run(&["x", "y"]));
    let contents =
        || ["a", "b", "x", "y"].map(|name| fs::read(machine.directory().join(name)).unwrap());
    let before = contents();
    refuses(
        &mut run(&["b"]),
        125,
        "device 1 of the file system's 2 is missing",
    );
    refuses(&mut run(&["a", "y"]), 125, "belongs to another file system");
    refuses(&mut run(&["a", "./a"]), 125, "given twice");
    refuses(&mut run(&["new", "new"]), 125, "given twice");
    refuses(&mut run(&["a", "new"]), 125, "No such file");
    refuses(&mut run(&["new", "nowhere/b"]), 125, "No such file");
    assert!(contents() == before && !machine.directory().join("new").exists());
}

#[test]
fn data_goes_to_the_writers_node_unless_the_file_prefers_another() {
    for cpus in [2, 4] {
        let machine = Machine::new().cpus(cpus).option("--nodes", "2");
        step(&machine, &["a", "b"], "devices::place_files");
    }
}

#[test]
fn a_machine_check_on_the_second_nvdimm_is_repaired() {
    let machine = Machine::new()
        .option("--nodes", "2")
        .option("--machine-check", "break");
    step(&machine, &["a", "b"], "devices::hit_the_second_node");
}
