//! The experiments behind `nova-qemu bench`. Parse [`Options`], supply a [`Guest`], call [`run`].
//!
//! An experiment is a function that returns a table. To add one, list it in `EXPERIMENTS`. Each
//! checks that its workload gave right answers, and fails if not.

#![deny(unsafe_code)]

mod guest;
mod host;
mod table;

use std::fs;
use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Context, Result};

use crate::table::Table;

/// What to run, and where the results go.
#[derive(Clone, Debug, clap::Args)]
#[non_exhaustive]
pub struct Options {
    /// The experiments to run [default: all]
    #[arg(value_name = "NAME")]
    pub names: Vec<String>,
    /// Name the experiments, and run none
    #[arg(long)]
    pub list: bool,
    /// Use small sizes, to see that the experiments work
    #[arg(long)]
    pub quick: bool,
    /// Also write each table to DIR/NAME.csv
    #[arg(long, value_name = "DIR")]
    pub out: Option<PathBuf>,
}

/// A machine that can run the program in `experiments/guest`.
pub trait Guest {
    /// Its settings in a few words, such as "TCG, 2 vCPUs, protection full".
    fn describe(&self) -> String;

    /// Whether a nanosecond on its clock is one instruction.
    fn counts_instructions(&self) -> bool;

    /// Boots it on a fresh image of 1 GiB, runs the program, and returns its standard output.
    fn run(&self, arguments: &[&str]) -> Result<String>;
}

/// What an experiment is given.
struct Setting<'a> {
    guest: &'a dyn Guest,
    quick: bool,
}

impl Setting<'_> {
    /// One size for a real run, and another for `--quick`.
    fn scale<T>(&self, full: T, quick: T) -> T {
        if self.quick { quick } else { full }
    }
}

struct Experiment {
    name: &'static str,
    title: &'static str,
    run: fn(&Setting) -> Result<Table>,
}

const EXPERIMENTS: &[Experiment] = &[
    Experiment {
        name: "micro",
        title: "Single operations, in the guest",
        run: guest::micro,
    },
    Experiment {
        name: "floor",
        title: "4 KiB operations beside the hardware's floor, on the host",
        run: host::floor::compare,
    },
    Experiment {
        name: "snapshot-latency",
        title: "Taking and deleting a snapshot, on the host",
        run: host::snapshots::latency,
    },
    Experiment {
        name: "snapshot-files",
        title: "What regular snapshots cost a file server, on the host",
        run: host::snapshots::under_load,
    },
    Experiment {
        name: "snapshot-mapped",
        title: "What a snapshot costs a program that stores to a mapping, in the guest",
        run: guest::snapshot_mapped,
    },
    Experiment {
        name: "protection-space",
        title: "The space that protection takes on an aged image",
        run: host::space::breakdown,
    },
];

/// Runs the chosen experiments, and prints each one's table as it finishes.
pub fn run(options: &Options, guest: &dyn Guest) -> Result<()> {
    let chosen = choose(&options.names)?;
    if options.list {
        for Experiment { name, title, .. } in chosen {
            writeln!(io::stdout(), "{name:18}{title}")?;
        }
        return Ok(());
    }
    if let Some(out) = &options.out {
        fs::create_dir_all(out).with_context(|| format!("cannot create {}", out.display()))?;
    }
    let setting = Setting {
        guest,
        quick: options.quick,
    };
    for Experiment { name, title, run } in chosen {
        writeln!(io::stdout(), "{name}: {title}")?;
        let table = run(&setting).with_context(|| format!("{name} failed"))?;
        writeln!(io::stdout(), "{table}")?;
        if let Some(out) = &options.out {
            let path = out.join(name).with_extension("csv");
            fs::write(&path, table.to_csv())
                .with_context(|| format!("cannot write {}", path.display()))?;
        }
    }
    Ok(())
}

fn choose(names: &[String]) -> Result<Vec<&'static Experiment>> {
    if names.is_empty() {
        return Ok(EXPERIMENTS.iter().collect());
    }
    let find = |name: &String| {
        let found = EXPERIMENTS
            .iter()
            .find(|known| known.name.eq_ignore_ascii_case(name.trim()));
        found
            .with_context(|| format!("no experiment is called {name:?}; `bench --list` names them"))
    };
    names.iter().map(find).collect()
}
