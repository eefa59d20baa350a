//! Steps that leave things on the image, and steps that look for them after a reboot.

use alloc::vec::Vec;
use alloc::{format, vec};

use nova_client::{self as fs, File};
use runtime::println;

use super::{PAGE, eventually, file_with, map_whole, pattern, succeeds};
use crate::harness;

suite! {
    steps: [store_from_two_processes, store_second, fill, verify, hold_nameless_files, show_free_blocks],
}

/// Prints where in the image the two processes' stores are, and stays mapped until it is killed.
fn store_from_two_processes(_: &[&str]) {
    let (file, mapping) = (file_with("shared", &[0; 2 * PAGE]), map_whole("shared"));
    mapping.write(0, b"stored by the first");
    succeeds(harness::spawn("files::reboot::store_second", &[]));
    assert!(super::contents(&mapping)[PAGE..].starts_with(b"stored by the second"));
    mapping.persist(0..PAGE);
    for at in [0, PAGE] {
        println!("{}", fs::locate(&file, at as u64).unwrap());
    }
    eventually(|| false);
}

fn store_second(_: &[&str]) {
    let mapping = map_whole("shared");
    assert!(super::contents(&mapping).starts_with(b"stored by the first"));
    mapping.write(PAGE, b"stored by the second");
}

const MEBIBYTES: u64 = 200;
const NAMES: usize = 10_000;

/// Calls `visit` with each mebibyte of the large file. No two pages are alike.
fn each_part(mut visit: impl FnMut(u64, &[u8])) {
    let mut part = pattern(1, 1 << 20);
    for index in 0..MEBIBYTES {
        part.chunks_mut(PAGE).for_each(|page| page[0] = index as u8);
        visit(index << 20, &part);
    }
}

fn fill(_: &[&str]) {
    let file = File::create("large").unwrap();
    each_part(|_, part| file.write_all(part).unwrap());
    fs::create_dir("many").unwrap();
    (0..NAMES).for_each(|index| drop(File::create_new(format!("many/name {index:05}")).unwrap()));
}

fn verify(_: &[&str]) {
    let (file, mut read) = (File::open("large").unwrap(), vec![0; 1 << 20]);
    assert_eq!(file.metadata().unwrap().size, MEBIBYTES << 20);
    each_part(|offset, part| {
        file.read_exact_at(&mut read, offset).unwrap();
        assert!(read == part, "wrong bytes in the mebibyte at {offset}");
    });
    let mut names: Vec<_> = fs::read_dir("many")
        .unwrap()
        .map(|entry| entry.unwrap().name)
        .collect();
    names.sort();
    assert!(
        names
            .into_iter()
            .eq((0..NAMES).map(|index| format!("name {index:05}").into_bytes()))
    );
    (0..NAMES).for_each(|index| {
        assert!(
            fs::metadata(format!("many/name {index:05}"))
                .unwrap()
                .is_file()
        )
    });
}

/// Prints the free blocks, and holds 2,000 of them until it is killed.
fn hold_nameless_files(_: &[&str]) {
    let unlinked = File::create("f").unwrap();
    fs::remove_file("f").unwrap();
    let temporary = File::options()
        .write(true)
        .temporary(true)
        .open(".")
        .unwrap();
    let free = super::free_blocks();
    for file in [&unlinked, &temporary] {
        file.write_all(&pattern(1, 1000 * PAGE)).unwrap();
    }
    println!("{free}");
    eventually(|| false);
}

fn show_free_blocks(_: &[&str]) {
    println!("{}", super::free_blocks());
}
