//! What snapshots cost: the calls themselves, and the work that they add to a file workload.

use anyhow::{Result, ensure};
use nova::{FileSystem, NewFile, Protection};

use super::fileserver::FileServer;
use super::ram::RamFileSystem;
use super::{PAGE, ROOT, cpu_time};
use crate::Setting;
use crate::table::{Table, median};

/// One call is too short for the clock, so each sample times this many.
const BATCH: usize = 10;
const SAMPLES: usize = 201;

pub fn latency(setting: &Setting) -> Result<Table> {
    let (files, snapshots, size) =
        setting.scale((1_000_000, 10_000, 1 << 30), (2_000, 100, 32 << 20));
    let cases = [(10, 1), (files, 1), (10, snapshots)];
    let populate = |&(files, snapshots)| populated(size, files, snapshots);
    let systems: Vec<_> = cases.iter().map(populate).collect::<Result<_>>()?;

    // The cases take turns, so that a change in the machine's speed meets them all.
    let mut samples = cases.map(|_| [Vec::new(), Vec::new()]);
    for _ in 0..SAMPLES {
        for (fs, [taking, deleting]) in systems.iter().zip(&mut samples) {
            let names: [_; BATCH] = std::array::from_fn(|index| [b'a' + index as u8]);
            taking.push(cpu_time(|| {
                Ok(names
                    .iter()
                    .try_for_each(|name| fs.create_snapshot(name, ROOT))?)
            })?);
            deleting.push(cpu_time(|| {
                Ok(names
                    .iter()
                    .try_for_each(|name| fs.delete_snapshot(name, ROOT))?)
            })?);
            while fs.reclaim()? {}
        }
    }

    let method = format!("protection full; CPU time; median of {SAMPLES} batches of {BATCH}");
    let mut table = Table::new(
        method,
        &["files", "snapshots", "take ns", "× first row", "delete ns"],
    );
    let times = samples.map(|case| case.map(|mut samples| median(&mut samples) / BATCH as f64));
    for (((files, snapshots), [take, delete]), fs) in cases.into_iter().zip(times).zip(&systems) {
        ensure!(
            fs.snapshots().len() == snapshots,
            "snapshots were lost or left behind"
        );
        let ratio = format!("{:.2}", take / times[0][0]);
        table.push([
            files.to_string(),
            snapshots.to_string(),
            format!("{take:.0}"),
            ratio,
            format!("{delete:.0}"),
        ]);
    }
    Ok(table)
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
pub fn under_load(setting: &Setting) -> Result<Table> {
    const PERIODS: usize = 3;
    const STEPS_PER_TURN: usize = 20;
    let (files, size, period) = setting.scale((4_000, 3 << 30, 10e9), (50, 48 << 20, 0.05e9));
    let [plain, snapped] = [(); 2].map(|()| RamFileSystem::new(size, Protection::Full));
    let (plain, snapped) = (plain?, snapped?);
    let mut without = FileServer::new(&plain, files, FileServer::MEAN_SIZE)?;
    let mut with = FileServer::new(&snapped, files, FileServer::MEAN_SIZE)?;
    let turn =
        |server: &mut FileServer| cpu_time(|| (0..STEPS_PER_TURN).try_for_each(|_| server.step()));

    let method = format!(
        "a model of Filebench's fileserver, {files} files; protection full; a snapshot every {} s \
         of CPU time, beside the same steps with none",
        period / 1e9
    );
    let headings = [
        "snapshots",
        "steps",
        "slower by %",
        "used MiB",
        "manifests KiB",
        "% of used",
    ];
    let mut table = Table::new(method, &headings);
    let (mut time_without, mut time_with, mut steps) = (0.0, 0.0, 0);
    for taken in 1..=PERIODS {
        time_with += cpu_time(|| Ok(snapped.create_snapshot(taken.to_string().as_bytes(), ROOT)?))?;
        while time_with < period * taken as f64 {
            time_without += turn(&mut without)?;
            time_with += turn(&mut with)?;
            steps += STEPS_PER_TURN;
        }
        let slower = format!("{:.2}", 100.0 * (time_with / time_without - 1.0));
        table.push(
            [
                [taken.to_string(), steps.to_string(), slower],
                manifests(&snapped),
            ]
            .concat(),
        );
    }
    Ok(table)
}

fn manifests(fs: &FileSystem) -> [String; 3] {
    let usage = fs.usage();
    let used = (usage.blocks - usage.free_blocks) * PAGE as u64;
    let share = 100.0 * usage.manifest_bytes as f64 / used as f64;
    [
        (used >> 20).to_string(),
        (usage.manifest_bytes >> 10).to_string(),
        format!("{share:.3}"),
    ]
}
