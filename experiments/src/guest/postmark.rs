//! Debian's PostMark, set as in the thesis: make files of 2 to 9 KiB, append to them, delete them.

use anyhow::Result;

use super::{NONE, rate_advantage, timed};
use crate::catalog::Experiment;
use crate::lab::Lab;
use crate::peers;
use crate::results::{Claim, Figure, Findings};
use crate::script::Script;

pub const EXPERIMENT: Experiment = Experiment::new("postmark", "PostMark, in the guest", run);

fn run(lab: &Lab) -> Result<Findings> {
    let (files, samples) = lab.scale((1000, 3), (50, 1));
    let script = format!(
        "mkdir mail
         printf 'set %s\\n' 'location mail' 'size 2048 9216' 'number {files}' \
             'transactions {files}' 'bias read 0' 'bias create -1' > job
         printf 'run\\nquit\\n' >> job
         for _ in $(seq {samples}); do
             timed postmark {files} postmark job
             grep -c -e '{files} created' -e '{files} deleted' -e Error output | grep -qx 2 || {{ cat output >&2; exit 1; }}
             rmdir mail; mkdir mail
         done"
    );
    let script = timed(Script::new(script)).with("postmark", "postmark");
    let mut figure = Figure::new(
        "postmark",
        "PostMark's throughput",
        "workload",
        "files a second",
    )
    .method(format!(
        "{}; {files} files and as many appends, timed from start to exit. PostMark never calls \
         fsync, so only NOVA's writes are durable.",
        lab.machine.processors()
    ));
    figure.add_all(&lab.linux(&lab.machine, &lab.modes(), &script)?, 1.0);

    let claims = [
        Claim::thesis(
            "figure 3.14",
            "PostMark: speed over the best peer",
            1.26..,
            "×",
            rate_advantage(&figure, "postmark", &peers::ALL),
        ),
        Claim::thesis(
            "figure 3.14",
            "PostMark: speed over ext4 data=journal",
            1.26..=3.0,
            "×",
            figure.ratio("postmark", NONE, peers::ATOMIC[0]),
        ),
    ];
    Ok(Findings::new([figure], claims))
}
