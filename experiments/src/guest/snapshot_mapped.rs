//! What a snapshot every 10 s costs a program that keeps storing to every page of a mapping.

use anyhow::Result;

use super::{FULL, NONE};
use crate::catalog::Experiment;
use crate::lab::{Lab, Sample};
use crate::results::{Claim, Figure, Findings};

pub const EXPERIMENT: Experiment = Experiment::new(
    "snapshot-mapped",
    "What snapshots cost a mapped load, in the guest",
    run,
);

const PERIOD_NS: f64 = 10e9;
const PAGES_PER_MIB: f64 = 256.0;

fn run(lab: &Lab) -> Result<Findings> {
    let method = format!(
        "{}. A snapshot and then a store to every page, less the same stores alone. Each page \
         costs a fault and a copy, so the total grows with the pages stored to between snapshots.",
        lab.machine.processors()
    );
    let title = "Time lost to a snapshot every 10 s";
    let mut share =
        Figure::new("snapshot-mapped", title, "MiB stored to", "% of the time").method(&method);
    let title = "What a snapshot costs for each page stored to";
    let mut each = Figure::new("snapshot-mapped-page", title, "MiB stored to", "µs").method(method);
    let title = "Time to take a snapshot of a mapping";
    let mut call = Figure::new("snapshot-mapped-call", title, "MiB stored to", "ms").method(
        "The call alone. It write-protects and flushes each page that has been stored to, and \
         with full protection computes its checksums and parity.",
    );
    let sizes: &[&str] = lab.scale(&["4", "16", "64"], &["2"]);
    let arguments = [&["snapshot-mapped"], sizes].concat();
    for Sample {
        system,
        name,
        value,
    } in lab.native(&lab.machine, &lab.modes(), &arguments)?
    {
        if let Some(size) = name.strip_prefix("call/") {
            call.add(size, &system, value / 1e6);
            continue;
        }
        share.add(&name, &system, 100.0 * value / PERIOD_NS);
        each.add(
            &name,
            &system,
            value / 1e3 / (name.parse::<f64>()? * PAGES_PER_MIB),
        );
    }

    // Emulation makes a fault and a checksum far dearer than their instructions.
    if !lab.machine.counts_instructions {
        for sample in lab.native(&lab.machine.counting(), &lab.modes(), &arguments)? {
            if !sample.name.starts_with("call/") {
                let series = format!("{}, at an instruction a nanosecond", sample.system);
                share.add(sample.name, series, 100.0 * sample.value / PERIOD_NS);
            }
        }
    }

    let mut claims = Vec::new();
    for size in sizes {
        let what = |system| format!("time lost by a load that stores to {size} MiB, {system}");
        claims.push(Claim::target(
            what(FULL),
            ..=4.0,
            "%",
            share.median(size, FULL),
        ));
        claims.push(Claim::thesis(
            "figure 4.5",
            what(NONE),
            ..=3.7,
            "%",
            share.median(size, NONE),
        ));
    }
    let largest = sizes[sizes.len() - 1];
    let pages = largest.parse::<f64>()? * PAGES_PER_MIB;
    claims.push(Claim::thesis(
        "figure 4.6",
        "taking a snapshot, for each page stored to",
        ..=10.0,
        "ns",
        call.median(largest, NONE).map(|time| time * 1e6 / pages),
    ));
    let fault = each.median(largest, NONE);
    claims.push(Claim::thesis(
        "section 4.1.4",
        "a copy-on-write fault",
        ..=2.0,
        "µs",
        fault,
    ));
    Ok(Findings::new([share, each, call], claims))
}
