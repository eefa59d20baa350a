//! Where an operation's instructions go. Each part is the difference between two measurements: a
//! bare copy, the library in each protection mode, and the whole system.

use std::slice;

use anyhow::{Context, Result};
use nova::Protection;

use crate::Mode;
use crate::catalog::Experiment;
use crate::lab::{Lab, Sample};
use crate::results::{Claim, Figure, Findings, Shape};

pub const EXPERIMENT: Experiment = Experiment::new(
    "breakdown",
    "Where an operation's instructions go, in the guest",
    run,
);

/// Each layer includes those before it. `whole` is a native program that calls the service.
const LAYERS: [(&str, &str); 5] = [
    ("copy", "copying the data"),
    ("none", "file system logic"),
    ("metadata", "metadata protection"),
    ("full", "data protection"),
    ("whole", "client, kernel and service"),
];

fn run(lab: &Lab) -> Result<Findings> {
    let (machine, files, full) = (
        lab.machine.counting(),
        lab.scale("1000", "40"),
        Mode::new(Protection::Full, ""),
    );
    let mut samples = lab.native(&machine, slice::from_ref(&full), &["library", files])?;
    let operations = Vec::from_iter(
        samples
            .iter()
            .filter_map(|sample| Some(sample.name.strip_prefix("none/")?.to_string())),
    );
    let whole = lab.native(&machine, &[full], &["micro", files, "1"])?;
    samples.extend(whole.into_iter().map(|sample| Sample {
        name: format!("whole/{}", sample.name),
        ..sample
    }));
    let count = |layer: &str, operation: &str| {
        let name = format!("{layer}/{operation}");
        Some(samples.iter().find(|sample| sample.name == name)?.value / 1e3)
    };

    let title = "The parts of one operation, with full protection";
    let mut figure = Figure::new("breakdown", title, "operation", "thousands of instructions").shape(Shape::Stacked).method(format!(
        "{files} files. Each part is a difference between runs: a bare copy, the library linked \
         into the program in each protection mode, and the same calls through the service. The \
         thesis divides time, where this divides instructions."
    ));
    for operation in &operations {
        let mut below = 0.0;
        for (layer, part) in LAYERS {
            let total = count(layer, operation).or((layer == "copy").then_some(0.0));
            let total =
                total.with_context(|| format!("the guest did not measure {layer}/{operation}"))?;
            figure.add(operation, part, total - below);
            below = total;
        }
    }

    // The thesis's shares are of an unprotected operation.
    let share = |operation, part| {
        let parts =
            [LAYERS[0].1, LAYERS[1].1, LAYERS[4].1].map(|part| figure.median(operation, part));
        Some(100.0 * figure.median(operation, part)? / parts.into_iter().sum::<Option<f64>>()?)
    };
    let claims = [
        Claim::thesis(
            "figure 3.13",
            "create: the file system logic's share",
            ..=28.0,
            "%",
            share("create", LAYERS[1].1),
        ),
        Claim::thesis(
            "figure 3.13",
            "append: the file system logic's share",
            ..=28.0,
            "%",
            share("append-4k-durable", LAYERS[1].1),
        ),
        Claim::thesis(
            "figure 3.13",
            "append: the copy's share",
            51.0..,
            "%",
            share("append-4k-durable", LAYERS[0].1),
        ),
    ];
    Ok(Findings::new([figure], claims))
}
