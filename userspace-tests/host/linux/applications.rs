//! Debian's Tokyo Cabinet, Postmark and Redis.

use std::os::unix::fs::symlink;

use super::on_host;
use crate::machine::{Machine, Run};

#[test]
fn tchtest_passes_and_leaves_the_records_that_it_does_on_linux() {
    // The second half of the file lies beyond what is mapped, so both ways to write are used.
    let script = "tchtest write -xm 131072 casket 5000 > log; tchtest read casket >> log
        tchtest wicked other 1000 >> log; grep -x ok log";
    let list = "tchmgr list -pv casket | sort | tee list | sha256sum; wc -l < list";
    let (machine, with) = (Machine::new(), ["tchtest", "tchmgr"]);
    let seen = machine.sh(&with, script) + &machine.sh(&with, list);
    assert!(
        seen.starts_with("ok\nok\nok\n") && seen.ends_with("\n5000\n"),
        "{seen}"
    );
    assert_eq!(seen, on_host(&format!("{script}; {list}")));
    machine.assert_clean();
}

#[test]
fn postmark_does_the_work_that_it_does_on_linux() {
    // Without the rates in brackets and the times, its report depends only on its seed.
    let script = "mkdir mail; cd mail
        printf 'set %s\\n' 'number 200' 'transactions 1000' 'subdirectories 5' > ../job
        printf 'run\\nquit\\n' >> ../job
        postmark ../job | sed 's/ (.*//; /seconds/d'; ls";
    let machine = Machine::new();
    let seen = machine.sh(&["postmark"], script);
    assert!(
        seen.contains("Creation alone: 200 files") && !seen.contains("Error"),
        "{seen}"
    );
    assert_eq!(seen, on_host(script));
    machine.assert_clean();
}

#[test]
fn redis_keeps_what_it_acknowledged_through_a_rewrite_of_its_log_and_a_crash() {
    let machine = Machine::new().size("128M");
    // Debian's redis-server package is this link, and a daemon that nobody has asked for.
    let server = machine.directory().join("redis-server");
    symlink("/usr/bin/redis-check-rdb", &server).unwrap();
    let with = [server.to_str().unwrap(), "redis-cli", "redis-benchmark"];
    let start = format!(
        "'{}' --port 0 --unixsocket socket --appendonly yes --appendfsync always --save '' > log &
         ask() {{ redis-cli -s socket \"$@\"; }}
         until ask ping 2>&1 | grep -q PONG; do kill -0 $! || {{ cat log; exit 1; }}; sleep 0.1; done",
        server.display()
    );

    let load = format!(
        "{start}
         seq 200 | sed 's/^/rpush list /' | ask | tail -1
         redis-benchmark -s socket -c 8 -n 500 incr counter > /dev/null
         ask bgrewriteaof > /dev/null
         while ask info persistence | grep -q aof_rewrite_in_progress:1; do sleep 0.1; done
         ask set last word; wait"
    );
    let mut run = Run::start(machine.sh_command(&with, &load));
    assert_eq!([run.read_line(), run.read_line()], ["200", "OK"]);
    run.kill();

    let read = format!(
        "{start}
         ask lrange list 0 -1; ask get counter; ask get last; ask shutdown; wait $!
         ls appendonlydir/*base*"
    );
    let list = String::from_iter((1..=200).map(|n| format!("{n}\n")));
    let rest = "500\nword\nappendonlydir/appendonly.aof.2.base.rdb\n";
    assert_eq!(machine.sh(&with, &read), list + rest);
    machine.assert_clean();
}
