//! The machine that experiments run their workloads on. Pass a [`Bench`] to them.

use std::cell::OnceCell;

use anyhow::{Context, Result, ensure};

use crate::guest::{Guest, Job};
use crate::machine::Machine;
use crate::options::Options;
use crate::qemu::Accelerator;
use crate::terminal::Terminal;

pub struct Bench<'a> {
    options: &'a Options,
    terminal: &'a Terminal,
    /// Made on first use, since some experiments need no QEMU.
    machine: OnceCell<Result<Machine<'a>>>,
}

impl<'a> Bench<'a> {
    pub fn new(options: &'a Options, terminal: &'a Terminal) -> Self {
        Self {
            options,
            terminal,
            machine: OnceCell::new(),
        }
    }

    fn machine(&self) -> Result<&Machine<'a>> {
        let machine = self.machine.get_or_init(|| {
            let mut machine = Machine::new(self.options, self.terminal)?;
            machine.hardware.preallocate = true;
            Ok(machine)
        });
        machine
            .as_ref()
            .map_err(|error| anyhow::anyhow!("{error:#}"))
    }
}

impl nova_experiments::Guest for Bench<'_> {
    fn describe(&self) -> String {
        let hardware = self.machine().map(|machine| {
            let accelerator = match machine.hardware.accelerator {
                Accelerator::Kvm => "KVM",
                Accelerator::Tcg => "TCG",
                Accelerator::Icount => "TCG counting instructions",
            };
            let cpus = machine.hardware.cpus;
            format!(
                "{accelerator}, {cpus} vCPU{}",
                if cpus == 1 { "" } else { "s" }
            )
        });
        let protection = format!("protection {}", self.options.protect.unwrap_or_default());
        let parts = [
            hardware.ok(),
            Some(protection),
            self.options.mount_options.clone(),
        ];
        Vec::from_iter(parts.into_iter().flatten()).join(", ")
    }

    fn counts_instructions(&self) -> bool {
        self.options.icount
    }

    fn run(&self, arguments: &[&str]) -> Result<String> {
        let guest = Guest::new(Job::workload(arguments), self.options);
        let mut output = Vec::new();
        let status = self.machine()?.boot(&guest, None, &mut output)?;
        ensure!(status == 0, "the workload ended with status {status}");
        String::from_utf8(output).context("the workload's output is not text")
    }
}
