//! RocksDB with its write-ahead log written by `write`, and then mapped by our `FileSystem`.

use anyhow::Result;

use super::{NONE, gain, rate_advantage};
use crate::catalog::Experiment;
use crate::lab::Lab;
use crate::peers;
use crate::results::{Claim, Figure, Findings};
use crate::script::{Peers, Script};

pub const EXPERIMENT: Experiment =
    Experiment::new("rocksdb", "RocksDB's write-ahead log, in the guest", run);

fn run(lab: &Lab) -> Result<Findings> {
    let (samples, puts) = lab.scale((3, 150), (1, 20));
    let script = Script::new(format!("rocksdb_puts {samples} {puts}")).peers(Peers::Dax);
    let script = script.compile(
        "rocksdb_puts.cc",
        include_str!("../../programs/rocksdb_puts.cc"),
        &["-std=c++17", "-lrocksdb"],
    );
    let mut figure = Figure::new(
        "rocksdb",
        "RocksDB's puts with its log written and mapped",
        "write-ahead log",
        "puts a second",
    )
    .method(format!(
        "{}; {samples} samples of {puts} durable puts of 20-byte keys and 100-byte values. The \
         mapped log comes from a FileSystem of ours over the packaged library.",
        lab.machine.processors()
    ));
    figure.add_all(&lab.linux(&lab.machine, &lab.modes(), &script)?, 1.0);

    let claim = |what: String, least: f64, measured| {
        Claim::thesis("figure 5.4", what, least.., "×", measured)
    };
    let gains = [NONE].into_iter().chain(peers::DAX).map(|system| {
        let what = format!("RocksDB on {system}: a mapped log over a written one");
        claim(what, 2.2, gain(&figure, system, "mapped", "written"))
    });
    let mut claims = Vec::from_iter(gains);
    claims.push(claim(
        "RocksDB with a written log: speed over the best DAX peer".into(),
        1.0,
        rate_advantage(&figure, "written", &peers::DAX),
    ));
    Ok(Findings::new([figure], claims))
}
