//! Mounting the thesis's three sets of 50 GB, after a crash and after a clean unmount.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;
use std::time::Instant;

use anyhow::{Result, ensure};
use nova::{
    FallocateMode, FileSystem, Follow, HostPlatform, MountOptions, NewFile, Platform, Protection,
};

use super::ram::Ram;
use super::{ROOT, bare_scan};
use crate::catalog::Experiment;
use crate::lab::Lab;
use crate::results::{Claim, Figure, Findings};

pub const EXPERIMENT: Experiment = Experiment::new(
    "recovery",
    "Mounting 50 GB, with and without a crash, on the host",
    run,
);

/// A set of table 3.4, with the milliseconds that table 3.5 gives it on STT-RAM.
struct Set {
    name: &'static str,
    files: u64,
    file_size: u64,
    io_size: u64,
    after_crash: f64,
    after_unmount: f64,
}

const SETS: [Set; 3] = [
    Set {
        name: "videoserver",
        files: 400,
        file_size: 128 << 20,
        io_size: 1 << 20,
        after_crash: 37.0,
        after_unmount: 0.156,
    },
    Set {
        name: "fileserver",
        files: 50_000,
        file_size: 1 << 20,
        io_size: 64 << 10,
        after_crash: 39.0,
        after_unmount: 0.313,
    },
    Set {
        name: "mailserver",
        files: 400_000,
        file_size: 128 << 10,
        io_size: 16 << 10,
        after_crash: 72.0,
        after_unmount: 0.918,
    },
];
/// As many threads as an image has lanes make the files, each in a directory of its own.
const WRITERS: u64 = 8;
const ROUNDS: usize = 5;
const NONE: &str = "NOVA none";
const BARE: &str = "bare loop";

fn run(lab: &Lab) -> Result<Findings> {
    let (shrink, size) = lab.scale((1, 64 << 30), (50, 2 << 30));
    let method = format!(
        "The sets of the thesis's table 3.4 at 1/{shrink} of their size; wall time on all cores. \
         Each write is a fallocate of its size, which leaves the same log entry and no data, so the image is sparse."
    );
    let mut crashed = Figure::new("recovery", "Time to mount after a crash", "set", "ms")
        .method(format!("{method} The bare loop loads the inodes and entries of the unprotected image, and no more."));
    let mut clean = Figure::new(
        "remount",
        "Time to mount after a clean unmount",
        "set",
        "ms",
    )
    .method(method);
    for set in &SETS {
        for protection in [Protection::None, Protection::Full] {
            let (ram, system) = (Ram::sparse(size)?, format!("NOVA {protection}"));
            eprintln!("      {}, {system}", set.name);
            ram.format(protection)?;
            let fs = ram.mount(&MountOptions::default())?;
            fill(&fs, set, set.files / shrink / WRITERS)?;
            let before = fs.usage();
            drop(fs);

            let mount = |figure: &mut Figure, recovers| {
                let start = Instant::now();
                let fs = ram.mount(&MountOptions::default())?;
                figure.add(set.name, &system, start.elapsed().as_secs_f64() * 1e3);
                let after = fs.usage();
                ensure!(
                    fs.counters().recovered == recovers,
                    "the mount took the wrong path"
                );
                ensure!(
                    (after.inodes, after.free_blocks) == (before.inodes, before.free_blocks),
                    "{before:?} became {after:?}"
                );
                Ok(fs)
            };
            for _ in 0..ROUNDS {
                drop(mount(&mut crashed, true)?);
                if protection == Protection::None {
                    crashed.add(set.name, BARE, time_bare_scan(&ram, before.inodes)?);
                }
            }
            ram.mount(&MountOptions::default())?.unmount()?;
            for _ in 0..4 * ROUNDS {
                mount(&mut clean, false)?.unmount()?;
            }
            // Only now, since loading a large directory would leave the next mount cold caches.
            let fs = ram.mount(&MountOptions::default())?;
            let file = fs.lookup(fs.root(), b"7/0", Follow::No, ROOT)?;
            ensure!(
                fs.stat(&file)?.size == set.file_size,
                "a file has the wrong size"
            );
        }
    }
    let claims = claims(&crashed, &clean);
    Ok(Findings::new([crashed, clean], claims))
}

fn fill(fs: &FileSystem, set: &Set, files_each: u64) -> Result<()> {
    let write = |writer: u64| {
        let create =
            |at, number: u64, kind| fs.create(at, number.to_string().as_bytes(), kind, 0o755, ROOT);
        let directory = create(fs.root(), writer, NewFile::Directory)?;
        for number in 0..files_each {
            let file = create(&directory, number, NewFile::File)?;
            for offset in (0..set.file_size).step_by(set.io_size as usize) {
                fs.fallocate(&file, FallocateMode::Allocate, offset, set.io_size, ROOT)?;
            }
        }
        Ok(())
    };
    thread::scope(|scope| {
        let writers = Vec::from_iter((0..WRITERS).map(|writer| scope.spawn(move || write(writer))));
        writers
            .into_iter()
            .try_for_each(|writer| writer.join().expect("no writer panics"))
    })
}

/// In milliseconds, on as many threads as recovery has.
fn time_bare_scan(ram: &Ram, inodes: u64) -> Result<f64> {
    let start = Instant::now();
    let (tables, next, found) = (
        bare_scan::tables(ram.media()),
        AtomicUsize::new(0),
        AtomicUsize::new(0),
    );
    HostPlatform.run_in_parallel(WRITERS as usize, &|| {
        while let Some(table) = tables.get(next.fetch_add(1, Relaxed)) {
            found.fetch_add(bare_scan::load_files(ram.media(), table.clone()), Relaxed);
        }
    });
    ensure!(
        found.into_inner() as u64 == inodes,
        "the bare loop missed some inodes"
    );
    Ok(start.elapsed().as_secs_f64() * 1e3)
}

fn claims(crashed: &Figure, clean: &Figure) -> Vec<Claim> {
    let mut claims = Vec::new();
    for Set {
        name,
        after_crash,
        after_unmount,
        ..
    } in SETS
    {
        claims.extend([
            Claim::target(
                format!("{name}: recovery over the bare loop"),
                ..=2.0,
                "×",
                crashed.ratio(name, NONE, BARE),
            ),
            Claim::thesis(
                "table 3.5",
                format!("{name}: mount after a crash"),
                ..=after_crash,
                "ms",
                crashed.median(name, NONE),
            ),
            Claim::thesis(
                "table 3.5",
                format!("{name}: clean mount"),
                ..=after_unmount,
                "ms",
                clean.median(name, NONE),
            ),
        ]);
    }
    let growth = clean
        .median("mailserver", NONE)
        .zip(clean.median("videoserver", NONE));
    claims.push(Claim::target(
        "clean mount: 400,000 files over 400",
        ..=2.0,
        "×",
        growth.map(|(many, few)| many / few),
    ));
    claims
}
