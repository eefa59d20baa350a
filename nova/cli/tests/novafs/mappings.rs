//! Calls through a mount see the stores that still lie in the host's page cache.

use std::fs::{self, File};

use memmap2::MmapMut;
use rustix::fs::{SeekFrom, seek};

use crate::support::{Scratch, isolated};

const PAGE: usize = 4096;

/// A new file of 16 pages, all a hole.
fn map(scratch: &Scratch, path: &str) -> (File, MmapMut) {
    let file = File::create_new(scratch.path(path)).unwrap();
    file.set_len(16 * PAGE as u64).unwrap();
    // SAFETY: nothing else changes the file.
    let map = unsafe { MmapMut::map_mut(&file) }.unwrap();
    (file, map)
}

#[test]
fn a_snapshot_holds_the_earlier_stores_and_no_later_one() {
    isolated(|| {
        let scratch = Scratch::with_image("--size 32M");
        let mounted = scratch.mount("");
        let (_open, mut first) = map(&scratch, "mnt/open");
        let (_, mut second) = map(&scratch, "mnt/closed");
        // A child process would write the files back, by closing its copy of a descriptor.
        for round in 1..=3 {
            (first[PAGE], second[PAGE]) = (round, round);
            fs::create_dir(scratch.path(format!("mnt/.snapshots/{round}"))).unwrap();
        }
        (first[PAGE], second[PAGE]) = (4, 4);
        drop((_open, first, second));
        for name in ["open", "closed"] {
            for round in 1..=3 {
                assert_eq!(
                    scratch.read(&format!("mnt/.snapshots/{round}/{name}"))[PAGE],
                    round
                );
            }
            assert_eq!(scratch.read(&format!("mnt/{name}"))[PAGE], 4);
        }
        mounted.unmount();
    });
}

#[test]
fn a_store_fills_its_hole() {
    isolated(|| {
        let scratch = Scratch::with_image("--size 32M");
        let mounted = scratch.mount("");
        let (_, mut map) = map(&scratch, "mnt/f");
        let reader = File::open(scratch.path("mnt/f")).unwrap();
        let page = |number| (number * PAGE) as u64;
        map[9 * PAGE] = 1;
        assert_eq!(seek(&reader, SeekFrom::Data(0)), Ok(page(9)));
        map[3 * PAGE] = 1;
        assert_eq!(seek(&reader, SeekFrom::Data(0)), Ok(page(3)));
        map[4 * PAGE] = 1;
        assert_eq!(seek(&reader, SeekFrom::Hole(page(3))), Ok(page(5)));
        drop((reader, map));
        mounted.unmount();
    });
}
