//! SQLite's four journal modes, and then its write-ahead log preallocated and mapped by our VFS.

use anyhow::Result;

use super::{NONE, gain};
use crate::catalog::Experiment;
use crate::lab::Lab;
use crate::results::{Claim, Figure, Findings};
use crate::script::{Peers, Script};

pub const EXPERIMENT: Experiment =
    Experiment::new("sqlite", "SQLite's journal modes, in the guest", run);

fn run(lab: &Lab) -> Result<Findings> {
    let (samples, inserts) = lab.scale((3, 100), (1, 10));
    let script = Script::new(format!("sqlite_inserts {samples} {inserts}")).peers(Peers::Dax);
    let script = script.compile(
        "sqlite_inserts.c",
        include_str!("../../programs/sqlite_inserts.c"),
        &["-lsqlite3"],
    );
    let mut figure = Figure::new(
        "sqlite",
        "SQLite's inserts in each journal mode",
        "journal mode",
        "inserts a second",
    )
    .method(format!(
        "{}; {samples} samples of {inserts} inserts of 100 bytes, each a durable transaction. The \
         last two modes use a VFS of ours over the packaged library.",
        lab.machine.processors()
    ));
    figure.add_all(&lab.linux(&lab.machine, &lab.modes(), &script)?, 1.0);

    let claims = [
        ("WAL", "PERSIST", NONE, 2.07),
        ("WAL, preallocated", "WAL", "ext4-DAX", 1.93),
        ("WAL, preallocated", "WAL", "XFS-DAX", 4.3),
        ("WAL, mapped", "WAL, preallocated", NONE, 1.15),
        ("WAL, mapped", "PERSIST", NONE, 2.5),
    ];
    let claims = claims.map(|(mode, over, system, least)| {
        Claim::thesis(
            "figure 5.1",
            format!("SQLite on {system}: {mode} over {over}"),
            least..,
            "×",
            gain(&figure, system, mode, over),
        )
    });
    Ok(Findings::new([figure], claims))
}
