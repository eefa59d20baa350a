//! What snapshots cost: the calls themselves, and the work that they add to a file workload.

use anyhow::{Result, ensure};
use nova::{FileSystem, MountOptions, NewFile, Protection};

use super::fileserver::FileServer;
use super::ram::{Ram, RamFileSystem};
use super::{PAGE, ROOT, cpu_time};
use crate::catalog::Experiment;
use crate::lab::Lab;
use crate::results::{Claim, Figure, Findings};

pub const LATENCY: Experiment = Experiment::new(
    "snapshot-latency",
    "Taking and deleting a snapshot, on the host",
    latency,
);
pub const UNDER_LOAD: Experiment = Experiment::new(
    "snapshot-files",
    "What snapshots cost a file server, on the host",
    under_load,
);

/// One call is too short for the clock, so each sample times this many.
const BATCH: usize = 10;
const SAMPLES: usize = 201;

fn latency(lab: &Lab) -> Result<Findings> {
    let (files, snapshots, size) = lab.scale((1_000_000, 10_000, 1 << 30), (2_000, 100, 32 << 20));
    let cases = [(10, 1), (files, 1), (10, snapshots)];
    let groups = cases.map(|(files, snapshots)| format!("{files} and {snapshots}"));
    let populate = |&(files, snapshots)| populated(size, files, snapshots);
    let systems: Vec<_> = cases.iter().map(populate).collect::<Result<_>>()?;

    let mut figure = Figure::new("snapshot-latency", "Time to take or delete a snapshot", "files and snapshots", "ns")
        .method(format!("Protection full; CPU time; {SAMPLES} batches of {BATCH}. Space is returned later, outside the timing."));
    let names: [_; BATCH] = std::array::from_fn(|index| [b'a' + index as u8]);
    // The cases take turns, so that a change in the machine's speed meets them all.
    for _ in 0..SAMPLES {
        for (fs, group) in systems.iter().zip(&groups) {
            let take = || {
                Ok(names
                    .iter()
                    .try_for_each(|name| fs.create_snapshot(name, ROOT))?)
            };
            figure.add(group, "take", cpu_time(take)? / BATCH as f64);
            let delete = || {
                Ok(names
                    .iter()
                    .try_for_each(|name| fs.delete_snapshot(name, ROOT))?)
            };
            figure.add(group, "delete", cpu_time(delete)? / BATCH as f64);
            while fs.reclaim()? {}
        }
    }
    for (fs, (_, snapshots)) in systems.iter().zip(cases) {
        ensure!(
            fs.snapshots().len() == snapshots,
            "snapshots were lost or left behind"
        );
    }

    let growth = |case: usize, call| {
        Some(figure.median(&groups[case], call)? / figure.median(&groups[0], call)?)
    };
    let claims = [
        Claim::target(
            format!("taking a snapshot with {files} files, over 10"),
            ..=2.0,
            "×",
            growth(1, "take"),
        ),
        Claim::target(
            format!("taking a snapshot with {snapshots} snapshots, over 1"),
            ..=2.0,
            "×",
            growth(2, "take"),
        ),
        Claim::thesis(
            "figure 4.6",
            format!(
                "deleting one takes constant time, which we read as within 2×: {files} files over 10"
            ),
            ..=2.0,
            "×",
            growth(1, "delete"),
        ),
    ];
    Ok(Findings::new([figure], claims))
}

/// A file system with so many files, and so many snapshots that each hold a page of their own.
fn populated(size: usize, files: usize, snapshots: usize) -> Result<RamFileSystem> {
    let fs = RamFileSystem::new(size, Protection::Full)?;
    let create = |index: usize| {
        fs.create(
            fs.root(),
            index.to_string().as_bytes(),
            NewFile::File,
            0o644,
            ROOT,
        )
    };
    let changing = create(0)?;
    (1..files).try_for_each(|index| create(index).map(drop))?;
    for index in 0..snapshots {
        fs.write(&changing, 0, &[index as u8; PAGE], ROOT)?;
        fs.create_snapshot(index.to_string().as_bytes(), ROOT)?;
    }
    Ok(fs)
}

/// Runs the same load on two file systems in short turns, and takes snapshots of only one.
fn under_load(lab: &Lab) -> Result<Findings> {
    const STEPS_PER_TURN: usize = 20;
    let (files, size, period, periods) =
        lab.scale((4_000, 3 << 30, 10e9, 3), (50, 48 << 20, 0.05e9, 2));
    let turn =
        |server: &mut FileServer| cpu_time(|| (0..STEPS_PER_TURN).try_for_each(|_| server.step()));

    let method = format!(
        "A model of Filebench's fileserver, with {files} files; protection full. Two copies do the \
         same steps in short turns. Every {} s of CPU time, one of them takes a snapshot, deletes \
         the last and gets its space back. Two runs, in which the copies exchange their memory.",
        period / 1e9
    );
    let title = "A file server, with and without snapshots";
    let mut speed =
        Figure::new("snapshot-files", title, "period", "steps a second").method(&method);
    let title = "The DRAM that a snapshot's manifest takes";
    let mut manifests =
        Figure::new("snapshot-manifests", title, "period", "% of the used space").method(method);
    let (mut total_without, mut total_with, mut share) = (0.0, 0.0, None);
    let (first, second) = (Ram::new(size)?, Ram::new(size)?);
    for rams in [[&first, &second], [&second, &first]] {
        let [plain, snapped] = rams.map(|ram| {
            ram.format(Protection::Full)?;
            ram.mount(&MountOptions::default())
        });
        let (plain, snapped) = (plain?, snapped?);
        let mut without = FileServer::new(&plain, files, FileServer::MEAN_SIZE)?;
        let mut with = FileServer::new(&snapped, files, FileServer::MEAN_SIZE)?;
        for number in 1..=periods {
            let (name, sizes) = (number.to_string(), with.sizes().to_vec());
            let mut time_with = cpu_time(|| replace_snapshot(&snapped, &name))?;
            let (mut time_without, mut steps) = (0.0, 0.0);
            while time_with < period || steps == 0.0 {
                time_without += turn(&mut without)?;
                time_with += turn(&mut with)?;
                steps += STEPS_PER_TURN as f64;
            }
            with.check_snapshot(&name, &sizes)?;
            speed.add(number, "no snapshots", steps * 1e9 / time_without);
            speed.add(number, "a snapshot each period", steps * 1e9 / time_with);
            (total_without, total_with) = (total_without + time_without, total_with + time_with);

            let usage = snapped.usage();
            let used = (usage.blocks - usage.free_blocks) * PAGE as u64;
            let percent = 100.0 * usage.manifest_bytes as f64 / used as f64;
            manifests.add(number, "manifests", percent);
            share = Some(percent.max(share.unwrap_or(0.0)));
        }
    }

    let slower = Some(100.0 * (total_with / total_without - 1.0));
    let claims = [
        Claim::target(
            "time that snapshots cost a file server",
            ..=1.0,
            "%",
            slower,
        ),
        Claim::thesis(
            "figure 4.5",
            "time that snapshots cost a file server",
            ..=0.6,
            "%",
            slower,
        ),
        Claim::thesis(
            "table 4.1",
            "manifests, of the used space",
            ..=0.05,
            "%",
            share,
        ),
    ];
    Ok(Findings::new([speed, manifests], claims))
}

/// Takes a snapshot, and frees all that earlier ones held.
fn replace_snapshot(fs: &FileSystem, name: &str) -> Result<()> {
    let earlier = fs.snapshots();
    fs.create_snapshot(name.as_bytes(), ROOT)?;
    for snapshot in earlier {
        fs.delete_snapshot(&snapshot.name, ROOT)?;
    }
    while fs.reclaim()? {}
    Ok(())
}
