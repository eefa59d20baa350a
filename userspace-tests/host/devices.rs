//! Several NVDIMMs as one file system, on one NUMA node or two.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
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
fn a_file_system_cannot_grow_by_an_nvdimm() {
    let machine = Machine::new().size("32M");
    let run = |images: &[&str]| with_images(&machine, images, &["-c", "true"]);
    succeed(&mut run(&["a"]));
    for images in [["a", "new"], ["new", "a"]] {
        refuses(&mut run(&images), 125, "cannot grow");
    }
    assert!(!machine.directory().join("new").exists());
}

/// A block device over a file. Making one needs root or `sudo`.
struct LoopDevice(String);

impl LoopDevice {
    fn as_root(arguments: &[&str]) -> Command {
        let mut command = Command::new("sh");
        let script = r#"PATH=$PATH:/sbin; [ "$(id -u)" = 0 ] || set -- sudo "$@"; exec "$@""#;
        command.args(["-c", script, "sh"]).args(arguments);
        command
    }

    fn over(file: &Path) -> Self {
        let path = succeed(Self::as_root(&["losetup", "--find", "--show"]).arg(file));
        Self(text(path).trim().into())
    }

    /// A node of the user's own for the device, so that the system's keeps its permissions.
    fn make_node(&self, path: &Path) {
        succeed(Self::as_root(&["cp", "-a", &self.0]).arg(path));
        let user = fs::metadata(path.parent().unwrap()).unwrap().uid();
        succeed(Self::as_root(&["chown", &user.to_string()]).arg(path));
    }
}

impl Drop for LoopDevice {
    fn drop(&mut self) {
        _ = Self::as_root(&["losetup", "--detach", &self.0]).status();
    }
}

#[test]
fn a_block_device_can_hold_the_image() {
    let machine = Machine::new().size("32M");
    machine.shell("echo one > f");
    // A partition is seldom just as large as the image that is copied to it.
    let file = fs::File::options().write(true).open(machine.image());
    file.unwrap().set_len((35 << 20) + 512).unwrap();
    let device = LoopDevice::over(&machine.image());
    device.make_node(&machine.directory().join("device"));
    let machine = machine.without("--size").option("--image", "device");
    machine.shell("echo two >> f");
    assert_eq!(machine.shell("cat f"), "one\ntwo\n");
    drop(device);
    machine.assert_clean();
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
