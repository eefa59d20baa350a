//! The latency of single operations, in time and in instructions.
//!
//! A native program always makes the calls. With `--peers`, so does one Linux binary, `fsbench`,
//! both on our system and on Linux's file systems, and the targets are judged by that.

use anyhow::Result;

use super::{FULL, NONE, cost_advantage};
use crate::catalog::Experiment;
use crate::lab::{Lab, Sample};
use crate::results::{Claim, Figure, Findings};
use crate::script::Script;
use crate::{Machine, peers};

pub const EXPERIMENT: Experiment = Experiment::new("micro", "Single operations, in the guest", run);

/// Each operation; the thousands of instructions that `fsbench` takes for it on the original NOVA
/// in Linux 5.1, which is not rerun here; and the speed over the DAX peers that we aim for.
const OPERATIONS: [(&str, f64, Option<f64>); 10] = [
    ("create", 7.0, Some(15.0)),
    ("append-4k-fsync-per-16", 3.4, None),
    ("stat", 2.2, Some(1.0)),
    ("rename", 8.2, Some(15.0)),
    ("unlink", 19.0, Some(10.0)),
    ("append-4k-durable", 3.6, Some(30.0)),
    ("overwrite-4k-durable", 4.1, Some(1.0)),
    ("overwrite-512-durable", 7.1, Some(1.0)),
    ("read-4k", 4.8, Some(1.0)),
    ("mmap-first-store", 2.8, Some(1.0)),
];
const PEER_NOTES: &str = " The native series use our client library; all others run one Linux \
    binary. ext4-DAX and XFS-DAX overwrite in place, not atomically. Linux reads with rep movsb, \
    which TCG runs and counts a byte at a time, so a win on read-4k is mostly the emulator's doing.";

fn run(lab: &Lab) -> Result<Findings> {
    let title = "Instructions for one operation";
    let counts = Figure::new(
        "micro-instructions",
        title,
        "operation",
        "thousands of instructions",
    );
    // Counts repeat, so one round is enough.
    let counts = measure(lab, &lab.machine.counting(), counts, lab.scale(1000, 40), 1)?;
    let mut claims = count_claims(lab, &counts);
    let mut figures = Vec::new();
    if !lab.machine.counts_instructions {
        let mut cpus = vec![lab.machine.cpus];
        cpus.extend((lab.peers && lab.machine.cpus > 1).then_some(1));
        for cpus in cpus {
            let machine = Machine {
                cpus,
                ..lab.machine.clone()
            };
            let name = if figures.is_empty() {
                "micro"
            } else {
                "micro-one-cpu"
            };
            let title = format!("Time for one operation, with {}", machine.processors());
            let (files, rounds) = lab.scale((250, 7), (40, 1));
            figures.push(measure(
                lab,
                &machine,
                Figure::new(name, &title, "operation", "µs"),
                files,
                rounds,
            )?);
        }
        claims.extend(time_claims(&figures[0]));
    }
    figures.push(counts);
    Ok(Findings::new(figures, claims))
}

fn measure(
    lab: &Lab,
    machine: &Machine,
    figure: Figure,
    files: usize,
    rounds: usize,
) -> Result<Figure> {
    let notes = if lab.peers { PEER_NOTES } else { "" };
    let mut figure = figure.method(format!(
        "One thread on {}; {files} files; rounds: {rounds}. Every write is durable when its timing ends, but stores to the mapping are not.{notes}",
        machine.processors()
    ));
    let modes = lab.modes();
    for sample in lab.native(
        machine,
        &modes,
        &["micro", &files.to_string(), &rounds.to_string()],
    )? {
        let Sample {
            system,
            name,
            value,
        } = sample;
        figure.add(name, system + ", native", value / 1e3);
    }
    if lab.peers {
        // TCG translates code when it first runs, which a count does not see and a time would.
        let warm_up = match machine.counts_instructions {
            true => "",
            false => "mkdir warm; fsbench warm 20 > warm/output",
        };
        let script = Script::new(format!("{warm_up}\nfsbench . {files}")).rounds(rounds);
        let script = script.compile(
            "fsbench.c",
            include_str!("../../programs/fsbench.c"),
            &["-static"],
        );
        figure.add_all(&lab.linux(machine, &modes, &script)?, 1e3);
    }
    Ok(figure)
}

fn count_claims(lab: &Lab, counts: &Figure) -> Vec<Claim> {
    let client = if lab.peers { "" } else { ", native" };
    let (none, full) = (format!("{NONE}{client}"), format!("{FULL}{client}"));
    let beside_original = OPERATIONS.map(|(operation, original, _)| {
        let most = if operation == "stat" { 1.0 } else { 0.5 };
        let measured = counts.median(operation, NONE).map(|count| count / original);
        Claim::target(
            format!("{operation}: instructions over the original's {original} thousand"),
            ..=most,
            "×",
            measured,
        )
    });
    let protected = OPERATIONS
        .iter()
        .filter(|(operation, ..)| *operation != "mmap-first-store")
        .map(|(operation, ..)| {
            let measured = counts.ratio(operation, &full, &none);
            Claim::target(
                format!("{operation}: instructions of full over none"),
                ..=2.0,
                "×",
                measured,
            )
        });
    let first_store = counts
        .median("mmap-first-store", &full)
        .zip(counts.median("crc-of-a-page", &format!("{FULL}, native")));
    let first_store = first_store.map(|(store, crc)| store / crc);
    let first_store = Claim::target(
        "mmap-first-store: instructions of full over a bare CRC pass",
        ..=1.5,
        "×",
        first_store,
    );
    beside_original
        .into_iter()
        .chain(protected)
        .chain([first_store])
        .collect()
}

fn time_claims(times: &Figure) -> Vec<Claim> {
    let mut claims = Vec::new();
    for (operation, _, least) in OPERATIONS {
        let what = format!("{operation}: speed over the better DAX peer");
        claims.extend(least.map(|least| {
            Claim::target(
                what,
                least..,
                "×",
                cost_advantage(times, operation, &peers::DAX),
            )
        }));
    }
    for operation in ["create", "append-4k-fsync-per-16", "unlink"] {
        let what = format!("{operation}: speed over the best peer");
        claims.push(Claim::thesis(
            "figure 3.13",
            what,
            1.35..,
            "×",
            cost_advantage(times, operation, &peers::ALL),
        ));
    }
    for (peer, least) in peers::ATOMIC.into_iter().zip([7.3, 6.7]) {
        let measured = times.ratio("append-4k-fsync-per-16", peer, NONE);
        claims.push(Claim::thesis(
            "figure 3.13",
            format!("append: speed over {peer}"),
            least..,
            "×",
            measured,
        ));
    }
    claims
}
