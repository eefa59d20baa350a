//! The tests of the file service that need a machine of their own, or more than one boot.

mod full;
mod limits;
mod media_errors;
mod reboot;
mod restart;
mod snapshots;

use std::path::PathBuf;
use std::sync::LazyLock;

use crate::machine::Machine;
use crate::programs;

/// A machine whose service takes orders to misbehave.
fn sabotaged() -> Machine {
    static SERVICE: LazyLock<PathBuf> =
        LazyLock::new(|| programs::guest("nova-service", "sabotage"));
    Machine::new().replace("service", &SERVICE)
}

#[track_caller]
fn assert_clean(machine: &Machine) {
    let image = nova::Image::open_read_only(machine.image()).unwrap();
    let report = nova::check::check(&image).unwrap();
    assert!(report.is_clean(), "{:#?}", report.problems);
}
