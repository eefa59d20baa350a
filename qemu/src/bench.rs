//! Boots the machines that experiments ask for. Pass a [`Bench`] to them.

use std::ffi::OsString;
use std::io::{ErrorKind, Read};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use nova::Protection;
use nova_experiments::{self as experiments, Mode, Runner};

use crate::guest::{Guest, Job};
use crate::image::Images;
use crate::log::Log;
use crate::machine::{self, Machine};
use crate::options::{Accel, Options};
use crate::qemu::{Accelerator, Builder, Hardware};
use crate::terminal::Terminal;

/// Without `--timeout`, so that a hung guest fails one experiment and not the whole run.
const TIMEOUT: Duration = Duration::from_secs(900);
const IMAGE_SIZE: u64 = 1 << 30;
/// Too small for XFS, so not for the peers.
const QUICK_IMAGE_SIZE: u64 = 128 << 20;

pub struct Bench<'a> {
    pub options: &'a Options,
    pub terminal: &'a Terminal,
    pub experiments: &'a experiments::Options,
}

impl Bench<'_> {
    fn image_size(&self) -> u64 {
        let default = if self.experiments.quick && !self.experiments.peers {
            QUICK_IMAGE_SIZE
        } else {
            IMAGE_SIZE
        };
        self.options.size.unwrap_or(default)
    }

    /// The machine that the user's own options give, if one can start.
    fn hardware(&self) -> Option<Hardware> {
        let options = Options {
            size: Some(self.image_size()),
            ..self.options.clone()
        };
        Some(Machine::new(&options, &[], self.terminal).ok()?.hardware)
    }

    fn options_for(&self, machine: &experiments::Machine) -> Options {
        Options {
            // Times compare only on one accelerator, so no mode chooses its own.
            accel: match self.hardware().map(|hardware| hardware.accelerator) {
                Some(Accelerator::Kvm { .. }) => Accel::Kvm,
                Some(Accelerator::Tcg | Accelerator::Icount) => Accel::Tcg,
                None => self.options.accel,
            },
            size: Some(self.image_size()),
            protect: Some(machine.mode.protection),
            mount_options: Some(machine.mode.mount_options.clone()),
            cpus: Some(machine.cpus),
            icount: machine.counts_instructions,
            timeout: self
                .options
                .timeout
                .or((!self.options.gdb).then_some(TIMEOUT)),
            ..self.options.clone()
        }
    }
}

impl Runner for Bench<'_> {
    fn machine(&self) -> experiments::Machine {
        let options = self.options;
        let mount_options = options.mount_options.as_deref().unwrap_or_default();
        experiments::Machine {
            mode: Mode::new(options.protect.unwrap_or(Protection::None), mount_options),
            cpus: machine::cpus(options),
            counts_instructions: options.icount,
        }
    }

    fn describe(&self) -> String {
        // The experiments on the host need no QEMU.
        let Some(hardware) = self.hardware() else {
            return "none could start".into();
        };
        let accelerator = match hardware.accelerator {
            Accelerator::Kvm { has_keys: true } => "KVM",
            Accelerator::Kvm { has_keys: false } => "KVM without protection keys",
            Accelerator::Tcg | Accelerator::Icount => "TCG",
        };
        let (memory, image) = (hardware.memory >> 20, self.image_size() >> 20);
        format!("{accelerator}, {memory} MiB of DRAM, an image of {image} MiB")
    }

    fn has_protection_keys(&self) -> bool {
        let accelerator = self.hardware().map(|hardware| hardware.accelerator);
        accelerator != Some(Accelerator::Kvm { has_keys: false })
    }

    fn run(&self, machine: &experiments::Machine, job: experiments::Job) -> Result<String> {
        let options = self.options_for(machine);
        let mut machine = Machine::new(&options, &[], self.terminal)?;
        machine.hardware.preallocate = !self.experiments.quick;
        let job = match job {
            experiments::Job::Native(arguments) => Job::workload(arguments),
            experiments::Job::Linux { command, with } => {
                let command = Vec::from_iter(command.iter().map(OsString::from));
                Job::from_host(&command, with, &[], &options)?
            }
            experiments::Job::Peer {
                kernel,
                initrd,
                command_line,
            } => {
                let mut builder = Builder::new(machine.hardware);
                builder.boot(kernel, initrd)?;
                return boot_peer(builder, command_line, &options);
            }
        };
        let mut output = Vec::new();
        let status = machine.boot(&Guest::new(job, &options), &mut output)?;
        ensure!(status == 0, "the workload ended with status {status}");
        String::from_utf8(output).context("the workload's output is not text")
    }
}

/// Returns what the system wrote to its serial port before it powered off.
fn boot_peer(mut builder: Builder, command_line: &str, options: &Options) -> Result<String> {
    let (images, (mut port, guests_end)) = (Images::temporary(1, options)?, UnixStream::pair()?);
    builder.nvdimm(&images.files[0])?;
    builder.linux(command_line, guests_end);
    port.set_read_timeout(options.timeout)?;
    let qemu = builder.spawn(options.verbose)?;
    let (mut output, mut log) = (Vec::new(), Log::new(options.verbose));
    let ended = port.read_to_end(&mut output);
    log.add(&output);
    if ended.is_err_and(|error| error.kind() == ErrorKind::WouldBlock) {
        bail!(log.report("the guest was silent for too long (--timeout)"));
    }
    if let Some(failure) = qemu.failure(None) {
        bail!(failure);
    }
    Ok(String::from_utf8_lossy(&output).into())
}
