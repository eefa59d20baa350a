//! What Linux processes share. The same binary must pass on Linux, which shows the test is right.

use std::process::Command;

use super::quietly;
use crate::machine::Machine;

#[test]
fn pipes_sockets_signals_and_segments_behave_as_on_linux() {
    let machine = Machine::new();
    let program = machine.compile("shared.c", &[]);
    let directory = tempfile::tempdir().unwrap();
    let on_linux = quietly(Command::new(&program).current_dir(&directory));
    assert!(on_linux.ends_with("segments\n"), "{on_linux}");
    assert_eq!(quietly(&mut machine.exec(&[], &[&program])), on_linux);
}

#[test]
fn the_server_refuses_past_its_limits_and_recovers() {
    let machine = Machine::new();
    let program = machine.compile("limits.c", &[]);
    let reached = "pipes: 2048, Too many open files in system\n\
                   segments: 1024, No space left on device\n";
    assert_eq!(quietly(&mut machine.exec(&[], &[&program])), reached);
}
