//! Debian's `sqlite3`: each journal mode, two processes, and crashes of machine and service.

use super::on_host;
use crate::machine::{Machine, Run};
use crate::programs;

const MODES: [&str; 4] = ["delete", "truncate", "persist", "wal"];

/// Row `n` is the same wherever it is made. `total` tells whether a transaction was torn.
const SCHEMA: &str = "create table if not exists rows(n integer primary key, body);
    create table if not exists total as select 0 as sum;";
const CHECK: &str = "pragma integrity_check;
    select count(*) = ifnull(max(n), 0) and total(n) = (select sum from total)
       and total(body != sha3(n, 512) || zeroblob(900)) = 0 from rows;
    select count(*) from rows;";
/// Adds the next row, and prints its number once it is committed.
const APPEND: &str = "begin immediate; \
    insert into rows select n, sha3(n, 512) || zeroblob(900) \
      from (select count(*) + 1 as n from rows); \
    update total set sum = sum + last_insert_rowid(); commit; select last_insert_rowid();";

/// A command that appends `count` rows.
fn appender(mode: &str, count: u32) -> String {
    format!(
        "yes '{APPEND}' | head -{count} | sqlite3 -bail -cmd '.timeout 250000' \
         -cmd 'pragma journal_mode = {mode}' {mode}.db"
    )
}

#[test]
fn every_journal_mode_gives_the_answers_that_linux_does() {
    let script = String::from_iter(MODES.map(|mode| {
        format!(
            "sqlite3 -bail {mode}.db 'pragma journal_mode = {mode}; pragma cache_size = 8;
               create table t(n integer primary key, body); create index bodies on t(body);
               insert into t select value, hex(sha3(value)) from generate_series(1, 1500);
               begin; delete from t where n % 2; rollback;
               update t set body = lower(body) where n % 3; delete from t where n % 7 = 0; vacuum'
             sqlite3 {mode}.db 'pragma integrity_check; select count(*) from t' .sha3sum
             ls {mode}.*\n"
        )
    }));
    let machine = Machine::new();
    let seen = machine.sh(&["sqlite3"], &script);
    assert_eq!(seen, on_host(&script));
    assert!(
        MODES
            .iter()
            .all(|mode| seen.contains(&format!("{mode}\nok\n1286\n"))),
        "{seen}"
    );
    machine.assert_clean();
}

#[test]
fn two_processes_exclude_each_other_and_lose_nothing() {
    let machine = Machine::new();
    let script = String::from_iter(MODES.map(|mode| {
        let append = appender(mode, 40);
        format!(
            "sqlite3 {mode}.db 'pragma journal_mode = {mode}; {SCHEMA}' 'begin immediate' \
               '.system sqlite3 {mode}.db \"delete from total\"' commit 2>&1 | grep -o locked
             {append} > one & {append} > two; wait $!
             sort -un one two | grep -c '[0-9]'; sqlite3 {mode}.db '{CHECK}'\n"
        )
    }));
    let seen = machine.sh(&["sqlite3", "/bin/sh"], &script);
    assert_eq!(seen, "locked\n80\nok\n1\n80\n".repeat(MODES.len()));
    machine.assert_clean();
}

/// Starts `sqlite3` on what a crash has left. Returns it, and the rows, which are all whole.
fn recover(machine: &Machine, mode: &str) -> (Run, u32) {
    let mut run = Run::start(machine.exec(&[], &["sqlite3", "-bail", "crash.db"]));
    run.write_line(&format!("pragma journal_mode = {mode}; {SCHEMA} {CHECK}"));
    assert_eq!([(); 3].map(|()| run.read_line()), [mode, "ok", "1"]);
    let rows = run.read_line().parse().unwrap();
    (run, rows)
}

#[test]
fn every_committed_row_outlives_a_kill_of_qemu_in_mid_transaction() {
    let machine = Machine::new();
    let mut committed = 0..=0;
    for (round, mode) in (0..).zip(MODES) {
        // First at no chosen point, while transactions follow each other.
        let (mut run, rows) = recover(&machine, mode);
        assert!(committed.contains(&rows), "{rows} of {committed:?}");
        run.write_line(&[APPEND; 200].join("\n"));
        let seen = Vec::from_iter((0..30 + round).map(|_| run.read_line())).join("\n");
        let printed = format!("{seen}\n{}", run.kill());
        let acknowledged = rows + printed.lines().count() as u32;

        // Then inside one that has outgrown its cache, so that its changes are in the files.
        let (mut run, rows) = recover(&machine, mode);
        assert!(
            (acknowledged..=acknowledged + 1).contains(&rows),
            "{rows} of {acknowledged}"
        );
        run.write_line(
            "pragma cache_size = 2; begin; update rows set body = randomblob(3000);
             delete from rows where n % 2; select 'inside';",
        );
        assert_eq!(run.read_line(), "inside");
        run.kill();
        committed = rows..=rows;
    }
    let (mut run, rows) = recover(&machine, "wal");
    assert!(committed.contains(&rows) && run.finish().status.success());
    machine.assert_clean();
}

#[test]
fn two_writers_run_through_kills_of_the_file_service() {
    let machine = Machine::new().replace("service", &programs::guest("nova-service", "sabotage"));
    let create = |mode| format!("sqlite3 {mode}.db 'pragma journal_mode = {mode}; {SCHEMA}'\n");
    let write = |mode| format!("{0} > one & {0} > two; wait $!\n", appender(mode, 40));
    let check = |mode| format!("sqlite3 {mode}.db '{CHECK}'\n");
    let script = format!(
        "order() {{ cat \"sabotage $*\" 2>&1 | sed 's/.*: //'; }}
         {} order kill 7 40 before-commit,after-commit,decided,reply,store,recovery; order done
         {} order done; {}",
        create("delete") + &create("wal"),
        write("wal") + &write("delete"),
        check("delete") + &check("wal"),
    );
    let (obeyed, pending) = ("No such file or directory", "Device or resource busy");
    assert_eq!(
        machine.sh(&["sqlite3"], &script),
        format!("delete\nwal\n{obeyed}\n{pending}\n{obeyed}\nok\n1\n80\nok\n1\n80\n")
    );
    machine.assert_clean();
}
