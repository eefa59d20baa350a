//! A model of six FxMark workloads, up to one thread a CPU: create, unlink, append and truncate on
//! private files, and reads and overwrites of one shared file.

use anyhow::Result;
use nova::Protection;

use super::{NONE, gain, rate_advantage};
use crate::catalog::Experiment;
use crate::lab::Lab;
use crate::results::{Claim, Figure, Findings};
use crate::script::{Peers, Script};
use crate::{Mode, peers};

pub const PRIVATE: Experiment = Experiment::new(
    "fxmark",
    "A model of FxMark on private files, in the guest",
    private,
);
pub const SHARED: Experiment = Experiment::new(
    "shared-file",
    "A model of FxMark on one shared file, in the guest",
    shared,
);

fn private(lab: &Lab) -> Result<Findings> {
    let (figure, cpus) = (
        measure(lab, "fxmark", "private", &lab.modes())?,
        lab.machine.cpus,
    );
    let claims = [
        ("create", 3.4),
        ("unlink", 9.0),
        ("append", 27.0),
        ("truncate", 358.0),
    ]
    .map(|(workload, least)| {
        let what = format!("{workload} on {cpus} cores, not 80: speed over the better DAX peer");
        let measured = rate_advantage(&figure, &format!("{workload} × {cpus}"), &peers::DAX);
        Claim::thesis("figure 3.16", what, least.., "×", measured)
    });
    Ok(Findings::new([figure], claims))
}

fn shared(lab: &Lab) -> Result<Findings> {
    let (mut modes, relaxed) = (lab.modes(), Mode::new(Protection::None, "relaxed"));
    if !modes.contains(&relaxed) {
        modes.push(relaxed);
    }
    let (figure, cpus) = (
        measure(lab, "shared-file", "shared", &modes)?,
        lab.machine.cpus,
    );
    let speedup = gain(&figure, NONE, &format!("read × {cpus}"), "read × 1").filter(|_| cpus > 1);
    // The thesis gets 63 times the speed from 80 threads.
    let what = format!("shared reads: each thread's speed with {cpus} threads, of that with one");
    let claim = Claim::thesis(
        "figure 5.9",
        what,
        79.0..,
        "%",
        speedup.map(|speedup| 100.0 * speedup / f64::from(cpus)),
    );
    Ok(Findings::new([figure], [claim]))
}

/// `files` is `private` or `shared`.
fn measure(lab: &Lab, name: &str, files: &str, modes: &[Mode]) -> Result<Figure> {
    let ((steps, samples), cpus) = (lab.scale((1000, 5), (40, 1)), lab.machine.cpus);
    let counts = (1..=cpus).filter(|&threads| threads.is_power_of_two() || threads == cpus);
    let commands = String::from_iter(
        counts.map(|threads| format!("fxmark {files} {steps} {samples} {threads}\n")),
    );
    let script = Script::new(commands).peers(Peers::Dax).compile(
        "fxmark.c",
        include_str!("../../programs/fxmark.c"),
        &["-static"],
    );
    let title = format!("Throughput of a model of FxMark, on {files} files");
    let mut figure = Figure::new(
        name,
        &title,
        "workload × threads",
        "thousand operations a second",
    )
    .method(format!(
        "{}; {samples} samples of {steps} steps a thread. There is no fsync, so only NOVA's \
         changes are sure to be durable. The thesis's factors are for 80 cores.",
        lab.machine.processors()
    ));
    figure.add_all(&lab.linux(&lab.machine, modes, &script)?, 1e3);
    Ok(figure)
}
