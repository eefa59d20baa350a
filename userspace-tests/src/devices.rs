//! Steps for machines with several NVDIMMs, which `../host/devices.rs` builds.

use alloc::format;

use nova_client::{self as fs, Allocation, File, XattrMode};
use runtime::{println, system, thread};

use crate::files::{PAGE, contents, eventually, file_with, map_whole, pattern};

suite! {
    steps: [fill_through_a_mapping, verify, place_files, hit_the_second_node],
}

/// More than any two of three small NVDIMMs hold.
const LARGE: usize = 60 << 20;
/// Where the second of two NVDIMMs of 64 MiB starts: each gives 4 MiB to its labels.
const SECOND: u64 = 60 << 20;
const PREFERRED_NODE: &str = "system.numa_node";

fn fill_through_a_mapping(_: &[&str]) {
    file_with("large", &[])
        .allocate(Allocation::Allocate, 0, LARGE as u64)
        .unwrap();
    map_whole("large").write(0, &pattern(1, LARGE));
}

fn verify(_: &[&str]) {
    let expected = pattern(1, LARGE);
    assert!(fs::read("large").unwrap() == expected && contents(&map_whole("large")) == expected);
}

fn node_of(file: &File) -> u32 {
    (fs::locate(file, 0).unwrap() >= SECOND).into()
}

fn file_that_prefers(node: u32, name: &str) -> File {
    let (file, value) = (file_with(name, &[]), format!("{node}"));
    fs::set_xattr(&file, PREFERRED_NODE, value.as_bytes(), XattrMode::Create).unwrap();
    assert_eq!(
        fs::get_xattr(&file, PREFERRED_NODE).unwrap(),
        value.as_bytes()
    );
    file.write_all(&pattern(2, PAGE)).unwrap();
    file
}

fn place_files(_: &[&str]) {
    for cpu in 0..system::cpu_count() {
        thread::set_affinity(1 << cpu).unwrap();
        let node = system::current_node();
        assert_eq!(node as usize, 2 * cpu / system::cpu_count());
        assert_eq!(
            node_of(&file_with(&format!("near-{cpu}"), &[1; PAGE])),
            node
        );
        assert_eq!(
            node_of(&file_that_prefers(1 - node, &format!("far-{cpu}"))),
            1 - node
        );
    }
}

fn hit_the_second_node(_: &[&str]) {
    let file = file_that_prefers(1, "f");
    println!("break {}", fs::locate(&file, 0).unwrap());
    eventually(|| fs::counters().unwrap().machine_checks == 1);
    assert_eq!(fs::counters().unwrap().data_repaired, 1);
    assert_eq!(fs::read("f").unwrap(), pattern(2, PAGE));
}
