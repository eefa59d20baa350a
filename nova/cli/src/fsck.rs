//! `novafs fsck` and `novafs scrub`, which exit as fsck(8) does.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::{Context, Result};
use nova::check::{self, Depth, Problem, Report};
use nova::{HostPlatform, Image, Media};

use crate::{image, show};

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
    /// The image file
    image: PathBuf,
    /// Repair it, giving up what is lost; files without a name go to /lost+found
    #[arg(long)]
    repair: bool,
}

impl Fsck {
    pub fn run(self) -> Result<Status> {
        if !self.repair {
            return conclude(&self.image, &Image::open_read_only(&self.image)?, false);
        }
        let image = Arc::new(Image::open(&self.image)?);
        nova::probe(&*image).with_context(|| show::path(&self.image))?;
        let changed = repair(image.clone()).unwrap_or_else(|error| {
            show::error(&anyhow::Error::new(error).context("cannot finish the repair"));
            true
        });
        conclude(&self.image, &*image, changed)
    }
}

fn repair(image: Arc<Image>) -> nova::Result<bool> {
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
fn conclude(path: &Path, image: &dyn Media, repaired: bool) -> Result<Status> {
    let report = check::check_with(
        image,
        Depth::Data,
        show::advance(&show::progress("checking", 1)),
    );
    let report = report.with_context(|| show::path(path))?;
    let mut out = io::stdout().lock();
    for problem in &report.problems {
        writeln!(out, "{}", describe(problem))?;
    }
    let (status, verdict) = match report.problem_count {
        0 if repaired => (Status::Repaired, "repaired".to_owned()),
        0 => (Status::Clean, "clean".to_owned()),
        count => (Status::DamageLeft, show::count(count, "problem")),
    };
    writeln!(out, "{}: {verdict}; {}", show::path(path), summary(&report))?;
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
    /// The image file
    image: PathBuf,
}

impl Scrub {
    pub fn run(self) -> Result<Status> {
        let outcome = image::change(&self.image, |fs| {
            let report = fs.scrub(show::advance(&show::progress("scrubbing", 1)))?;
            Ok((report, fs.counters()))
        });
        let (report, counters) = match outcome {
            // Damage can stop the mount. Unless it is to the superblock, the checker can name it.
            Err(error) if matches!(error.downcast_ref(), Some(nova::Error::Corrupt { .. })) => {
                return self.name_damage();
            }
            outcome => outcome?,
        };
        // The counters include what the mount itself repaired.
        let (metadata, data) = (counters.metadata_repaired, counters.data_repaired);
        writeln!(
            io::stdout(),
            "{}: read {} and {}; repaired {} and {} of data",
            show::path(&self.image),
            show::count(report.inodes, "inode"),
            show::count(report.pages, "page"),
            show::count(metadata, "metadata record"),
            show::count(data, "page"),
        )?;
        match metadata + data {
            _ if !report.damaged.is_empty() => self.name_damage(),
            0 => Ok(Status::Clean),
            _ => Ok(Status::Repaired),
        }
    }

    fn name_damage(&self) -> Result<Status> {
        conclude(&self.image, &Image::open_read_only(&self.image)?, false)?;
        writeln!(
            io::stdout(),
            "Some damage is beyond a scrub. novafs fsck --repair salvages the rest."
        )?;
        Ok(Status::DamageLeft)
    }
}
