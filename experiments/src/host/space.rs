//! What the space of an aged, fully protected image is used for, by the checker's own count.

use anyhow::{Result, ensure};
use nova::Protection;
use nova::check::{self, Depth};

use super::PAGE;
use super::fileserver::FileServer;
use super::ram::RamFileSystem;
use crate::catalog::Experiment;
use crate::lab::Lab;
use crate::results::{Claim, Figure, Findings, Shape};

pub const EXPERIMENT: Experiment = Experiment::new(
    "protection-space",
    "The space that protection takes on an aged image",
    run,
);

/// How many times over the files are replaced.
const TURNOVER: usize = 3;
const MEAN_SIZES: [(&str, usize); 4] = [
    ("1 MiB", 1 << 20),
    ("128 KiB", 128 << 10),
    ("16 KiB", 16 << 10),
    ("4 KiB", 4 << 10),
];

fn run(lab: &Lab) -> Result<Findings> {
    let size: usize = lab.scale(1 << 30, 32 << 20);
    let title = "What the space in use holds, with full protection";
    let mut figure = Figure::new(
        "protection-space",
        title,
        "mean file size",
        "% of the space in use",
    )
    .shape(Shape::Stacked)
    .method(format!(
        "An image of {} MiB, aged by a model of Filebench's fileserver that replaces each file \
         {TURNOVER} times over. Checksums and parity are set aside for every block, so a block in \
         use is charged its own, even if it holds metadata.",
        size >> 20
    ));
    for (group, mean_size) in MEAN_SIZES {
        let fs = RamFileSystem::new(size, Protection::Full)?;
        // A file's log takes two pages, and its last page is partly empty.
        let files = size / lab.scale(3, 8) * 2 / (mean_size + 3 * PAGE);
        let mut server = FileServer::new(&fs, files, mean_size)?;
        (0..files * TURNOVER).try_for_each(|_| server.step())?;
        let report = check::check_with(fs.ram.media(), Depth::Data, |_, _| {})?;
        ensure!(
            report.is_clean(),
            "the aged image is damaged: {:?}",
            report.problems
        );

        let (space, pool) = (report.space, fs.usage().blocks as f64 * PAGE as f64);
        let in_use = 1.0 - space.free as f64 / pool;
        let parts = [
            ("file data", space.data as f64),
            (
                "logs and inodes",
                (space.logs + space.inode_tables + space.fixed) as f64,
            ),
            ("replicas", space.replicas as f64),
            ("checksums", space.checksums as f64 * in_use),
            ("parity", space.parity as f64 * in_use),
        ];
        let total: f64 = parts.iter().map(|(_, bytes)| bytes).sum();
        parts
            .iter()
            .for_each(|(part, bytes)| figure.add(group, part, 100.0 * bytes / total));
    }

    let share = |parts: &[&str]| parts.iter().map(|part| figure.median("1 MiB", part)).sum();
    let claims = [
        (
            "all protection",
            14.8,
            share(&["replicas", "checksums", "parity"]),
        ),
        (
            "checksums and parity",
            12.7,
            share(&["checksums", "parity"]),
        ),
        ("replicas", 2.1, share(&["replicas"])),
    ];
    let claims = claims.map(|(what, most, share)| {
        Claim::thesis(
            "figure 4.13",
            format!("space for {what}, with files of 1 MiB"),
            ..=most,
            "%",
            share,
        )
    });
    Ok(Findings::new([figure], claims))
}
