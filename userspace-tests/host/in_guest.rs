//! Reports the guest program's tests one by one. They share one boot for each number of CPUs, and
//! only those that the command line selects are run.

#[allow(dead_code, reason = "shared with the tests in main.rs")]
mod machine;
#[allow(dead_code, reason = "shared with the tests in main.rs")]
mod programs;

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use libtest_mimic::{Arguments, Failed, Trial};

use crate::machine::{Machine, service_crashed, text};

const IMAGE_SIZE: &str = "512M";

/// The tests for one number of CPUs.
#[derive(Default)]
struct Batch {
    waiting: Vec<String>,
    results: HashMap<String, Result<(), Failed>>,
}

fn main() {
    let mut arguments = Arguments::from_args();
    // Every thread would only wait for the same boot.
    arguments.test_threads = Some(1);
    let listing = Machine::new().step("--list", &[]);
    let mut trials = Vec::new();
    for cpus in [1, 2, 4] {
        let batch = Arc::new(Mutex::new(Batch::default()));
        for line in listing.lines() {
            let mut words = line.split(' ');
            let name = words.next().unwrap().to_owned();
            if !words.any(|count| count == cpus.to_string()) {
                continue;
            }
            let (shared, test) = (batch.clone(), name.clone());
            let run = move || shared.lock().unwrap().result(&test, cpus);
            let trial = Trial::test(format!("{name}::cpus_{cpus}"), run);
            if !arguments.is_filtered_out(&trial) {
                batch.lock().unwrap().waiting.push(name);
            }
            trials.push(trial);
        }
    }
    libtest_mimic::run(&arguments, trials).exit();
}

impl Batch {
    fn result(&mut self, test: &str, cpus: u32) -> Result<(), Failed> {
        while !self.results.contains_key(test) {
            self.boot(cpus);
        }
        self.results[test].clone()
    }

    /// Settles at least one waiting test. If the machine or its service fails, the last is blamed.
    fn boot(&mut self, cpus: u32) {
        let machine = Machine::new()
            .cpus(cpus)
            .size(IMAGE_SIZE)
            .option("--timeout", "1800");
        let names: Vec<_> = self.waiting.iter().map(String::as_str).collect();
        let output = machine.step_command("--run", &names).output().unwrap();
        let stdout = text(&output.stdout);
        let mut reports: Vec<_> = stdout.split("@@ start ").skip(1).collect();
        if reports.is_empty() {
            reports.push("");
        }
        let last = reports.len() - 1;
        for (index, (name, report)) in self.waiting.drain(..=last).zip(reports).enumerate() {
            let result = if index == last && (!output.status.success() || service_crashed(&output))
            {
                Err(format!(
                    "{report}\nnova-qemu: {}\n{}",
                    output.status,
                    text(&output.stderr)
                )
                .into())
            } else if report.ends_with("\n@@ passed\n") {
                Ok(())
            } else {
                Err(report.into())
            };
            self.results.insert(name, result);
        }
    }
}
