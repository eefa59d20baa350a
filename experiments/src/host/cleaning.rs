//! A file server on an image that is 95% full: its speed as time passes, the pages that each log
//! cleaner reclaims, and whether huge pages are left at the end.

use anyhow::{Result, ensure};
use nova::{FallocateMode, FileSystem, NewFile, Protection};

use super::fileserver::FileServer;
use super::ram::RamFileSystem;
use super::{PAGE, ROOT, cpu_time};
use crate::catalog::Experiment;
use crate::lab::Lab;
use crate::results::{Claim, Figure, Findings, Shape};

// The last numbers are the fast cleaner's share after that long, from the thesis's table 3.3.
pub const SHORT: Experiment = Experiment::new(
    "cleaning",
    "A file server at 95% full for 30 s, on the host",
    |lab| run(lab, "cleaning", 30.0, 11.0),
);
pub const LONG: Experiment = Experiment::new(
    "cleaning-long",
    "A file server at 95% full for ten minutes, on the host",
    |lab| run(lab, "cleaning-long", 600.0, 85.0),
)
.only_if_named();

const INTERVALS: u32 = 10;
const SAMPLES_PER_INTERVAL: u32 = 10;
const HUGE_PAGES: u64 = 512;
/// What a file takes once appends and replacements balance: its first size, an append of 8 KiB,
/// half of its last page, a page of log, and its share of an inode table and a directory.
const BYTES_PER_FILE: usize = FileServer::MEAN_SIZE + (8 << 10) + PAGE / 2 + PAGE + 512;

fn run(lab: &Lab, name: &str, seconds: f64, fast_share: f64) -> Result<Findings> {
    let (size, seconds) = lab.scale((2 << 30, seconds), (256 << 20, 1.0));
    let fs = RamFileSystem::new(size, Protection::None)?;
    let files = fs.usage().free_blocks as usize * PAGE / 100 * lab.scale(95, 90) / BYTES_PER_FILE;
    let mut server = FileServer::new(&fs, files, FileServer::MEAN_SIZE)?;
    let method = format!(
        "A model of Filebench's fileserver, with {files} files on an image of {} MiB; protection none; one thread; CPU time.",
        size >> 20
    );
    let figure = |name: &str, title, unit| {
        Figure::new(name, title, "seconds", unit)
            .shape(Shape::Lines)
            .method(&method)
    };
    let mut speed = figure(
        name,
        "A file server's speed on a nearly full image",
        "steps a second",
    );
    let mut cleaned = figure(
        &format!("{name}-pages"),
        "Log pages reclaimed so far",
        "pages",
    );
    let end_of = |interval| (seconds * f64::from(interval) / f64::from(INTERVALS)).to_string();
    for interval in 1..=INTERVALS {
        for _ in 0..SAMPLES_PER_INTERVAL {
            let (mut steps, mut time) = (0.0, 0.0);
            while time < seconds * 1e9 / f64::from(INTERVALS * SAMPLES_PER_INTERVAL) {
                time += cpu_time(|| (0..20).try_for_each(|_| server.step()))?;
                steps += 20.0;
            }
            speed.add(end_of(interval), "fileserver", steps * 1e9 / time);
        }
        let counters = fs.counters();
        cleaned.add(
            end_of(interval),
            "fast cleaner",
            counters.fast_cleaned_pages as f64,
        );
        cleaned.add(
            end_of(interval),
            "thorough cleaner",
            counters.thorough_cleaned_pages as f64,
        );
    }
    let report = nova::check::check(fs.ram.media())?;
    ensure!(
        report.is_clean(),
        "the image is damaged: {:?}",
        report.problems
    );

    let (usage, counters) = (fs.usage(), fs.counters());
    let fullness = 100.0 - 100.0 * usage.free_blocks as f64 / usage.blocks as f64;
    let [first, last] =
        [1, INTERVALS].map(|interval| speed.median(&end_of(interval), "fileserver"));
    let drop = first
        .zip(last)
        .map(|(first, last)| 100.0 * (1.0 - last / first));
    let fast = 100.0 * counters.fast_cleaned_pages as f64
        / (counters.fast_cleaned_pages + counters.thorough_cleaned_pages) as f64;
    let slower = format!("speed lost from the first tenth of {seconds} s to the last");
    let claims = [
        Claim::target(
            "how full the image is at the end",
            94.0..=96.0,
            "%",
            Some(fullness),
        ),
        Claim::target(&slower, ..=5.0, "%", drop),
        Claim::thesis("figure 3.17", &slower, ..=8.0, "%", drop),
        Claim::thesis(
            "table 3.3",
            format!("the fast cleaner's share of the pages, after {seconds} s"),
            fast_share..,
            "%",
            Some(fast),
        ),
        Claim::target(
            "huge pages in a new file that takes half the free space",
            90.0..,
            "%",
            Some(huge_share(&fs)?),
        ),
    ];
    Ok(Findings::new([speed, cleaned], claims))
}

/// The percentage of a large new file that lies in whole, aligned runs of 2 MiB.
fn huge_share(fs: &FileSystem) -> Result<f64> {
    let (chunks, page) = (fs.usage().free_blocks / 2 / HUGE_PAGES, PAGE as u64);
    let file = fs.create(fs.root(), b"large", NewFile::File, 0o644, ROOT)?;
    fs.fallocate(
        &file,
        FallocateMode::Allocate,
        0,
        chunks * HUGE_PAGES * page,
        ROOT,
    )?;
    let mut huge = 0;
    for first in (0..chunks).map(|chunk| chunk * HUGE_PAGES) {
        let offsets: Vec<_> = (first..first + HUGE_PAGES)
            .map(|index| fs.locate(&file, index))
            .collect::<Result<_, _>>()?;
        let start = offsets[0].filter(|start| start.is_multiple_of(HUGE_PAGES * page));
        huge += u32::from(start.is_some_and(|start| {
            (0..)
                .zip(&offsets)
                .all(|(index, at)| *at == Some(start + index * page))
        }));
    }
    Ok(100.0 * f64::from(huge) / chunks as f64)
}
