//! A model of FxMark's private create, unlink, append and truncate, up to one thread a CPU.

use anyhow::Result;

use super::rate_advantage;
use crate::catalog::Experiment;
use crate::lab::Lab;
use crate::peers;
use crate::results::{Claim, Figure, Findings};
use crate::script::Script;

pub const EXPERIMENT: Experiment = Experiment::new(
    "fxmark",
    "A model of four FxMark workloads, in the guest",
    run,
);

fn run(lab: &Lab) -> Result<Findings> {
    let ((steps, samples), cpus) = (lab.scale((1000, 3), (40, 1)), lab.machine.cpus);
    let counts = (1..=cpus).filter(|&threads| threads.is_power_of_two() || threads == cpus);
    let commands =
        String::from_iter(counts.map(|threads| format!("fxmark {steps} {samples} {threads}\n")));
    let script = Script::new(commands).compile(
        "fxmark.c",
        include_str!("../../programs/fxmark.c"),
        &["-static"],
    );
    let title = "Throughput of a model of FxMark, on private files";
    let mut figure = Figure::new(
        "fxmark",
        title,
        "workload × threads",
        "thousand operations a second",
    )
    .method(format!(
        "{}; {samples} samples of {steps} steps a thread. There is no fsync, so only NOVA's \
         changes are durable. The thesis's factors are for 80 cores.",
        lab.machine.processors()
    ));
    figure.add_all(&lab.linux(&lab.machine, &lab.modes(), &script)?, 1e3);

    let claims = [
        ("create", 3.4),
        ("unlink", 9.0),
        ("append", 27.0),
        ("truncate", 358.0),
    ]
    .map(|(workload, least)| {
        let group = format!("{workload} × {cpus}");
        let what = format!("{workload} on {cpus} cores, not 80: speed over the better DAX peer");
        Claim::thesis(
            "figure 3.16",
            what,
            least..,
            "×",
            rate_advantage(&figure, &group, &peers::DAX),
        )
    });
    Ok(Findings::new([figure], claims))
}
