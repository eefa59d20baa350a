//! How long a client waits when the file service is killed and its successor takes over.

use anyhow::Result;

use crate::catalog::Experiment;
use crate::lab::Lab;
use crate::results::{Figure, Findings};

pub const EXPERIMENT: Experiment = Experiment::new(
    "restart",
    "The pause when the file service restarts, in the guest",
    run,
);

fn run(lab: &Lab) -> Result<Findings> {
    let (kills, files) = lab.scale(("11", "10000"), ("2", "100"));
    let title = "From killing the service to its successor's first answer";
    let mut figure = Figure::new("restart", title, "files", "ms").method(format!(
        "{}; {kills} kills. The successor replays every file's log, as after a crash.",
        lab.machine.processors()
    ));
    figure.add_all(
        &lab.native(&lab.machine, &lab.modes(), &["restart", kills, files])?,
        1e6,
    );
    Ok(Findings::new([figure], []))
}
