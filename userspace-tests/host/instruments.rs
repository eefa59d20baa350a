//! Counters, the trace and media profiles, as the guest's shell shows them.

use serde_json::Value;

use crate::machine::{Machine, succeed, text};

fn mounted_with(options: &str) -> Machine {
    Machine::new().option("--mount-options", options)
}

fn spans(trace: &[u8]) -> Vec<Value> {
    let trace: Value = serde_json::from_slice(trace).unwrap();
    let events = trace["traceEvents"].as_array().unwrap().iter();
    events.filter(|event| event["ph"] == "X").cloned().collect()
}

fn counter(output: &str, name: &str) -> u64 {
    let mut lines = output.lines();
    let value = lines.find_map(|line| line.strip_prefix(name)?.strip_prefix(": "));
    value.expect(name).parse().unwrap()
}

#[test]
fn counters_show_what_the_commands_did() {
    let script = "mkdir d; echo hello > d/f; mv d/f d/g; mv d/g d/h; counters";
    let output = mounted_with("counters").shell(script);
    let count = |name| counter(&output, name);
    assert_eq!((count("rename"), count("write")), (2, 1), "{output}");
    assert_eq!(count("data bytes stored"), 4096);
    assert_eq!(count("checksum and parity bytes stored"), 512 + 2 * 32);
    assert!((5..=count("operations")).contains(&count("round trips")));
    assert!(count("bytes of DRAM") > 0);
    assert!(count("fences") >= 8 && count("journal bytes stored") > 0);
}

#[test]
fn an_open_takes_one_round_trip_however_long_its_path() {
    let machine = mounted_with("counters");
    machine.shell("mkdir a a/b a/b/c; echo x > f; echo x > a/b/c/f");
    let [near, far] = ["f", "a/b/c/f"].map(|path| machine.shell(&format!("cat {path}; counters")));
    assert_eq!(counter(&far, "open"), 1, "{far}");
    assert_eq!(counter(&far, "round trips"), counter(&near, "round trips"));
}

#[test]
fn exec_ends_with_the_counters() {
    let machine = mounted_with("counters");
    let output = machine
        .command(&["exec", "busybox", "mkdir", "a", "b"])
        .output()
        .unwrap();
    let errors = text(output.stderr);
    assert!(
        output.status.success() && output.stdout.is_empty(),
        "{errors}"
    );
    assert!(errors.contains("\ncreate: 2\n"), "{errors}");
}

#[test]
fn exec_ends_with_the_trace() {
    let machine = mounted_with("trace");
    let mut run = machine.exec(&[], &["busybox", "sh", "-c", "mkdir a b; echo -n mine >&2"]);
    let errors = text(run.output().unwrap().stderr);
    let start = errors.find("\n{\"displayTimeUnit\"").expect(&errors);
    let spans = spans(&errors.as_bytes()[start..]);
    let creates = spans.iter().filter(|span| span["name"] == "create");
    assert_eq!(creates.count(), 2);
}

#[test]
fn each_command_names_the_option_that_it_needs() {
    let errors = text(Machine::new().try_shell("counters; trace").stderr);
    for option in ["--mount-options counters", "--mount-options trace"] {
        assert!(errors.contains(option), "{errors}");
    }
}

#[test]
fn a_long_trace_is_json_with_every_request() {
    let names = String::from_iter((0..1200).map(|number| format!(" d{number}")));
    let trace = mounted_with("trace").shell(&format!("mkdir{names}; trace"));
    assert!(trace.len() > 64 << 10, "it should take several requests");
    let spans = spans(trace.as_bytes());
    let creates = spans.iter().filter(|span| span["name"] == "create");
    assert_eq!(creates.count(), 1200);
    for span in spans {
        assert!(span["ts"].is_f64() && span["dur"].is_f64() && span["tid"].is_u64());
    }
}

/// The clock counts instructions, so the host's load plays no part.
#[test]
fn a_profile_slows_the_services_writes() {
    let microseconds = |options| {
        let machine = mounted_with(options).without("--cpus");
        let mut command = machine.command(&["--icount", "-c", "echo hello > f; trace"]);
        let spans = spans(&succeed(&mut command));
        let write = spans.iter().find(|span| span["name"] == "write");
        write.unwrap()["dur"].as_f64().unwrap()
    };
    // A page takes 3,906 µs at this rate, and its redundancy and log entry a quarter more.
    let added = microseconds("trace,write-bandwidth=1M") - microseconds("trace");
    assert!((3906.0..6000.0).contains(&added), "{added}");
}
