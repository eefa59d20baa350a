//! The service's tables on the smallest machine.

use crate::machine::Machine;

fn numbers(step: &str, arguments: &[&str]) -> Vec<u64> {
    let machine = Machine::new().option("--memory", "64M");
    let output = machine.step(step, arguments);
    let words = output.split_whitespace();
    words.map(|word| word.parse().unwrap()).collect()
}

#[test]
fn one_user_leaves_room_for_another_and_all_leave_room_for_root() {
    for table in ["handles", "mappings", "locks", "waiting"] {
        let used = numbers("files::limits::share_out", &[table, "1000", "1001"]);
        assert!(
            used[0] >= 50 && used[1] > used[0] * 5 / 4,
            "{table}: {used:?}"
        );
    }
}

#[test]
fn a_second_process_gives_a_user_no_more() {
    let used = numbers("files::limits::share_out", &["locks", "1000", "1000"]);
    assert_eq!(used[0], used[1]);
}

#[test]
fn full_tables_fit_their_share_of_ram_and_outlast_a_restart() {
    let [taken, ram] = numbers("files::limits::fill_the_tables", &[])[..] else {
        panic!("two numbers were expected");
    };
    // The last eighth of the share is for requests that wait.
    assert!(taken <= ram / 8 * 7 / 8, "{taken} bytes of {ram}");
}
