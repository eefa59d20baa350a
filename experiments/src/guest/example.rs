//! The worked example of `docs/experiments.md`: a whole experiment on Linux programs.

use anyhow::Result;

use super::timed;
use crate::catalog::Experiment;
use crate::lab::Lab;
use crate::results::{Figure, Findings};
use crate::script::Script;

pub const EXPERIMENT: Experiment =
    Experiment::new("example", "Copying a tree, in the guest", run).only_if_named();

fn run(lab: &Lab) -> Result<Findings> {
    let files = lab.scale(1000, 20);
    let script = Script::new(format!(
        "mkdir tree
         for n in $(seq {files}); do echo $n > tree/$n; done
         timed copy {files} busybox cp -r tree copy
         diff -r tree copy"
    ));
    let script = timed(script).rounds(lab.scale(3, 1));
    let mut figure = Figure::new("example", "Copying a tree", "step", "files a second")
        .method(format!("BusyBox's cp, on {files} small files."));
    figure.add_all(&lab.linux(&lab.machine, &lab.modes(), &script)?, 1.0);
    Ok(Findings::new([figure], []))
}
