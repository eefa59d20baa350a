//! The experiments behind `nova-qemu bench`. Parse [`Options`], supply a [`Runner`], call [`run`].
//!
//! An experiment is a function from a `Lab` to figures and claims, in a file of its own under
//! `guest` or `host`, and a line in `catalog`. It fails if its workload gives a wrong answer.

#![deny(unsafe_code)]

mod catalog;
mod guest;
mod host;
mod lab;
mod machine;
mod peers;
mod report;
mod results;
mod script;

use std::io::{self, Write};
use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Result, ensure};

use crate::catalog::Experiment;
use crate::lab::Lab;
pub use crate::machine::{Job, Machine, Mode, Runner};
pub use crate::peers::cache;
use crate::report::Folder;
use crate::results::{Conditions, Findings, Record, Results};

/// What to run, and where the results go.
#[derive(Clone, Debug, clap::Args)]
#[non_exhaustive]
pub struct Options {
    /// The experiments to run [default: all but those that --list marks]
    #[arg(value_name = "NAME")]
    pub names: Vec<String>,
    /// Write results.json, report.html, and a CSV and an SVG file for each figure, in DIR. Results
    /// of other experiments that are already there stay
    #[arg(long, value_name = "DIR")]
    pub out: Option<PathBuf>,
    /// Use small sizes, to see that the experiments work
    #[arg(long)]
    pub quick: bool,
    /// Also measure Debian's Linux with ext4, XFS and Btrfs, and RedoxFS; downloads them once
    #[arg(long)]
    pub peers: bool,
    /// Show the change from the results in OLD_DIR, with its noise
    #[arg(long, value_name = "OLD_DIR")]
    pub compare: Option<PathBuf>,
    /// A name for this run, shown with its results and when they are compared
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    pub label: Option<String>,
    /// Name the experiments, and run none
    #[arg(long)]
    pub list: bool,
}

/// Runs the chosen experiments. Each is printed and saved as it ends, and one that fails does not
/// stop the rest.
pub fn run(options: &Options, runner: &dyn Runner) -> Result<()> {
    if options.list {
        return Ok(catalog::list(&mut io::stdout())?);
    }
    let chosen = catalog::choose(&options.names)?;
    let old = options.compare.as_deref().map(Results::read).transpose()?;
    let mut folder = options.out.as_deref().map(Folder::open).transpose()?;
    let lab = Lab::new(options, runner);
    let conditions = Conditions::now(options, runner);
    if cfg!(debug_assertions) && !options.quick {
        eprintln!("This is a debug build, so its timings mean little: build with --release.");
    }

    let mut failed = Vec::new();
    for (index, experiment) in chosen.iter().enumerate() {
        eprintln!("[{}/{}] {}", index + 1, chosen.len(), experiment.name);
        let mut record = perform(experiment, &lab, &conditions);
        if let Some(old) = &old {
            record.compare_with(old);
        }
        if let Some(failure) = &record.failure {
            eprintln!("{} failed: {failure}", experiment.name);
            failed.push(experiment.name);
        }
        let text = report::text(&record);
        if let Some(folder) = &mut folder {
            folder.save(record)?;
        }
        io::stdout().write_all(text.as_bytes())?;
    }
    if let Some(folder) = &folder {
        eprintln!("The report is {:?}.", folder.report());
    }
    ensure!(failed.is_empty(), "failed: {}", failed.join(", "));
    Ok(())
}

fn perform(experiment: &Experiment, lab: &Lab, conditions: &Conditions) -> Record {
    let started = Instant::now();
    let outcome = (experiment.run)(lab).and_then(Findings::checked);
    let mut failures = lab.take_peer_failures();
    let findings = outcome.unwrap_or_else(|error| {
        failures.push(format!("{error:#}"));
        Findings::default()
    });
    Record {
        name: experiment.name.into(),
        title: experiment.title.into(),
        conditions: conditions.clone(),
        compared_with: None,
        seconds: started.elapsed().as_secs_f64(),
        failure: (!failures.is_empty()).then(|| failures.join("\n")),
        findings,
    }
}
