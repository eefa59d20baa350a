//! Debian's LMDB, with snapshots taken under a writer that never pauses.

use crate::machine::Machine;

/// As in `lmdb_writer.c`.
const KEYS: usize = 100;
const SNAPSHOTS: usize = 4;

/// `mode` is `map` for stores through a writable mapping, or `write` for system calls.
fn snapshots_hold_whole_transactions(mode: &str) {
    let machine = Machine::new();
    let writer = machine.compile("lmdb_writer.c", &["-llmdb"]);
    let script = format!(
        "mkdir db; '{writer}' {mode} > taken
         while read name first last; do
           echo snapshot $first $last; cp -r .snapshots/$name/db $name; mdb_dump -p $name
         done < taken"
    );
    let dumps = machine.sh(&[&writer, "mdb_dump"], &script);

    let mut previous = 0;
    assert_eq!(dumps.matches("snapshot ").count(), SNAPSHOTS);
    for dump in dumps.split("snapshot ").skip(1) {
        let bounds = dump.split_whitespace().take(2);
        let bounds = Vec::from_iter(bounds.map(|bound| bound.parse::<u32>().unwrap()));
        let records = dump.split_once("HEADER=END\n").unwrap().1;
        let transaction: u32 = records.lines().nth(1).unwrap()[1..9].parse().unwrap();
        // The writer may have committed one more than it has counted.
        assert!(previous < transaction && (bounds[0]..=bounds[1] + 1).contains(&transaction));
        let value = format!("{transaction:08}").repeat(50);
        let whole = String::from_iter((0..KEYS).map(|key| format!(" {key:03}\n {value}\n")));
        assert_eq!(records, whole + "DATA=END\n");
        previous = transaction;
    }
    machine.assert_clean();
}

#[test]
fn a_snapshot_under_a_writer_that_stores_through_its_map_is_consistent() {
    snapshots_hold_whole_transactions("map");
}

#[test]
fn a_snapshot_under_a_writer_that_calls_write_is_consistent() {
    snapshots_hold_whole_transactions("write");
}
