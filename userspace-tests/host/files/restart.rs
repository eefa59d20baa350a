//! The service is killed, crashes, or is sent nonsense.

use super::{assert_clean, sabotaged};
use crate::machine::Machine;

const LOAD: &str = "files::restart::load";

#[test]
fn no_client_notices_200_seeded_kills() {
    let moments = "before-commit,after-commit,decided,reply,store,snapshot,fault,lock,recovery";
    let machine = sabotaged();
    let report = machine.step(LOAD, &["seeded", "1", "200", moments]);
    assert!(report.starts_with("200 restarts"), "{report}");
    assert_clean(&machine);
}

#[test]
fn no_client_notices_kills_at_any_instruction() {
    for cpus in [1, 4] {
        let machine = Machine::new().cpus(cpus);
        let report = machine.step(LOAD, &["timed", "1", "40"]);
        assert!(report.starts_with("40 restarts"), "{report}");
        assert_clean(&machine);
    }
}

#[test]
fn a_request_that_crashes_the_service_twice_fails_alone() {
    let machine = sabotaged();
    machine.crashing_step("files::restart::crash_on_a_request");
    assert_clean(&machine);
}

#[test]
fn half_a_million_malformed_requests_harm_nobody() {
    let machine = Machine::new().size("256M");
    let report = machine.step("files::malformed::beside_a_good_client", &["1", "500000"]);
    let accepted: u32 = report.trim().parse().unwrap();
    assert!(
        (25_000..250_000).contains(&accepted),
        "{accepted} were accepted"
    );
    assert_clean(&machine);
}
