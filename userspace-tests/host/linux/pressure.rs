//! The file service within its budget of DRAM, on the smallest machine.

use super::quietly;
use crate::machine::Machine;

fn survives(load: &str) {
    let machine = Machine::new().size("512M").option("--memory", "64M");
    let program = machine.compile("pressure.c", &[]);
    let finished = quietly(&mut machine.exec(&[], &[&program, load]));
    assert_eq!(finished.trim_end(), load);
    machine.assert_clean();
}

#[test]
fn looking_into_700_snapshots_of_a_large_directory() {
    survives("views");
}

#[test]
fn one_users_attributes_on_open_files() {
    survives("attributes");
}

#[test]
fn filling_and_emptying_one_directory() {
    survives("names");
}

#[test]
fn taking_and_deleting_80_000_snapshots() {
    survives("snapshots");
}

#[test]
fn a_process_gets_the_memory_that_the_cache_had() {
    survives("cache");
}
