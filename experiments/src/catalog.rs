//! Every experiment, in the order of a full run and of the report.

use std::io::{self, Write};

use anyhow::{Context, Result};

use crate::lab::Lab;
use crate::results::Findings;
use crate::{guest, host};

pub const EXPERIMENTS: &[Experiment] = &[
    guest::micro::EXPERIMENT,
    guest::breakdown::EXPERIMENT,
    guest::media::EXPERIMENT,
    host::floor::EXPERIMENT,
    host::library::EXPERIMENT,
    host::threads::EXPERIMENT,
    host::dram::EXPERIMENT,
    guest::postmark::EXPERIMENT,
    guest::filebench::EXPERIMENT,
    guest::fxmark::PRIVATE,
    host::cleaning::SHORT,
    host::cleaning::LONG,
    host::recovery::EXPERIMENT,
    host::snapshots::LATENCY,
    host::snapshots::UNDER_LOAD,
    guest::snapshot_mapped::EXPERIMENT,
    guest::protection::LATENCY,
    guest::protection::BANDWIDTH,
    guest::protection::DATABASES,
    host::scribbles::EXPERIMENT,
    host::space::EXPERIMENT,
    guest::sqlite::EXPERIMENT,
    guest::mapped_stores::EXPERIMENT,
    guest::redis::EXPERIMENT,
    guest::rocksdb::EXPERIMENT,
    host::structures::EXPERIMENT,
    host::journals::EXPERIMENT,
    guest::fxmark::SHARED,
    host::numa::EXPERIMENT,
    guest::restart::EXPERIMENT,
    guest::example::EXPERIMENT,
];

/// What the thesis evaluates and no experiment here reruns, with the reason or the stand-in.
pub const NOT_RERUN: &[(&str, &str)] = &[
    (
        "Filebench and FxMark themselves",
        "Models of their workloads stand in.",
    ),
    (
        "Data sets of 4 to 64 GB",
        "Each is scaled to an image of 1 GiB, except the recovery sets.",
    ),
    (
        "PMFS, NILFS2, F2FS and plain ext4",
        "The peers are ext4-DAX, XFS-DAX, ext4 data=journal and Btrfs.",
    ),
    (
        "Scaling to 80 cores",
        "Threads go up to the number of virtual CPUs.",
    ),
    (
        "WHISPER's eight applications",
        "One load that stores to every page of a mapping stands in.",
    ),
    ("MongoDB, Exim, and TPC-C on Shore-MT", "Nothing stands in."),
    (
        "Applications on STT-RAM and PCM",
        "Only single operations are, unless the run has --mount-options stt-ram or pcm.",
    ),
    (
        "Redis with a persistent hash table, and RocksDB with a persistent skip list",
        "The structures are measured on their own, since the engines are unchanged.",
    ),
    (
        "Snapshots under varmail, webproxy and webserver",
        "Only fileserver runs under snapshots.",
    ),
    ("An hour of cleaning", "The longest run is ten minutes."),
    ("Recovery on PCM", "Recovery is timed on DRAM."),
    ("fio on one shared file", "A model of FxMark stands in."),
    ("Mobibench", "Programs of ours make its inserts."),
    (
        "Changes inside Linux: JDD in ext4 and XFS, and CST locks",
        "The peers are unchanged. The two kinds of journal are compared on their own.",
    ),
    (
        "Filebench on NUMA hardware",
        "Reads and overwrites with an emulated penalty stand in.",
    ),
];

pub struct Experiment {
    pub name: &'static str,
    pub title: &'static str,
    pub run: fn(&Lab) -> Result<Findings>,
    pub in_full_run: bool,
}

impl Experiment {
    pub const fn new(
        name: &'static str,
        title: &'static str,
        run: fn(&Lab) -> Result<Findings>,
    ) -> Self {
        Self {
            name,
            title,
            run,
            in_full_run: true,
        }
    }

    /// Leaves it out of a full run.
    pub const fn only_if_named(self) -> Self {
        Self {
            in_full_run: false,
            ..self
        }
    }
}

pub fn list(out: &mut impl Write) -> io::Result<()> {
    for experiment in EXPERIMENTS {
        let mark = if experiment.in_full_run {
            ""
        } else {
            " (only if named)"
        };
        writeln!(out, "{:25}{}{mark}", experiment.name, experiment.title)?;
    }
    Ok(())
}

/// The experiments with these names, each once, or those of a full run.
pub fn choose(names: &[String]) -> Result<Vec<&'static Experiment>> {
    if names.is_empty() {
        return Ok(EXPERIMENTS
            .iter()
            .filter(|known| known.in_full_run)
            .collect());
    }
    let mut chosen: Vec<&Experiment> = Vec::new();
    for name in names {
        let found = EXPERIMENTS
            .iter()
            .find(|known| known.name.eq_ignore_ascii_case(name.trim()));
        let found = found.with_context(|| {
            format!("no experiment is called {name:?}; `bench --list` names them")
        })?;
        if chosen.iter().all(|earlier| earlier.name != found.name) {
            chosen.push(found);
        }
    }
    Ok(chosen)
}

/// Where an experiment stands in the report. Those of other builds come last.
pub fn position(name: &str) -> usize {
    EXPERIMENTS
        .iter()
        .position(|known| known.name == name)
        .unwrap_or(usize::MAX)
}
