//! `novafs fsck` and `novafs scrub`, which exit as fsck(8) does.

use std::io::{self, Write};
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::{Context, Result};
use nova::check::{self, Depth, Problem, Report};
use nova::{DeviceSet, Error, HostPlatform, Media};

use crate::image::Files;
use crate::show;

const BAD_LABEL: &str = "one copy of a device's label is damaged";

#[derive(Clone, Copy)]
pub enum Status {
    Clean = 0,
    Repaired = 1,
    DamageLeft = 4,
    CouldNotRun = 8,
    Misused = 16,
}

impl From<Status> for ExitCode {
    fn from(status: Status) -> Self {
        Self::from(status as u8)
    }
}

/// Check every invariant of an image, and all its data
#[derive(clap::Args)]
#[command(
    after_help = "Exit status: 0 clean, 1 repaired, 4 damage left, 8 could not run

Example:
  novafs fsck nova.img --repair"
)]
pub struct Fsck {
    #[command(flatten)]
    image: Files,
    /// Repair it, giving up what is lost; files without a name go to /lost+found
    #[arg(long)]
    repair: bool,
}

impl Fsck {
    pub fn run(self) -> Result<Status> {
        let devices = self.image.open(self.repair)?;
        let (image, bad_labels) = (devices.media(), devices.repaired_labels());
        if !self.repair {
            return conclude(&self.image, &*image, bad_labels, false);
        }
        nova::probe(&*image).with_context(|| self.image.to_string())?;
        for _ in 0..bad_labels {
            writeln!(io::stdout(), "repaired: {BAD_LABEL}")?;
        }
        let changed = repair(image.clone()).unwrap_or_else(|error| {
            let advice = match error {
                Error::NoSpace => "; delete some files and repeat it",
                _ => "",
            };
            show::error(&anyhow::anyhow!(
                "cannot finish the repair: {error}{advice}"
            ));
            true
        });
        image.sync().with_context(|| self.image.to_string())?;
        conclude(&self.image, &*image, 0, changed || bad_labels > 0)
    }
}

fn repair(image: Arc<dyn Media>) -> nova::Result<bool> {
    let bar = show::progress("repairing", 1);
    let announce = |problem: &Problem| {
        let outcome = if problem.fault.loses_data() {
            "data lost"
        } else {
            "repaired"
        };
        // A reader that has gone away is no reason to stop halfway.
        let _ = bar.suspend(|| writeln!(io::stdout(), "{outcome}: {}", describe(problem)));
    };
    check::repair(image, Arc::new(HostPlatform), show::advance(&bar), announce)
}

/// Checks an image, and prints its problems and a summary.
fn conclude(files: &Files, image: &dyn Media, bad_labels: u64, repaired: bool) -> Result<Status> {
    let report = check::check_with(
        image,
        Depth::Data,
        show::advance(&show::progress("checking", 1)),
    );
    let report = report.with_context(|| files.to_string())?;
    let mut out = io::stdout().lock();
    for problem in &report.problems {
        writeln!(out, "{}", describe(problem))?;
    }
    for _ in 0..bad_labels {
        writeln!(out, "{BAD_LABEL}")?;
    }
    let (status, verdict) = match report.problem_count + bad_labels {
        0 if repaired => (Status::Repaired, "repaired".to_owned()),
        0 => (Status::Clean, "clean".to_owned()),
        count => (Status::DamageLeft, show::count(count, "problem")),
    };
    writeln!(out, "{files}: {verdict}; {}", summary(&report))?;
    Ok(status)
}

fn describe(problem: &Problem) -> String {
    match (&problem.path, problem.ino) {
        (Some(path), Some(ino)) => {
            format!("{} (inode {ino}): {}", show::escaped(path), problem.fault)
        }
        (None, Some(ino)) => format!("inode {ino}: {}", problem.fault),
        (_, None) => problem.fault.to_string(),
    }
}

fn summary(report: &Report) -> String {
    let files = show::count(report.files, "file");
    let snapshots = show::count(report.snapshots.len() as u64, "snapshot");
    let recovery = if report.cleanly_unmounted {
        ""
    } else {
        "; the next mount will recover"
    };
    format!(
        "{files}, {snapshots}, {} free{recovery}",
        show::size(report.space.free)
    )
}

/// Read everything in an image, and repair what its copies and parity allow
#[derive(clap::Args)]
#[command(
    after_help = "Exit status: 0 clean, 1 repaired, 4 damage left, 8 could not run

Example:
  novafs scrub nova.img"
)]
pub struct Scrub {
    #[command(flatten)]
    image: Files,
}

impl Scrub {
    pub fn run(self) -> Result<Status> {
        let devices = self.image.open(true)?;
        let outcome = self.image.change_on(&devices, |fs| {
            let report = fs.scrub(show::advance(&show::progress("scrubbing", 1)))?;
            Ok((report, fs.counters()))
        });
        let (report, counters) = match outcome {
            // Damage can stop the mount. Unless it is to the superblock, the checker can name it.
            Err(error)
                if matches!(
                    error.downcast_ref(),
                    Some(Error::Corrupt { .. } | Error::Unrecoverable(_))
                ) =>
            {
                return self.name_damage(&devices);
            }
            outcome => outcome?,
        };
        // The counters include what the mount itself repaired.
        let metadata = counters.metadata_repaired + devices.repaired_labels();
        let data = counters.data_repaired;
        writeln!(
            io::stdout(),
            "{}: read {} and {}; repaired {} and {} of data",
            self.image,
            show::count(report.inodes, "inode"),
            show::count(report.pages, "page"),
            show::count(metadata, "metadata record"),
            show::count(data, "page"),
        )?;
        match metadata + data {
            _ if !report.damaged.is_empty() => self.name_damage(&devices),
            0 => Ok(Status::Clean),
            _ => Ok(Status::Repaired),
        }
    }

    fn name_damage(&self, devices: &DeviceSet) -> Result<Status> {
        conclude(&self.image, &*devices.media(), 0, false)?;
        writeln!(
            io::stdout(),
            "Some damage is beyond a scrub. novafs fsck --repair salvages the rest."
        )?;
        Ok(Status::DamageLeft)
    }
}
