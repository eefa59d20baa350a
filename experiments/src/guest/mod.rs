//! The experiments that run in a virtual machine.

pub mod breakdown;
pub mod example;
pub mod filebench;
pub mod fxmark;
pub mod mapped_stores;
pub mod media;
pub mod micro;
pub mod postmark;
pub mod protection;
pub mod redis;
pub mod restart;
pub mod rocksdb;
pub mod snapshot_mapped;
pub mod sqlite;

use crate::results::Figure;
use crate::script::Script;

/// The series of the default modes.
const NONE: &str = "NOVA none";
const FULL: &str = "NOVA full";

/// How many times faster `none` is than the fastest of `peers`, in a figure of costs. Without one
/// of them, the fastest is not known.
fn cost_advantage(figure: &Figure, group: &str, peers: &[&str]) -> Option<f64> {
    least(peers.iter().map(|peer| figure.ratio(group, peer, NONE)))
}

/// The same, in a figure of rates.
fn rate_advantage(figure: &Figure, group: &str, peers: &[&str]) -> Option<f64> {
    least(peers.iter().map(|peer| figure.ratio(group, NONE, peer)))
}

fn least(ratios: impl Iterator<Item = Option<f64>>) -> Option<f64> {
    ratios.reduce(|one, other| Some(one?.min(other?)))?
}

/// One group's median over another's, on one system.
fn gain(figure: &Figure, system: &str, group: &str, over: &str) -> Option<f64> {
    Some(figure.median(group, system)? / figure.median(over, system)?)
}

/// Gives a script the command `timed NAME COUNT COMMAND...`, which prints a command's rate.
fn timed(script: Script) -> Script {
    script.compile(
        "timed.c",
        include_str!("../../programs/timed.c"),
        &["-static"],
    )
}
