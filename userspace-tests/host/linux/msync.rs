//! `msync` by the service, and in user space.

use crate::machine::{Machine, Run, text};

#[test]
fn msync_in_user_space_leaves_pages_writable_and_loses_no_store() {
    for (choice, faults) in [("service", "50 of 50"), ("clwb", "0 of 50")] {
        let machine = Machine::new();
        let program = machine.compile("msync.c", &[]);
        let variable = format!("NOVA_MSYNC={choice}");
        let mut run = Run::start(machine.exec(&[], &["--env", &variable, &program]));
        assert_eq!(run.read_line(), faults);
        run.kill();
        let letters = String::from_iter(('a'..='z').cycle().take(51));
        assert_eq!(machine.sh(&[], "tr -d '\\0' < file"), letters);
        machine.assert_clean();
    }
}

#[test]
fn an_unknown_way_to_msync_is_refused() {
    let machine = Machine::new();
    let mut command = machine.exec(&[], &["--env", "NOVA_MSYNC=fast", "true"]);
    let output = command.output().unwrap();
    assert_eq!(output.status.code(), Some(126));
    assert!(text(output.stderr).ends_with("true: NOVA_MSYNC must be service or clwb\n"));
}
