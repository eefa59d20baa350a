//! The hot paths take no scratch space from the heap. A call allocates only to keep something, as
//! when an index grows, or to clean a log. Simulated media allocates, so these use a file.

use std::sync::Arc;

use nova::sim::{Mode, SimPlatform};
use nova::{FileSystem, Image, MountOptions, NewFile, RenameMode};

use crate::support::{MIB, PAGE, PROTECTIONS, Paths, ROOT};

const CALLS: u64 = 1000;
/// A buffer for each call would be far over this.
const FEW: usize = CALLS as usize / 5;
const BYTES: [u8; PAGE as usize] = [7; _];

fn mount(mode: Mode) -> FileSystem {
    let folder = tempfile::tempdir().unwrap();
    let image = Arc::new(Image::create(folder.path().join("nova.img"), 64 * MIB, true).unwrap());
    let platform = Arc::new(SimPlatform::default());
    nova::format(image.clone(), platform.clone(), &mode.format_options()).unwrap();
    FileSystem::mount(image, platform, &MountOptions::default()).unwrap()
}

/// How many of the calls allocate more than `allowed` times.
fn calls_over(allowed: u64, call: impl Fn(u64)) -> usize {
    let allocations = (0..CALLS).map(|index| allocation_counter::measure(|| call(index)));
    allocations
        .filter(|heap| heap.count_total > allowed)
        .count()
}

#[test]
fn read_lookup_and_stat_never_allocate() {
    for mode in PROTECTIONS {
        let fs = mount(mode);
        let file = fs.put("f", &BYTES.repeat(CALLS as usize));
        let read = |page| assert_eq!(fs.read(&file, page * PAGE, &mut [0; 4096]), Ok(4096));
        assert_eq!(calls_over(0, read), 0, "{mode}");
        assert_eq!(calls_over(0, |_| _ = fs.stat_of("f")), 0, "{mode}");
    }
}

#[test]
fn few_writes_allocate() {
    for mode in PROTECTIONS {
        let fs = mount(mode);
        let file = fs.put("f", b"");
        for (what, stride, length) in [("append", 1, 4096), ("page", 7, 4096), ("part", 7, 512)] {
            let calls = calls_over(0, |index| {
                let offset = index * stride % CALLS * PAGE;
                fs.write(&file, offset, &BYTES[..length], ROOT).unwrap();
            });
            println!("{mode}, {what}: {calls} of {CALLS} calls allocate");
            assert!(calls < FEW, "{mode}, {what}: {calls}");
        }
    }
}

#[test]
fn create_allocates_its_inode_and_few_changes_of_names_allocate_more() {
    let names: Vec<_> = (0..CALLS)
        .map(|index| [format!("old{index}"), format!("new{index}")])
        .collect();
    for mode in PROTECTIONS {
        let fs = mount(mode);
        let create = |index| _ = fs.make(&names[index as usize][0], NewFile::File).unwrap();
        let rename = |index| {
            let [old, new] = names[index as usize].each_ref().map(String::as_bytes);
            fs.rename(fs.root(), old, fs.root(), new, RenameMode::Replace, ROOT)
                .unwrap();
        };
        let unlink = |index| fs.remove(&names[index as usize][1]).unwrap();
        for (what, calls) in [
            ("create", calls_over(1, create)),
            ("rename", calls_over(0, rename)),
            ("unlink", calls_over(0, unlink)),
        ] {
            println!("{mode}, {what}: {calls} of {CALLS} calls allocate more");
            assert!(calls < FEW, "{mode}, {what}: {calls}");
        }
    }
}
