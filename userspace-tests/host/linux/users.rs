//! What the Linux server does about users other than 0.

use super::quietly;
use crate::machine::Machine;

#[test]
fn the_server_checks_the_permissions_of_fifos_and_sockets() {
    let machine = Machine::new();
    let program = machine.compile("users.c", &[]);
    let printed = quietly(&mut machine.exec(&[], &[&program, "permissions"]));
    assert_eq!(printed, "fifos\nsockets\n".repeat(2));
}

#[test]
fn one_user_cannot_take_all_that_the_server_has() {
    for memory in ["64M", "1G"] {
        let machine = Machine::new().option("--memory", memory);
        let program = machine.compile("users.c", &[]);
        let printed = quietly(&mut machine.exec(&[], &[&program, "appetite"]));
        assert_eq!(
            printed,
            "pipes\nfull_pipes\nmembers\nsegments\nlarge_segments\nprocesses\n"
        );
    }
}
