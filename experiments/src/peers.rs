//! `micro --peers`: one Linux binary, on our system and on Debian's Linux with four file systems,
//! in the same virtual machine. The program and the Linux guest's scripts are in `../peers`.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use nova::Protection;

use crate::table::{Table, median};
use crate::{Guest, Setting};

const SOURCES: [(&str, &str); 3] = [
    ("fsbench.c", include_str!("../peers/fsbench.c")),
    ("init", include_str!("../peers/init")),
    ("prepare", include_str!("../peers/prepare")),
];
/// Our kernel has no defences against speculation either.
const LINUX_OPTIONS: &str = "console=ttyS0 quiet panic=-1 mitigations=off";

/// What an operation cost a system in one round, in ticks of the guest's clock.
#[derive(Debug, PartialEq)]
struct Sample {
    system: String,
    operation: String,
    cost: f64,
}

impl Sample {
    /// `line` is one of fsbench's.
    fn parse(system: &str, line: &str) -> Result<Self> {
        let parsed = line.split_once(' ').and_then(|(operation, cost)| {
            Some(Self { system: system.into(), operation: operation.into(), cost: cost.parse().ok()? })
        });
        parsed.with_context(|| format!("fsbench printed {line:?} on {system}"))
    }
}

pub fn compare(setting: &Setting) -> Result<Table> {
    let (guest, programs) = (setting.guest, tempfile::tempdir()?);
    prepare(programs.path())?;
    let (files, rounds) = setting.scale(("1000", 5), ("50", 1));
    // Counts repeat, so one round is enough for them.
    let (counts, linux) = measure(guest, true, programs.path(), files, 1)?;
    let mut method = format!("Linux {linux}; {files} files; every write is durable; instructions on 1 vCPU");
    let mut times = Vec::new();
    if !guest.counts_instructions() {
        (times, _) = measure(guest, false, programs.path(), files, rounds)?;
        method += &format!("; times are the median of {rounds} on {}", guest.hardware());
    }
    method += "; the DAX peers overwrite in place, not atomically; Linux reads with rep movsb, which TCG runs a byte at a time";
    Ok(tabulate(method, &counts, &times))
}

/// Makes `fsbench`, `kernel` and `initrd` in `directory`.
fn prepare(directory: &Path) -> Result<()> {
    for (name, text) in SOURCES {
        fs::write(directory.join(name), text)?;
    }
    let cache = cache_directory().unwrap_or(directory.join("cache"));
    let mut script = Command::new("sh");
    script.arg("prepare").arg(cache).current_dir(directory);
    ensure!(script.status()?.success(), "cannot prepare the Linux guest");
    Ok(())
}

/// Where `nova-qemu` keeps what it can make again.
pub fn cache_directory() -> Option<PathBuf> {
    let absolute = |name| env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
    let cache = absolute("XDG_CACHE_HOME").or_else(|| Some(absolute("HOME")?.join(".cache")));
    Some(cache?.join("nova-qemu"))
}

/// Runs fsbench on every system, ours first. Also returns the version of Linux.
fn measure(guest: &dyn Guest, counting: bool, programs: &Path, files: &str, rounds: usize) -> Result<(Vec<Sample>, String)> {
    let mut protections = vec![guest.protection().unwrap_or(Protection::None), Protection::Full];
    protections.dedup();
    let mut samples = Vec::new();
    for _ in 0..rounds {
        for &protection in &protections {
            let output = guest.vary(counting, protection).exec(&programs.join("fsbench"), &[".", files])?;
            for line in output.lines() {
                samples.push(Sample::parse(&format!("NOVA {protection}"), line)?);
            }
        }
    }
    let log = guest.vary(counting, Protection::None).boot_linux(
        &fs::read(programs.join("kernel"))?,
        &fs::read(programs.join("initrd"))?,
        &format!("{LINUX_OPTIONS} -- {files} {rounds}"),
    )?;
    let (peers, version) = parse_linux_log(&log)?;
    samples.extend(peers);
    Ok((samples, version.into()))
}

fn parse_linux_log(log: &str) -> Result<(Vec<Sample>, &str)> {
    let version = log.lines().find_map(|line| line.strip_prefix("finished on Linux "));
    let version = version.with_context(|| format!("the Linux guest failed; its log:\n{}", log.trim()))?;
    let results = log.lines().filter_map(|line| line.strip_prefix("@ ")?.split_once('|'));
    let samples = results.map(|(system, line)| Sample::parse(system, line));
    Ok((samples.collect::<Result<_>>()?, version))
}

/// One row for each operation and system. Ratios are to the first system.
fn tabulate(method: String, counts: &[Sample], times: &[Sample]) -> Table {
    let ours = &counts[0].system;
    let ratio = format!("× {ours}");
    let mut headings = vec!["operation", "system", "thousand instructions", &ratio];
    if !times.is_empty() {
        headings.extend(["µs", "least", "most", &ratio]);
    }
    let mut table = Table::new(method, &headings);
    for first in counts.iter().filter(|count| count.system == *ours) {
        let times_of = |system: &str| {
            let chosen = times.iter().filter(|time| time.operation == first.operation && time.system == system);
            Vec::from_iter(chosen.map(|time| time.cost))
        };
        for count in counts.iter().filter(|count| count.operation == first.operation) {
            let mut figures = vec![count.cost / 1e3, count.cost / first.cost];
            if !times.is_empty() {
                let mut times = times_of(&count.system);
                let middle = median(&mut times);
                figures.extend([middle, times[0], times[times.len() - 1]].map(|time| time / 1e3));
                figures.push(middle / median(&mut times_of(ours)));
            }
            let mut row = vec![count.operation.clone(), count.system.clone()];
            row.extend(figures.iter().map(|figure| format!("{figure:.2}")));
            table.push(row);
        }
    }
    table
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rounds_become_a_median_a_spread_and_a_ratio() {
        let samples = |log: &str| parse_linux_log(&format!("{log}finished on Linux 6.1\r\n")).unwrap().0;
        let counts = samples("[ 1.0] noise\r\n@ a|stat 2000\r\n@ b c|stat 3000\r\n");
        let times = samples("@ a|stat 900\n@ b c|stat 50\n@ a|stat 100\n@ b c|stat 800\n@ a|stat 200\n@ b c|stat 1000\n");
        let csv = tabulate(String::new(), &counts, &times).to_csv();
        assert_eq!(
            Vec::from_iter(csv.lines().skip(1)),
            ["stat,a,2.00,1.00,0.20,0.10,0.90,1.00", "stat,b c,3.00,1.50,0.80,0.05,1.00,4.00"]
        );
    }

    #[test]
    fn a_run_that_stops_early_gives_no_figures() {
        let error = parse_linux_log("@ a|stat 2000\nwrong answer: bytes read\n").unwrap_err();
        assert!(error.to_string().ends_with("wrong answer: bytes read"));
    }
}
