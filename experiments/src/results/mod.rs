//! What `results.json` holds: for each experiment, its conditions, every sample, and the claims.

mod claim;
mod conditions;
mod figure;

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

pub use claim::Claim;
pub use conditions::Conditions;
pub use figure::{Figure, Point, Shape, Summary};

pub const FILE: &str = "results.json";
const FORMAT: u32 = 1;

#[derive(Serialize, Deserialize)]
pub struct Results {
    format: u32,
    pub experiments: Vec<Record>,
}

/// One run of one experiment.
#[derive(Serialize, Deserialize)]
pub struct Record {
    pub name: String,
    pub title: String,
    pub conditions: Conditions,
    /// Those of the run that the points' earlier samples come from.
    pub compared_with: Option<Conditions>,
    pub seconds: f64,
    pub failure: Option<String>,
    #[serde(flatten)]
    pub findings: Findings,
}

/// What an experiment returns.
#[derive(Default, Serialize, Deserialize)]
pub struct Findings {
    pub figures: Vec<Figure>,
    pub claims: Vec<Claim>,
}

impl Default for Results {
    fn default() -> Self {
        Self {
            format: FORMAT,
            experiments: Vec::new(),
        }
    }
}

impl Results {
    /// Reads the results in a directory.
    pub fn read(directory: &Path) -> Result<Self> {
        let path = directory.join(FILE);
        let text = fs::read_to_string(&path).with_context(|| format!("cannot read {path:?}"))?;
        let parse = || {
            let results: Self = serde_json::from_str(text.trim_start_matches('\u{feff}'))?;
            ensure!(
                results.format == FORMAT,
                "its format is {}, not {FORMAT}",
                results.format
            );
            let mut figures = results
                .experiments
                .iter()
                .flat_map(|record| &record.findings.figures);
            figures.try_for_each(Figure::check)?;
            Ok(results)
        };
        parse().with_context(|| format!("{path:?} does not hold results of `bench`"))
    }
}

impl Record {
    /// Gives each point the samples that it had in `old`, if it had any.
    pub fn compare_with(&mut self, old: &Results) {
        let Some(old) = old.experiments.iter().find(|old| old.name == self.name) else {
            eprintln!(
                "      the old results have no {}, so it is not compared",
                self.name
            );
            return;
        };
        self.compared_with = Some(old.conditions.clone());
        for figure in &mut self.findings.figures {
            let same = |old: &&Figure| old.name == figure.name && old.unit == figure.unit;
            if let Some(old) = old.findings.figures.iter().find(same) {
                figure.compare_with(old);
            }
        }
    }
}

impl Findings {
    pub fn new(figures: impl Into<Vec<Figure>>, claims: impl Into<Vec<Claim>>) -> Self {
        Self {
            figures: figures.into(),
            claims: claims.into(),
        }
    }

    pub fn checked(self) -> Result<Self> {
        self.figures.iter().try_for_each(Figure::check)?;
        Ok(self)
    }
}
