//! Test suites and benchmarks that check their own results, against the real service.

use super::{in_project, quietly};
use crate::machine::{Machine, describe, succeed, text};

/// The path of a suite that `make test` has installed, and the settings with which it also runs
/// through FUSE.
fn suite(name: &str) -> [String; 2] {
    let paths = [
        format!("target/suites/bin/{name}"),
        format!("nova/cli/tests/novafs/{name}.toml"),
    ];
    paths.map(|path| in_project(&path).display().to_string())
}

/// Its standard output, then its standard error.
#[track_caller]
fn report(machine: &Machine, with: &[&str], script: &str) -> String {
    let output = machine.sh_command(with, script).output().unwrap();
    assert!(output.status.success(), "{}", describe(&output));
    machine.assert_clean();
    text([output.stdout, output.stderr].concat())
}

#[test]
fn pjdfstest_has_no_failure() {
    let (machine, [program, settings]) = (Machine::new().size("256M"), suite("pjdfstest"));
    let script = format!("'{program}' -c '{settings}' -p /scheme/nova -s /tmp");
    let report = report(&machine, &[&program, "which", "sleep", &settings], &script);
    assert!(
        report.contains("0 failed, 15 skipped, 383 passed"),
        "{report}"
    );
}

#[test]
fn fsx_does_100_000_operations() {
    let (machine, [program, settings]) = (Machine::new().option("--timeout", "1500"), suite("fsx"));
    let script = format!("'{program}' -f '{settings}' -S 1 -N 100000 file");
    let report = report(&machine, &[&program, &settings], &script);
    assert!(report.contains("All operations completed A-OK"), "{report}");
}

#[test]
fn fsbench_reports_every_operation_and_leaves_what_it_wrote() {
    let machine = Machine::new().size("256M");
    let program = machine.compile("../../experiments/programs/fsbench.c", &["-static"]);
    let results = quietly(&mut machine.exec(&[], &[&program, ".", "100"]));
    assert_eq!(results.lines().count(), 11, "{results}");
    // It stores a 1 at the start of each page of Zs, through a mapping.
    let check = "stat -c '%n %s' *; tail -c 8192 big | tr -d Z | od -An -tx1";
    assert_eq!(machine.sh(&[], check), "big 8388608\nwal 409600\n 01 01\n");
    machine.assert_clean();
}

#[test]
fn fio_verifies_what_its_psync_and_mmap_engines_wrote() {
    let machine = Machine::new().size("128M");
    let fio = |more: &[&str]| {
        let mut command = machine.exec(
            &[],
            &[
                "fio",
                "--minimal",
                "--rw=randwrite",
                "--size=4m",
                "--verify=crc32c",
            ],
        );
        command.args(more).args([
            "--name=psync",
            "--ioengine=psync",
            "--bsrange=512-64k",
            "--numjobs=2",
        ]);
        command.args(["--name=mmap", "--ioengine=mmap", "--numjobs=2", "--thread"]);
        command
    };
    // The second boot only reads.
    for more in [&[][..], &["--verify_only"]] {
        let report = text(succeed(&mut fio(more)));
        // The error, then the KiB that were read.
        let outcomes = Vec::from_iter(
            report
                .lines()
                .map(|job| Vec::from_iter(job.split(';').skip(4).take(2))),
        );
        assert_eq!(outcomes, [["0", "4096"]; 4], "{report}");
    }
    machine.assert_clean();
    machine.sh(
        &[],
        "echo damage | dd of=mmap.0.0 bs=1 seek=100000 conv=notrunc 2>/dev/null",
    );
    let damaged = fio(&["--verify_only"]).output().unwrap();
    assert!(
        text(&damaged.stderr).contains("verify failed"),
        "{}",
        describe(&damaged)
    );
}

#[test]
fn db_bench_finds_every_key_after_compaction_and_a_reboot() {
    let machine = Machine::new().size("256M");
    let db_bench = "db_bench --db=db --num=20000 --write_buffer_size=262144";
    let read = "(20000 of 20000 found)";
    let first = report(
        &machine,
        &["db_bench"],
        &format!("{db_bench} --benchmarks=fillseq,overwrite,compact,readrandom"),
    );
    assert!(first.contains(read), "{first}");
    let again =
        format!("{db_bench} --use_existing_db --threads=2 --mmap_read --benchmarks=readrandom");
    let second = report(&machine, &["db_bench"], &again);
    assert!(second.contains(read), "{second}");
}
