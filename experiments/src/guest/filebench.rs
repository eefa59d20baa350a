//! Models of Filebench's fileserver, webproxy, webserver and varmail, in the six protection modes.

use anyhow::Result;

use super::protection::{application_claims, six_modes};
use super::{NONE, rate_advantage};
use crate::catalog::Experiment;
use crate::lab::Lab;
use crate::peers;
use crate::results::{Claim, Figure, Findings};
use crate::script::Script;

pub const EXPERIMENT: Experiment = Experiment::new(
    "filebench",
    "Models of four Filebench workloads, in the guest",
    run,
);

fn run(lab: &Lab) -> Result<Findings> {
    let (files, threads, samples, seconds) = lab.scale((500, 50, 3, 0.4), (20, 4, 1, 0.05));
    let script = Script::new(format!("filebench {files} {threads} {samples} {seconds}"));
    let script = script.compile(
        "filebench.c",
        include_str!("../../programs/filebench.c"),
        &["-static"],
    );
    let title = "Throughput of models of Filebench's workloads";
    let mut figure = Figure::new("filebench", title, "workload", "thousand operations a second").method(format!(
        "{}; the sizes and ratios of the thesis's table 3.2, with {files} files and {threads} \
         threads; {samples} samples of {seconds} s. Only varmail calls fsync, so in the others only NOVA's writes are durable. \
         These files fit in the peers' page cache, unlike the thesis's large sets.",
        lab.machine.processors()
    ));
    figure.add_all(&lab.linux(&lab.machine, &six_modes(), &script)?, 1e3);

    let mut claims = Vec::new();
    // Here the thesis finds the file systems about alike.
    for workload in ["webproxy", "webserver"] {
        let measured = rate_advantage(&figure, workload, &peers::ALL);
        let what = format!("{workload}: speed over the best peer");
        claims.push(Claim::target(what, 1.0.., "×", measured));
    }
    for (workload, least) in [("fileserver", 1.8), ("varmail", 2.2)] {
        let measured = rate_advantage(&figure, workload, &peers::ALL);
        claims.push(Claim::thesis(
            "figure 3.15",
            format!("{workload}: speed over the best peer"),
            least..,
            "×",
            measured,
        ));
    }
    for (workload, factors) in [("fileserver", [11.4, 13.5]), ("varmail", [3.1, 11.1])] {
        for (peer, least) in peers::ATOMIC.into_iter().zip(factors) {
            let measured = figure.ratio(workload, NONE, peer);
            claims.push(Claim::thesis(
                "figure 3.15",
                format!("{workload}: speed over {peer}"),
                least..,
                "×",
                measured,
            ));
        }
    }
    claims.extend(application_claims(&figure));
    Ok(Findings::new([figure], claims))
}
