//! The experiments that run in the guest. The program there prints one `NAME NANOSECONDS` line
//! for each sample, and these functions make tables of them.

use anyhow::{Context, Result, ensure};

use crate::Setting;
use crate::table::{Table, median};

/// The interval between snapshots in the thesis's evaluation.
const SNAPSHOT_PERIOD_NS: f64 = 10e9;

/// Runs a workload, and returns the samples under each name in the order of their first lines.
fn sample(setting: &Setting, arguments: &[&str]) -> Result<Vec<(String, Vec<f64>)>> {
    let mut series: Vec<(String, Vec<f64>)> = Vec::new();
    for line in setting.guest.run(arguments)?.lines() {
        let parsed = line
            .split_once(' ')
            .and_then(|(name, time)| Some((name, time.parse().ok()?)));
        let (name, time) = parsed.with_context(|| format!("the guest printed {line:?}"))?;
        match series.iter_mut().find(|(known, _)| known == name) {
            Some((_, samples)) => samples.push(time),
            None => series.push((name.into(), vec![time])),
        }
    }
    ensure!(!series.is_empty(), "the guest printed no results");
    Ok(series)
}

/// What a thousand ticks of the guest's clock are.
fn unit(setting: &Setting) -> &'static str {
    if setting.guest.counts_instructions() {
        "thousand instructions"
    } else {
        "µs"
    }
}

pub fn micro(setting: &Setting) -> Result<Table> {
    let (files, rounds) = setting.scale(("1000", "3"), ("50", "1"));
    let (machine, unit) = (setting.guest.describe(), unit(setting));
    let method = format!("{machine}; {files} files; median of {rounds}; every write is durable");
    let mut table = Table::new(method, &["operation", unit, "least", "most"]);
    for (name, mut samples) in sample(setting, &["micro", files, rounds])? {
        let figures = [median(&mut samples), samples[0], samples[samples.len() - 1]];
        let [middle, least, most] = figures.map(|time| format!("{:.2}", time / 1e3));
        table.push([name, middle, least, most]);
    }
    Ok(table)
}

pub fn snapshot_mapped(setting: &Setting) -> Result<Table> {
    let method = format!(
        "{}; median of 3; a snapshot and a store to every page, less the same stores alone",
        setting.guest.describe()
    );
    let each = format!("{} a page", unit(setting));
    let period = match setting.guest.counts_instructions() {
        true => "% of 10 billion instructions",
        false => "% of 10 s",
    };
    let mut table = Table::new(method, &["MiB stored to", &each, period]);
    let sizes: &[&str] = setting.scale(&["16", "64", "256"], &["2"]);
    for (size, mut samples) in sample(setting, &[&["snapshot-mapped"], sizes].concat())? {
        let (cost, pages) = (median(&mut samples), size.parse::<f64>()? * 256.0);
        let share = 100.0 * cost / SNAPSHOT_PERIOD_NS;
        table.push([
            size,
            format!("{:.2}", cost / pages / 1e3),
            format!("{share:.2}"),
        ]);
    }
    Ok(table)
}
