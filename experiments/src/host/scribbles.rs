//! Metadata bytes at risk: those of which one stray write of a given size covers every copy.
//!
//! The risk is worked out from where an aged image's copies really are, and then the worst stray
//! write is really made, to see that the checker agrees.

use std::collections::BTreeSet;

use anyhow::{Result, ensure};
use nova::check::inode_log;
use nova::{FormatOptions, Media, Memory, MountOptions, Protection};

use super::fileserver::FileServer;
use super::ram::Ram;
use crate::catalog::Experiment;
use crate::lab::Lab;
use crate::results::{Claim, Figure, Findings, Shape};

pub const EXPERIMENT: Experiment = Experiment::new(
    "scribbles",
    "Metadata at risk from a stray write, by placement",
    run,
);

const PAGE: u64 = super::PAGE as u64;
const SIZES: [(&str, u64); 8] = [
    ("1 B", 1),
    ("256 B", 256),
    ("4 KiB", 4 << 10),
    ("8 KiB", 8 << 10),
    ("64 KiB", 64 << 10),
    ("1 MiB", 1 << 20),
    ("4 MiB", 4 << 20),
    ("16 MiB", 16 << 20),
];
const SIMPLE: &str = "simple replication (a model)";
const TWO_WAY: &str = "two-way replication";
const DEAD_ZONE: &str = "two-way with a 1 MiB dead zone";

/// A page of metadata: its lower copy's offset, and how far above the other lies. 0 if none does.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Copies {
    low: u64,
    distance: u64,
}

fn run(lab: &Lab) -> Result<Findings> {
    let size: usize = lab.scale(256 << 20, 32 << 20);
    let method = format!(
        "The inode tables and logs of an image of {} MiB, aged until nearly full by a model of \
         Filebench's fileserver. The library has no simple replication, so that is modelled: each \
         replica is the page after its primary. Zero is not drawn.",
        size >> 20
    );
    let figure = |name, title| {
        Figure::new(name, title, "size of the stray write", "bytes")
            .shape(Shape::Lines)
            .method(&method)
    };
    let mut mean = figure(
        "scribbles-mean",
        "Metadata lost to a stray write, on average over its places",
    );
    let mut worst = figure(
        "scribbles-worst",
        "Metadata lost to a stray write in the worst place",
    );
    let mut record = |placement, pages: &[Copies]| {
        for (group, length) in SIZES {
            let covered: u64 = pages
                .iter()
                .map(|page| PAGE * length.saturating_sub(page.distance))
                .sum();
            mean.add(group, placement, covered as f64 / size as f64);
            worst.add(group, placement, worst_place(pages, length).0 as f64);
        }
    };
    for (placement, protection, dead_zone) in [
        ("no replication", Protection::None, 0),
        (TWO_WAY, Protection::Metadata, 0),
        (DEAD_ZONE, Protection::Metadata, 1 << 20),
    ] {
        let mut options = FormatOptions::default();
        (options.protection, options.dead_zone) = (protection, dead_zone);
        let ram = Ram::new(size)?;
        let inodes = age(&ram, &options)?;
        let pages = metadata(ram.media(), &inodes)?;
        SIZES
            .iter()
            .try_for_each(|&(_, length)| confirm(ram.media(), &inodes, &pages, length))?;
        if placement == TWO_WAY {
            record(
                SIMPLE,
                &Vec::from_iter(pages.iter().map(|&page| Copies {
                    distance: PAGE,
                    ..page
                })),
            );
        }
        record(placement, &pages);
    }

    let claims = [
        Claim::thesis(
            "figure 4.8",
            "worst loss to 1 MiB, with the dead zone",
            ..=0.0,
            "bytes",
            worst.median("1 MiB", DEAD_ZONE),
        ),
        Claim::thesis(
            "figure 4.8",
            "worst loss to 8 KiB, two-way",
            ..=4096.0,
            "bytes",
            worst.median("8 KiB", TWO_WAY),
        ),
        Claim::thesis(
            "figure 4.8",
            "mean loss to 8 KiB, two-way",
            ..=0.12,
            "bytes",
            mean.median("8 KiB", TWO_WAY),
        ),
    ];
    Ok(Findings::new([mean, worst], claims))
}

/// Returns the numbers of the inodes in use.
fn age(ram: &Ram, options: &FormatOptions) -> Result<Vec<u64>> {
    const MEAN_SIZE: usize = 64 << 10;
    ram.format_with(options)?;
    let fs = ram.mount(&MountOptions::default())?;
    // With its appends and its log, a replicated file takes about 78 KiB.
    let files = fs.usage().free_blocks as usize * super::PAGE / (86 << 10);
    let mut server = FileServer::new(&fs, files, MEAN_SIZE)?;
    (0..3 * files).try_for_each(|_| server.step())?;
    let count = fs.usage().inodes as usize;
    Ok((1..)
        .filter(|&ino| fs.node(ino).is_ok())
        .take(count)
        .collect())
}

fn metadata(media: &Memory, inodes: &[u64]) -> Result<Vec<Copies>> {
    let mut pages = BTreeSet::new();
    for &ino in inodes {
        let log = inode_log(media, ino)?;
        pages.extend(log.pages.iter().chain([&log.place]).map(|place| {
            let replica = place.replica.unwrap_or(place.primary);
            Copies {
                low: place.primary.min(replica) / PAGE * PAGE,
                distance: place.primary.abs_diff(replica),
            }
        }));
    }
    Ok(pages.into_iter().collect())
}

/// The most bytes that a write from the start of a page destroys, and where it starts. If it can
/// destroy none, the page whose copies are closest. `pages` is sorted.
fn worst_place(pages: &[Copies], length: u64) -> (u64, u64) {
    let loss = |first: usize| {
        let (start, end) = (pages[first].low, pages[first].low + length);
        let reached = pages[first..].iter().take_while(|page| page.low < end);
        let bytes: u64 = reached
            .map(|page| end.saturating_sub(page.low + page.distance).min(PAGE))
            .sum();
        (bytes, u64::MAX - pages[first].distance, start)
    };
    let (bytes, _, start) = (0..pages.len()).map(loss).max().unwrap_or_default();
    (bytes, start)
}

/// Makes the worst write, sees whether a file's metadata is lost, and undoes the write.
fn confirm(media: &Memory, inodes: &[u64], pages: &[Copies], length: u64) -> Result<()> {
    let (expected, start) = worst_place(pages, length);
    let mut saved = vec![0; length.min(media.size() - start) as usize];
    media
        .load(start, &mut saved)
        .expect("DRAM is never poisoned");
    media.store(start, &vec![0xa5; saved.len()]);
    let is_lost = inodes
        .iter()
        .any(|&ino| inode_log(media, ino).map_or(true, |log| log.damage.is_some()));
    media.store(start, &saved);
    // Less than a page may fall on bytes that mean nothing.
    let agrees = if is_lost {
        expected > 0
    } else {
        expected < PAGE
    };
    ensure!(
        agrees,
        "{length} bytes at {start:#x} should destroy {expected}, and the checker disagrees"
    );
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_byte_is_lost_only_with_both_copies() {
        let pages = [(0, 9), (2, 2), (3, 2)].map(|(low, distance)| Copies {
            low: low * PAGE,
            distance: distance * PAGE,
        });
        assert_eq!(worst_place(&pages, 2 * PAGE).0, 0);
        assert_eq!(worst_place(&pages, 3 * PAGE + 5), (PAGE + 5, 2 * PAGE));
        assert_eq!(worst_place(&pages, 10 * PAGE), (3 * PAGE, 0));
    }
}
