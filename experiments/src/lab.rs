//! What an experiment is given: the size of the run, and the means to run workloads in a guest.
//!
//! A workload prints one `NAME NUMBER` line for each sample, and fails on a wrong answer.

use std::cell::RefCell;

use anyhow::{Context, Result, ensure};
use nova::Protection;

use crate::script::{Peers, Script};
use crate::{Job, Machine, Mode, Options, Runner, peers};

pub struct Lab<'a> {
    runner: &'a dyn Runner,
    /// As the user's options describe it.
    pub machine: Machine,
    /// The user's mount options that make no mode, such as a media profile. Every mode gets them
    /// and keeps its name, so that claims and comparisons still find it.
    common_options: String,
    pub quick: bool,
    pub peers: bool,
    /// Why peers have failed in the current experiment.
    peer_failures: RefCell<Vec<String>>,
}

/// One line of a workload's output.
#[derive(Debug, PartialEq)]
pub struct Sample {
    /// Such as "NOVA full" or "ext4-DAX".
    pub system: String,
    pub name: String,
    pub value: f64,
}

impl Sample {
    pub fn parse(system: &str, line: &str) -> Result<Self> {
        let parsed = line.trim_end().rsplit_once(' ').and_then(|(name, value)| {
            Some(Self {
                system: system.into(),
                name: name.into(),
                value: value.parse().ok()?,
            })
        });
        parsed.with_context(|| format!("on {system}, the workload printed {line:?}"))
    }
}

impl<'a> Lab<'a> {
    pub fn new(options: &Options, runner: &'a dyn Runner) -> Self {
        let mut machine = runner.machine();
        let list = machine.mode.mount_options.to_ascii_lowercase();
        let (of_mode, common): (Vec<_>, Vec<_>) = list
            .split(',')
            .map(str::trim)
            .partition(|option| ["relaxed", "write-protect"].contains(option));
        machine.mode.mount_options = of_mode.join(",");
        Self {
            runner,
            machine,
            common_options: common.join(","),
            quick: options.quick,
            peers: options.peers,
            peer_failures: RefCell::default(),
        }
    }

    /// Notes a peer's failure, which must not cost the experiment its other results.
    pub fn tolerate<T>(&self, result: Result<T>) -> Option<T> {
        let note = |error| self.peer_failures.borrow_mut().push(format!("{error:#}"));
        result.map_err(note).ok()
    }

    pub fn take_peer_failures(&self) -> Vec<String> {
        self.peer_failures.take()
    }

    /// One size for a real run, and another for `--quick`.
    pub fn scale<T>(&self, full: T, quick: T) -> T {
        if self.quick { quick } else { full }
    }

    /// The user's mode, which is `none` by default, and `full` beside it.
    pub fn modes(&self) -> Vec<Mode> {
        let mut modes = vec![self.machine.mode.clone(), Mode::new(Protection::Full, "")];
        modes.dedup();
        modes
    }

    /// Runs a workload of `experiments/guest` in each mode.
    pub fn native(
        &self,
        machine: &Machine,
        modes: &[Mode],
        arguments: &[&str],
    ) -> Result<Vec<Sample>> {
        self.in_each_mode(machine, modes, Job::Native(arguments))
    }

    /// Runs a script of Linux programs in each mode and, with `--peers`, on Linux's file systems.
    pub fn linux(&self, machine: &Machine, modes: &[Mode], script: &Script) -> Result<Vec<Sample>> {
        let prepared = script.prepare()?;
        let job = Job::Linux {
            command: &["busybox", "sh", "-ec", &prepared.text],
            with: &prepared.files,
        };
        let mut samples = Vec::new();
        for _ in 0..script.rounds {
            samples.extend(self.in_each_mode(machine, modes, job)?);
        }
        if self.peers && script.peers != Peers::None {
            progress("Linux", machine);
            let lines = self.tolerate(peers::run(self.runner, machine, script, &prepared));
            let lines = lines.into_iter().flatten();
            samples.extend(lines.filter_map(|line| self.tolerate(line)));
        }
        Ok(samples)
    }

    fn in_each_mode(&self, machine: &Machine, modes: &[Mode], job: Job) -> Result<Vec<Sample>> {
        let mut samples = Vec::new();
        for mode in modes {
            let system = mode.to_string();
            if mode.mount_options.contains("write-protect")
                && !machine.counts_instructions
                && !self.runner.has_protection_keys()
            {
                eprintln!("      {system} is left out: it needs protection keys, or --accel tcg");
                continue;
            }
            progress(&system, machine);
            let options = [&*self.common_options, &mode.mount_options].join(",");
            let machine = Machine {
                mode: Mode::new(mode.protection, options.trim_matches(',')),
                ..machine.clone()
            };
            let output = self
                .runner
                .run(&machine, job)
                .with_context(|| format!("on {system}"))?;
            ensure!(
                !output.is_empty(),
                "on {system}, the workload printed nothing"
            );
            for line in output.lines() {
                samples.push(Sample::parse(&system, line)?);
            }
        }
        Ok(samples)
    }
}

impl Machine {
    /// The same, with one CPU and a clock that counts instructions.
    pub(crate) fn counting(&self) -> Self {
        Self {
            cpus: 1,
            counts_instructions: true,
            ..self.clone()
        }
    }

    /// Its CPUs, in words.
    pub(crate) fn processors(&self) -> String {
        match (self.counts_instructions, self.cpus) {
            (true, _) => "1 vCPU, whose clock counts an instruction as a nanosecond".into(),
            (false, 1) => "1 vCPU".into(),
            (false, cpus) => format!("{cpus} vCPUs"),
        }
    }
}

fn progress(system: &str, machine: &Machine) {
    match machine.counts_instructions {
        true => eprintln!("      {system}, counting instructions"),
        false => eprintln!("      {system}, {}", machine.processors()),
    }
}
