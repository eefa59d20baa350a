//! What protection costs, in the six modes of the thesis's chapter 4: single operations, fio's
//! bandwidth, and two databases. `filebench` has the other applications.

use anyhow::Result;
use nova::Protection;

use super::{FULL, NONE, timed};
use crate::Mode;
use crate::catalog::Experiment;
use crate::lab::Lab;
use crate::results::{Claim, Figure, Findings};
use crate::script::Script;

pub const LATENCY: Experiment = Experiment::new(
    "protection-latency",
    "Single operations in six protection modes, in the guest",
    latency,
);
pub const BANDWIDTH: Experiment = Experiment::new(
    "protection-bandwidth",
    "fio in six protection modes, in the guest",
    bandwidth,
);
pub const DATABASES: Experiment = Experiment::new(
    "protection-databases",
    "SQLite and RocksDB in six protection modes, in the guest",
    databases,
);

const METADATA: &str = "NOVA metadata";
const EVERYTHING: &str = "NOVA full, write-protect";
const RELAXED: &str = "NOVA none, relaxed";
const KEYS: &str = "Under TCG each change of a protection key empties the TLB, so write-protect costs far more than on hardware.";

/// The thesis's Baseline, MP, MP+WP, MP+DP, MP+DP+WP and Relaxed.
pub fn six_modes() -> [Mode; 6] {
    use Protection::{Full, Metadata, None};
    let modes = [
        (None, ""),
        (Metadata, ""),
        (Metadata, "write-protect"),
        (Full, ""),
        (Full, "write-protect"),
        (None, "relaxed"),
    ];
    modes.map(|(protection, options)| Mode::new(protection, options))
}

fn latency(lab: &Lab) -> Result<Findings> {
    const OPERATIONS: [&str; 5] = [
        "create",
        "append-4k-durable",
        "overwrite-4k-durable",
        "overwrite-512-durable",
        "read-4k",
    ];
    let (files, rounds) = lab.scale(("200", "3"), ("20", "1"));
    let mut figure = Figure::new(
        "protection-latency",
        "Time for one operation in each protection mode",
        "operation",
        "µs",
    )
    .method(format!(
        "A native program on {}; {files} files; rounds: {rounds}. {KEYS}",
        lab.machine.processors()
    ));
    let mut samples = lab.native(&lab.machine, &six_modes(), &["micro", files, rounds])?;
    samples.retain(|sample| OPERATIONS.contains(&&*sample.name));
    figure.add_all(&samples, 1e3);

    let claims = [
        ("create", METADATA, 1.47),
        ("append-4k-durable", METADATA, 1.36),
        ("append-4k-durable", FULL, 2.0),
        ("overwrite-512-durable", EVERYTHING, 2.2),
        ("overwrite-512-durable", RELAXED, 0.26),
        ("read-4k", FULL, 1.7),
    ];
    let claims = claims.map(|(operation, mode, most)| {
        let what = format!("{operation}: time of {mode} over none");
        Claim::thesis(
            "figure 4.9",
            what,
            ..=most,
            "×",
            figure.ratio(operation, mode, NONE),
        )
    });
    Ok(Findings::new([figure], claims))
}

fn bandwidth(lab: &Lab) -> Result<Findings> {
    let ((size, samples, milliseconds), threads) = (
        lab.scale(("16m", 3, 300), ("256k", 1, 50)),
        lab.machine.cpus,
    );
    let job = |name, settings| {
        format!("--name={name} --stonewall --time_based --runtime={milliseconds}ms {settings} ")
            .repeat(samples)
    };
    let (writes, reads) = (
        job("write", "--rw=randwrite --fdatasync=1"),
        job("read", "--rw=randread"),
    );
    // In a terse line, fields 3, 7 and 48 are the job's name and its KiB/s of reads and of writes.
    let script = format!(
        "fio --minimal --thread --clocksource=clock_gettime --invalidate=0 --fallocate=none --group_reporting \
             --numjobs={threads} --filename_format='data.$jobnum' --size={size} --bs=4k \
             --name=verify --rw=write --verify=crc32c --verify_state_save=0 --end_fsync=1 {writes} {reads} |
         awk -F';' '$3 == \"read\" || $3 == \"write\" {{ print \"random\", $3, $7 + $48 }}'"
    );
    let mut figure = Figure::new("protection-bandwidth", "fio's bandwidth in each protection mode", "load", "MiB a second").method(format!(
        "{}, with a thread and a file of {size} for each; 4 KiB at a time, and each write made \
         durable; {samples} samples of {milliseconds} ms, after a pass that verifies the data. {KEYS}",
        lab.machine.processors()
    ));
    figure.add_all(
        &lab.linux(
            &lab.machine,
            &six_modes(),
            &Script::new(script).with("fio", "fio"),
        )?,
        1024.0,
    );

    let claims = [
        ("random write", METADATA, 24.0),
        ("random write", FULL, 37.0),
        ("random write", EVERYTHING, 66.0),
        ("random read", FULL, 14.0),
    ];
    let claims = claims.map(|(load, mode, most)| {
        Claim::thesis(
            "figure 4.11",
            format!("{load}: bandwidth lost by {mode}"),
            ..=most,
            "%",
            loss(&figure, load, mode),
        )
    });
    Ok(Findings::new([figure], claims))
}

fn databases(lab: &Lab) -> Result<Findings> {
    let (rows, keys, samples) = lab.scale((50, 2000, 3), (5, 100, 1));
    let overwrites = "overwrite,".repeat(samples);
    let script = format!(
        "seq {rows} | sed 's/.*/insert into t values (&, randomblob(100));/' > inserts
         sqlite3 db 'create table t(n, bytes)'
         for _ in $(seq {samples}); do timed 'SQLite insert' {rows} sqlite3 -bail db '.read inserts'; done
         [ \"$(sqlite3 db 'select count(*) from t' 'pragma integrity_check' | xargs)\" = '{all_rows} ok' ]

         db_bench --db=rocks --num={keys} --benchmarks=fillseq,{overwrites}readrandom > output 2>&1 &&
             grep -q '({keys} of {keys} found)' output || {{ cat output >&2; exit 1; }}
         sed -n 's/.*overwrite *:.* \\([0-9]*\\) ops.sec.*/RocksDB overwrite \\1/p' output | grep .",
        all_rows = rows * samples
    );
    let script = timed(Script::new(script))
        .with("sqlite3", "sqlite3")
        .with("db_bench", "rocksdb-tools");
    let mut figure = Figure::new(
        "protection-databases",
        "Two databases in each protection mode",
        "workload",
        "operations a second",
    )
    .method(format!(
        "{}; {samples} samples. SQLite makes {rows} inserts, each a transaction, timed from start \
         to exit. RocksDB's db_bench overwrites {keys} keys, with no fsync. {KEYS}",
        lab.machine.processors()
    ));
    figure.add_all(&lab.linux(&lab.machine, &six_modes(), &script)?, 1.0);
    let claims = application_claims(&figure);
    Ok(Findings::new([figure], claims))
}

/// The thesis's bounds on what protection costs any application, against the worst in `figure`.
pub fn application_claims(figure: &Figure) -> [Claim; 2] {
    [(METADATA, 9.0), (EVERYTHING, 38.0)].map(|(mode, most)| {
        let groups = figure.groups();
        let worst = groups
            .iter()
            .filter_map(|group| loss(figure, group, mode))
            .reduce(f64::max);
        Claim::thesis(
            "figure 4.12",
            format!("most speed lost by {mode}, in {}", groups.join(", ")),
            ..=most,
            "%",
            worst,
        )
    })
}

/// The percentage of `none`'s throughput that a mode loses.
fn loss(figure: &Figure, group: &str, mode: &str) -> Option<f64> {
    Some(100.0 * (1.0 - figure.ratio(group, mode, NONE)?))
}
