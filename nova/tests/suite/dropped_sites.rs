//! Checks the checker: with any one flush or fence of the library ignored, the explorer must fail.
//! The sites come from the source, so one that no scenario reaches fails this test too.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use nova::sim::{Explorer, Failure, Mode, Site};

use crate::catalog::{self, TREE};
use crate::crashes::{explore_cleaning, explore_journal_repair, explorer};
use crate::devices::explore_remaking;

/// These implement `Media` or drive it for clients, and make no promise of their own.
const OUTSIDE: [&str; 3] = ["sim", "media/image.rs", "media/memory.rs"];

/// The path below `src`, and the line, of each call to `flush` or `fence` under `dir`.
fn sites_in_source(src: &Path, dir: &Path, sites: &mut BTreeSet<(String, u32)>) {
    for entry in fs::read_dir(src.join(dir)).unwrap() {
        let path = dir.join(entry.unwrap().file_name());
        if OUTSIDE.iter().any(|name| path == Path::new(name)) {
            continue;
        }
        if src.join(&path).is_file() {
            let lines = calls_in(&fs::read_to_string(src.join(&path)).unwrap());
            sites.extend(
                lines
                    .into_iter()
                    .map(|line| (path.display().to_string(), line)),
            );
        } else {
            sites_in_source(src, &path, sites);
        }
    }
}

fn calls_in(source: &str) -> Vec<u32> {
    let (mut calls, mut marked, mut in_wrapper) = (Vec::new(), false, false);
    for (number, line) in (1..).zip(source.lines()) {
        let code = line.split("//").next().unwrap();
        marked |= code.contains("#[track_caller]");
        if code.contains("fn ") {
            // A call inside such a function is reported at that function's callers.
            in_wrapper = std::mem::take(&mut marked);
        } else if !in_wrapper {
            let spellings = [".flush(", ".fence(", "::flush", "::fence"];
            let count: usize = spellings
                .iter()
                .map(|call| code.matches(call).count())
                .sum();
            assert!(count <= 1, "two sites share a line: {line}");
            calls.extend((count == 1).then_some(number));
        }
    }
    calls
}

type Trial = Box<dyn Fn(&mut Explorer) -> Result<(), Failure>>;

fn trials() -> Vec<Trial> {
    let scenarios = catalog::single_operations().chain(
        [
            catalog::mappings(),
            catalog::repairs(),
            catalog::growth(),
            catalog::snapshots(),
        ]
        .into_iter()
        .flatten(),
    );
    let mut trials: Vec<Trial> = vec![Box::new(|explorer| {
        explorer.explore_format(&format!("{TREE}; remount"))
    })];
    trials.push(Box::new(explore_journal_repair));
    trials.push(Box::new(|explorer| explore_remaking(explorer).map(drop)));
    for scenario in scenarios {
        trials.push(Box::new(move |explorer| {
            explorer
                .explore(&scenario.setup, &scenario.workload)
                .map(drop)
        }));
    }
    for (setup, script) in catalog::churn() {
        trials.push(Box::new(move |explorer| {
            explore_cleaning(explorer, setup, &script).map(drop)
        }));
    }
    trials
}

fn sites_reached(trial: &Trial) -> Vec<Site> {
    let mut explorer = explorer(Mode::FULL, 2, 2);
    trial(&mut explorer).unwrap();
    explorer.coverage.sites.into_iter().collect()
}

fn fails_without(site: Site, trial: &Trial) -> bool {
    let run = |dropped| {
        let mut explorer = explorer(Mode::FULL, 32, 2);
        explorer.dropped = dropped;
        trial(&mut explorer)
    };
    let Err(failure) = run(Some(site)) else {
        return false;
    };
    println!("without {site}: {failure}");
    run(None).expect("the trial fails even with nothing dropped");
    true
}

#[test]
fn every_flush_and_fence_is_needed() {
    let mut unproven = BTreeSet::new();
    sites_in_source(Path::new("src"), Path::new(""), &mut unproven);
    let in_source = unproven.clone();
    for trial in trials() {
        for site in sites_reached(&trial) {
            let path = site.file().rsplit_once("src/").unwrap().1;
            let place = (path.to_owned(), site.line());
            let is_outside = OUTSIDE.iter().any(|name| Path::new(path).starts_with(name));
            assert!(
                is_outside || in_source.contains(&place),
                "the scan of the source missed {site}"
            );
            if unproven.contains(&place) && fails_without(site, &trial) {
                unproven.remove(&place);
            }
        }
        if unproven.is_empty() {
            break;
        }
    }
    println!("{} sites", in_source.len());
    assert!(!in_source.is_empty());
    assert!(
        unproven.is_empty(),
        "nothing fails without {unproven:?}: add a scenario, or remove it"
    );
}
