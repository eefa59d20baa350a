//! The DRAM that a file's extents and a directory's names take, by the C library's own count.

use anyhow::{Result, ensure};
use nova::{FallocateMode, FileSystem, Follow, MountOptions, NewFile, Protection};

use super::ram::Ram;
use super::{PAGE, ROOT};
use crate::catalog::Experiment;
use crate::lab::Lab;
use crate::results::{Claim, Figure, Findings};

pub const EXPERIMENT: Experiment = Experiment::new(
    "dram",
    "DRAM for each extent and each name, on the host",
    run,
);

const NAME_LENGTH: usize = 16;
const EXTENT: &str = "an extent";
const NAME: &str = "a name, less its 16 bytes";

fn run(lab: &Lab) -> Result<Findings> {
    let counts: &[u64] = lab.scale(&[10_000, 100_000, 300_000, 1_000_000], &[1_000, 10_000]);
    let mut figure = Figure::new("dram", "DRAM for one extent or name", "how many", "bytes").method(
        "The growth of the heap, with malloc's overhead, when one file with that many extents, or \
         one directory with that many names, is first used after a mount.",
    );
    for &count in counts {
        let ram = Ram::sparse((64 << 20) + 2 * count as usize * PAGE)?;
        ram.format(Protection::None)?;
        let fs = ram.mount(&MountOptions::default())?;
        fill(&fs, count)?;
        fs.unmount()?;

        let fs = ram.mount(&MountOptions::default())?;
        let (start, root) = (heap_in_use(), fs.root());
        let file = fs.lookup(root, b"file", Follow::No, ROOT)?;
        ensure!(fs.stat(&file)?.pages == count, "the file has lost extents");
        let with_extents = heap_in_use();
        let _directory = fs.lookup(root, b"directory", Follow::No, ROOT)?;
        fs.lookup(
            root,
            format!("directory/{}", name(count - 1)).as_bytes(),
            Follow::No,
            ROOT,
        )?;
        let with_names = heap_in_use();
        ensure!(
            start < with_extents && with_extents < with_names,
            "malloc saw no growth"
        );
        figure.add(count, EXTENT, (with_extents - start) as f64 / count as f64);
        figure.add(
            count,
            NAME,
            (with_names - with_extents) as f64 / count as f64 - NAME_LENGTH as f64,
        );
    }

    let worst = |series| {
        counts
            .iter()
            .filter_map(|count| figure.median(&count.to_string(), series))
            .reduce(f64::max)
    };
    let claims = [EXTENT, NAME].map(|series| {
        Claim::target(
            format!("DRAM for {series}, at the worst count"),
            ..=64.0,
            "bytes",
            worst(series),
        )
    });
    Ok(Findings::new([figure], claims))
}

fn fill(fs: &FileSystem, count: u64) -> Result<()> {
    let file = fs.create(fs.root(), b"file", NewFile::File, 0o644, ROOT)?;
    let directory = fs.create(fs.root(), b"directory", NewFile::Directory, 0o755, ROOT)?;
    for index in 0..count {
        // The holes between them keep the extents apart.
        fs.fallocate(
            &file,
            FallocateMode::Allocate,
            2 * index * PAGE as u64,
            PAGE as u64,
            ROOT,
        )?;
        fs.create(
            &directory,
            name(index).as_bytes(),
            NewFile::File,
            0o644,
            ROOT,
        )?;
    }
    Ok(())
}

fn name(index: u64) -> String {
    format!("{index:0NAME_LENGTH$}")
}

fn heap_in_use() -> usize {
    // SAFETY: it takes no argument, and only reads the allocator's statistics.
    let heap = unsafe { libc::mallinfo2() };
    heap.uordblks + heap.hblkhd
}
