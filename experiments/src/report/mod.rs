//! Shows results: as text, and as the files of an output [`Folder`].

mod html;
mod plot;
mod table;

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};

use self::table::Table;
use crate::catalog;
use crate::results::{self, Record, Results};

const UNLIKE_RUNS: &str =
    "The two runs differ in machine or settings, which may explain any change.";

/// The directory of `--out`. After each [`save`](Self::save) its files are whole and agree.
pub struct Folder {
    path: PathBuf,
    results: Results,
    _lock: File,
}

impl Folder {
    pub fn open(path: &Path) -> Result<Self> {
        fs::create_dir_all(path).with_context(|| format!("cannot create {path:?}"))?;
        tempfile::tempfile_in(path).with_context(|| format!("cannot write in {path:?}"))?;
        let lock = File::open(path)?;
        if let Err(fs::TryLockError::WouldBlock) = lock.try_lock() {
            return Err(anyhow!("another run is writing to {path:?}"));
        }
        let results = match path.join(results::FILE).exists() {
            true => Results::read(path).context("--out would overwrite a file")?,
            false => Results::default(),
        };
        Ok(Self {
            path: path.into(),
            results,
            _lock: lock,
        })
    }

    pub fn report(&self) -> PathBuf {
        self.path.join("report.html")
    }

    /// Adds a record, in place of any earlier one of its experiment.
    pub fn save(&mut self, record: Record) -> Result<()> {
        let file = |name: &str, extension| self.path.join(name).with_extension(extension);
        let records = &mut self.results.experiments;
        for old in records.extract_if(.., |old| old.name == record.name) {
            for figure in &old.findings.figures {
                // The user may have removed them already.
                _ = ["csv", "svg"].map(|extension| fs::remove_file(file(&figure.name, extension)));
            }
        }
        for figure in &record.findings.figures {
            replace(
                &file(&figure.name, "csv"),
                &table::csv(figure, &record.conditions),
            )?;
            replace(&file(&figure.name, "svg"), &plot::svg(figure, &record)?)?;
        }
        records.push(record);
        records.sort_by_key(|record| catalog::position(&record.name));
        replace(
            &self.path.join(results::FILE),
            &serde_json::to_string_pretty(&self.results)?,
        )?;
        replace(&self.report(), &html::page(&self.results)?)
    }
}

/// Writes a file so that an interruption leaves the old one or the new.
fn replace(path: &Path, contents: &str) -> Result<()> {
    let unfinished = path.with_added_extension("part");
    let write = || {
        let mut file = File::create(&unfinished)?;
        file.write_all(contents.as_bytes())?;
        file.sync_data()?;
        fs::rename(&unfinished, path)
    };
    write().with_context(|| format!("cannot write {path:?}"))
}

/// A record, for the terminal.
pub fn text(record: &Record) -> String {
    let mut text = String::new();
    for figure in &record.findings.figures {
        text += &format!("{}: {} ({})\n", figure.name, figure.title, figure.unit);
        text += &format!("{}  {}\n\n", Table::of_medians(figure), figure.method);
        if let Some((changes, old)) = Table::of_changes(figure).zip(record.compared_with.as_ref()) {
            text += &format!("  Compared with {}:\n{changes}", printable(old.name()));
            if !old.are_like(&record.conditions) {
                text += &format!("  {UNLIKE_RUNS}\n");
            }
            text += "\n";
        }
    }
    let measured = record
        .findings
        .claims
        .iter()
        .filter(|claim| claim.measured.is_some());
    let claims = Table::of_claims(measured);
    if claims.rows.len() > 1 {
        text += &format!("{claims}\n");
    }
    text
}

/// Without the characters that steer a terminal, or that XML forbids.
fn printable(text: &str) -> String {
    text.replace(
        |c: char| c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}'),
        "\u{fffd}",
    )
}

/// With three significant digits, or all those before the point.
fn number(value: f64) -> String {
    if value == 0.0 {
        return "0".into();
    }
    let decimals = (2.0 - (value.abs() * 1.0005).log10().floor()).clamp(0.0, 9.0);
    format!("{value:.0$}", decimals as usize)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_keep_three_digits() {
        assert_eq!(
            [0.0, 0.01234, -1.0, 9.999, 99.96, 12345.6].map(number),
            ["0", "0.0123", "-1.00", "10.0", "100", "12346"]
        );
    }
}
