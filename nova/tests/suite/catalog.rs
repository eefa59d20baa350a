//! The workloads that the explorer is given: every operation, and the rarer paths that only a
//! long setup reaches.

use crate::support::{each, fill_up};

/// A small tree on which each of [`OPERATIONS`] succeeds. A snapshot holds an older `a`.
pub const TREE: &str = "create a; append a 10; snapshot s; write a 0 6000; setxattr a user.x 9;
    mkdir d; lane 1; create d/b; append d/b 100; link d/b l; mkdir e; lane 0";

/// Every operation that changes the media, in each form that takes a path of its own.
pub const OPERATIONS: &[&str] = &[
    "create n",
    "mkdir d/n",
    "symlink d/b n",
    "mknod n 259",
    "link a n",
    "unlink a",
    "unlink l",
    "rmdir e",
    "rename a n",
    "rename a d/b",
    "rename d e",
    "rename-new e d/n",
    "exchange a d",
    "empty a",
    "open #1 a; ?unlink a",
    "tmpfile #1 d; ?append #1 9",
    "read a",
    "write a 4000 200",
    "write a 10 30",
    "write a 0 4096",
    "write a 20000 9",
    "append a 24",
    "append a 4096",
    "truncate a 1",
    "truncate a 9000",
    "allocate a 4096 9000",
    "allocate-keep a 0 16384",
    "punch a 100 8092",
    "zero a 4000 5000",
    "zero-keep a 0 12288",
    "chmod a 4711",
    "chown d 7 8",
    "touch a 1500000000",
    "setxattr a user.x 1000",
    "removexattr a user.x",
    "store a 0 70",
    "persist a 5000 8",
    "snapshot t",
    "forget s; ?reclaim",
    "rollback s",
    "remount",
];

/// Operations that do something only after one of [`OPERATIONS`].
pub const SEQUELS: &[&str] = &[
    "close #1",
    "link #1 n",
    "append #1 5",
    "msync a",
    "unmap",
    "scrub",
];

/// A setup, and a workload to crash in.
pub struct Scenario {
    pub setup: String,
    pub workload: String,
}

fn scenario(setup: impl Into<String>, workload: impl Into<String>) -> Scenario {
    Scenario {
        setup: setup.into(),
        workload: workload.into(),
    }
}

pub fn single_operations() -> impl Iterator<Item = Scenario> {
    OPERATIONS
        .iter()
        .map(|&operation| scenario(TREE, operation))
}

/// A log page holds 63 short entries, and an inode table starts with 32 slots.
pub fn growth() -> Vec<Scenario> {
    let files = |count| each(0..count, |n| format!("create f{n}"));
    let long = "n".repeat(255);
    vec![
        scenario("", "create a; append a 11"),
        scenario(files(29), "create x; mkdir y; symlink x z; tmpfile #1 /"),
        scenario(files(61), "create x; rename x y; link y z; unlink y"),
        scenario(files(59), format!("create {long}; rename {long} x")),
        scenario(
            "create a",
            format!("setxattr a user.big 9000; symlink {} s", "t".repeat(4095)),
        ),
        scenario("lane 1", "create a; lane 0; link a b; remount"),
    ]
}

pub fn mappings() -> Vec<Scenario> {
    let file = "create a; append a 5000; allocate a 8192 4096; truncate a 20000";
    let mapped = format!("{file}; store a 0 100; store a 4990 10");
    vec![
        scenario(
            file,
            "persist a 9000 10; persist a 17000 10; write a 9005 10; unmap",
        ),
        scenario(
            file,
            "load a 9000; write a 9000 10; load a 0; write a 0 10; truncate a 5",
        ),
        scenario(&mapped, "write a 50 5000; msync a; store a 0 9; remount"),
        scenario(
            &mapped,
            "snapshot s; persist a 0 9; snapshot t; forget s; unmap",
        ),
        scenario(
            &mapped,
            "truncate a 50; punch a 10 10; append a 100; unlink a; unmap",
        ),
        scenario(
            format!("{file}; snapshot s; store a 0 9; unlink a; crash"),
            "remount; forget s; reclaim",
        ),
    ]
}

pub fn snapshots() -> Vec<Scenario> {
    let history = "create a; append a 4096; snapshot s; create b; append b 10; write a 0 9;
        snapshot t; unlink a; mkdir d; snapshot u; unlink b";
    vec![
        scenario(
            history,
            "forget t; reclaim; forget s; reclaim; forget u; reclaim",
        ),
        scenario(history, "rollback s; append a 10; snapshot t; remount"),
        scenario(history, "rollback u; rollback t; forget s; remount"),
        scenario(
            "create a; append a 9; open #1 a; unlink a; snapshot s",
            "close #1; rollback s",
        ),
    ]
}

/// Writes that get no new block: under the journal, by a detour, and to pages of every kind.
pub fn writes_in_place() -> Vec<Scenario> {
    let file = "create a; append a 20000; write a 8192 4096; allocate-keep a 0 40960";
    let full = format!("{file}; {}", fill_up());
    [
        "write a 4096 4096; write a 3000 5000; append a 1000",
        "write a 0 16384; write a 100 30000",
        "persist a 8192 9; write a 100 19000; store a 19990 9; write a 30000 5000; unmap",
    ]
    .map(|workload| scenario(&full, workload))
    .into()
}

/// A setup, and a workload of which a step folds a log: see `crashes::folding`.
pub fn loans() -> (String, String) {
    let pieces = each(0..70, |n| format!("write a {} 1", n * 8192));
    let file = "create a; append a 10; snapshot s; allocate a 0 600000";
    let step = |n| match n % 4 {
        0 => format!("write a {} 9", (1 + n % 60) * 4096),
        1 => format!("persist a {} 9", (1 + n % 50) * 4096),
        2 => "load a 590000; write a 5000 14000".into(),
        _ => "write a 4096 1".into(),
    };
    (
        format!("{file}; {pieces} punch a 400000 9000; {}", fill_up()),
        each(0..1000, step) + "msync a",
    )
}

/// For fully protected images only.
pub fn repairs() -> Vec<Scenario> {
    let file = "create a; append a 8192";
    vec![
        scenario(format!("{file}; damage a 600"), "scrub"),
        scenario(format!("{file}; damage a 600"), "write a 610 9; scrub"),
        scenario(
            format!("{file}; poison a 600"),
            "machine-check a 600; unlink a",
        ),
        scenario(
            format!("{file}; snapshot s; load a 0; poison a 600"),
            "machine-check a 600",
        ),
    ]
}

/// Workloads of which a step cleans a log: see `crashes::both_cleaners`.
pub fn churn() -> Vec<(&'static str, String)> {
    let overwrites = "write a 0 4096;".repeat(200);
    let sparse = each(0..200, |n| {
        format!("write a {} 4096", if n % 20 == 0 { n * 4096 } else { 0 })
    });
    let names = each(0..100, |n| {
        format!(
            "create f{n}; {}",
            if n % 10 == 0 {
                String::new()
            } else {
                format!("unlink f{n}")
            }
        )
    });
    let pinned = each(0..62, |n| format!("write a {} 1", (n + 1) * 4096));
    vec![
        ("create a", overwrites.clone()),
        ("create a", sparse.clone()),
        (
            "create a",
            format!("{pinned} {}", "chmod a 600;".repeat(200)),
        ),
        ("", names.clone()),
        ("create a; append a 9000; snapshot s", sparse),
        ("create a; snapshot s; unlink a", names),
        ("", "snapshot s; forget s;".repeat(100)),
    ]
}
