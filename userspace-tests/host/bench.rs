//! `nova-qemu bench`: every experiment at its quick size, and the files that a run leaves.

use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};

use serde_json::Value;

use crate::machine::{Machine, describe, eventually, succeed, text};

/// An experiment that needs no guest, and takes a moment.
const SHORT: &str = "floor";

fn bench(machine: &Machine, arguments: &[&str]) -> Command {
    let mut command = machine.command(&["bench", "--quick"]);
    command.args(arguments);
    command
}

fn machine() -> Machine {
    Machine::new().without("--size")
}

fn read(directory: &Path, name: &str) -> String {
    fs::read_to_string(directory.join(name)).unwrap()
}

fn records(directory: &Path) -> Vec<Value> {
    let results: Value = serde_json::from_str(&read(directory, "results.json")).unwrap();
    results["experiments"].as_array().unwrap().clone()
}

fn names(directory: &Path) -> Vec<String> {
    let name = |record: &Value| record["name"].as_str().unwrap().into();
    records(directory).iter().map(name).collect()
}

#[test]
fn a_quick_run_finishes_every_experiment_and_reports_it() {
    let machine = machine();
    let tables = text(succeed(&mut bench(&machine, &["--out", "out"])));
    for operation in ["create", "append", "read", "unlink"] {
        let row = tables
            .lines()
            .find(|line| line.trim_start().starts_with(operation));
        let time = row.and_then(|row| row.split_whitespace().nth(1)?.parse::<f64>().ok());
        assert!(
            time.is_some_and(|time| time > 0.0),
            "{operation} in:\n{tables}"
        );
    }
    assert!(!machine.image().exists());

    let out = machine.directory().join("out");
    let list = text(succeed(&mut bench(&machine, &["--list"])));
    let listed = list
        .lines()
        .filter(|line| !line.ends_with("(only if named)"));
    assert_eq!(
        names(&out),
        Vec::from_iter(listed.filter_map(|line| line.split(' ').next()))
    );
    let report = read(&out, "report.html");
    assert!(report.contains("thesis, figure 4.13") && report.contains("MongoDB"));
    for record in records(&out) {
        let guest = record["conditions"]["guest"].as_str().unwrap();
        assert!(guest.starts_with("TCG") || guest.starts_with("KVM"));
        let figures = record["figures"].as_array().unwrap();
        assert!(!figures.is_empty(), "{record}");
        for figure in figures {
            let (name, points) = (
                figure["name"].as_str().unwrap(),
                figure["points"].as_array().unwrap(),
            );
            assert_eq!(
                read(&out, &format!("{name}.csv")).lines().count(),
                1 + points.len(),
                "{name}"
            );
            let svg = read(&out, &format!("{name}.svg"));
            assert!(report.contains(&svg), "{name}");
            let legend = points.iter().map(|point| &point["series"]);
            for label in legend.chain([&figure["title"], &figure["unit"]]) {
                let label = label.as_str().unwrap().replace('\'', "&apos;");
                assert!(svg.contains(&label), "{name}.svg lacks {label}");
            }
        }
    }
}

#[test]
fn a_comparison_shows_the_change_and_labels_stay_text() {
    let machine = machine();
    let label = "=1+1, \"<script>\u{1b}</svg>&";
    succeed(&mut bench(
        &machine,
        &[SHORT, "--out", "old", "--label", label],
    ));
    let compare = [SHORT, "--out", "new", "--compare", "old", "--label", label];
    let tables = text(succeed(&mut bench(&machine, &compare)));
    assert!(
        tables.contains("noise") && !tables.contains('\u{1b}'),
        "{tables}"
    );

    let [old, new] = ["old", "new"].map(|name| machine.directory().join(name));
    let point = |directory| records(directory)[0]["figures"][0]["points"][0].clone();
    let count = |samples: &Value| samples.as_array().unwrap().len();
    assert_eq!(
        count(&point(&new)["earlier"]),
        count(&point(&old)["samples"])
    );
    assert_eq!(records(&new)[0]["compared_with"]["label"], label);
    for name in ["report.html", "floor.svg"] {
        let page = read(&new, name);
        assert!(
            page.contains("before: =1+1, &quot;&lt;script&gt;\u{fffd}&lt;/svg&gt;&amp;"),
            "{page}"
        );
        assert!(
            !page.contains("<script") && !page.contains('\u{1b}'),
            "{page}"
        );
    }
    let csv = read(&new, "floor.csv");
    assert!(
        csv.contains("\n\"'=1+1, \"\"<script>\u{fffd}</svg>&\",append,"),
        "{csv}"
    );
}

#[test]
fn an_interrupted_run_keeps_what_it_finished_and_the_next_adds_to_it() {
    let machine = machine();
    let out = machine.directory().join("out");
    // The guest of `micro` waits for a debugger that never comes.
    let mut command =
        machine.command(&["--gdb", "bench", "--quick", SHORT, "micro", "--out", "out"]);
    command
        .env("TMPDIR", machine.directory())
        .stdout(Stdio::null())
        .stderr(Stdio::null());
    let mut run = command.spawn().unwrap();
    eventually("there is a report", || out.join("report.html").exists());
    let second = bench(&machine, &[SHORT, "--out", "out"]).output().unwrap();
    run.kill().unwrap();
    run.wait().unwrap();
    assert!(
        text(&second.stderr).contains("another run is writing"),
        "{}",
        describe(&second)
    );
    assert_eq!(names(&out), [SHORT]);
    assert!(read(&out, "report.html").contains("run bench micro"));

    let add = || {
        bench(&machine, &["snapshot-latency", "--out", "out"])
            .output()
            .unwrap()
    };
    eventually("the lock is free", || add().status.success());
    assert_eq!(names(&out), [SHORT, "snapshot-latency"]);
}

#[test]
fn an_experiment_that_fails_is_reported_and_the_rest_run() {
    let machine = machine();
    let mut without_qemu = bench(&machine, &["micro", SHORT, "--out", "out"]);
    let output = without_qemu.env("PATH", "").output().unwrap();
    assert_eq!(output.status.code(), Some(125), "{}", describe(&output));
    let records = records(&machine.directory().join("out"));
    assert!(
        records[0]["failure"]
            .as_str()
            .unwrap()
            .contains("not on PATH")
    );
    assert!(records[1]["failure"].is_null() && records[1]["name"] == SHORT);
}

#[test]
fn files_that_are_not_results_are_refused_and_left_alone() {
    let machine = machine();
    fs::write(machine.directory().join("results.json"), "{\"mine\": 1}").unwrap();
    for (arguments, cause) in [
        (["--out", "."], "does not hold results"),
        (["--compare", "."], "does not hold results"),
        (["--compare", "missing"], "cannot read"),
        (["--out", "results.json"], "cannot create"),
    ] {
        let output = bench(&machine, &arguments).output().unwrap();
        let is_refused = output.status.code() == Some(125) && output.stdout.is_empty();
        assert!(
            is_refused && text(&output.stderr).contains(cause),
            "{}",
            describe(&output)
        );
    }
    assert_eq!(read(machine.directory(), "results.json"), "{\"mine\": 1}");
}
