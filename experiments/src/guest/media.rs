//! Single operations on media as fast as DRAM, on STT-RAM and on PCM.

use anyhow::Result;

use crate::Mode;
use crate::catalog::Experiment;
use crate::lab::Lab;
use crate::results::{Claim, Figure, Findings};

pub const EXPERIMENT: Experiment = Experiment::new(
    "media",
    "Single operations on STT-RAM and PCM, in the guest",
    run,
);

/// Each series, and its mount option.
const PROFILES: [(&str, &str); 3] = [("DRAM", ""), ("STT-RAM", "stt-ram"), ("PCM", "pcm")];
const OPERATIONS: [&str; 6] = [
    "create",
    "rename",
    "unlink",
    "append-4k-durable",
    "overwrite-4k-durable",
    "read-4k",
];

fn run(lab: &Lab) -> Result<Findings> {
    // In real time, TCG's slowness would hide delays of this size.
    let (machine, files) = (lab.machine.counting(), lab.scale("250", "20"));
    let protection = machine.mode.protection;
    let title = "Time for one operation, by media";
    let mut figure = Figure::new("media", title, "operation", "µs").method(format!(
        "Protection {protection}; {}; {files} files. The delays are emulated: STT-RAM adds 40 ns \
         to a fence, and PCM also 200 ns to a load and the time to write at 2 GiB/s.",
        machine.processors()
    ));
    for (series, option) in PROFILES {
        let mode = Mode::new(protection, option);
        for sample in lab.native(&machine, &[mode], &["micro", files, "1"])? {
            if OPERATIONS.contains(&&*sample.name) {
                figure.add(sample.name, series, sample.value / 1e3);
            }
        }
    }
    let slowdown = figure.ratio("unlink", "PCM", "STT-RAM");
    let what = "unlink: time on PCM over time on STT-RAM, within a tenth of the thesis's 1.76";
    let claim = Claim::thesis("figure 3.13", what, 1.6..1.9, "×", slowdown);
    Ok(Findings::new([figure], [claim]))
}
