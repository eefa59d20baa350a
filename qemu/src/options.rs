//! The command line. Call [`Options::read`].

use std::ffi::OsString;
use std::path::PathBuf;
use std::process;
use std::time::Duration;

use clap::builder::{OsStringValueParser, TypedValueParser};
use clap::error::ErrorKind;
use clap::{CommandFactory, Parser, Subcommand, ValueEnum};
use nova::{MountOptions, Protection};

use crate::guest::Replacement;

const USAGE_STATUS: i32 = 2;
const MOST_CPUS: i64 = 64;
const MOST_NODES: i64 = 8;
const MEMORY: std::ops::RangeInclusive<u64> = 64 << 20..=1 << 40;

const EXAMPLES: &str = "\
Examples:
  nova-qemu                                 a shell, on nova.img
  nova-qemu -c 'echo hello > a.txt; ls -l'  run commands, then power off
  nova-qemu -c 'cat > copy' < file          standard input and output carry any bytes
  nova-qemu --image big.img --size 8G       format and use another image
  nova-qemu --nodes 2 --image a --image b   two NVDIMMs, on two NUMA nodes
  nova-qemu exec sqlite3 notes.db           a Linux program of the host's
  nova-qemu bench micro                     measure it

The exit status is the last command's, or 2 for bad usage, 124 after --timeout,
and 125 if the machine could not start or failed.";

const EXEC_EXAMPLES: &str = "\
Examples:
  nova-qemu exec busybox sh
  nova-qemu exec sqlite3 notes.db 'select 1'
  nova-qemu exec --with gzip busybox sh -c 'gzip -d > notes' < notes.gz
  nova-qemu --cpus 4 exec ./my-program --its-option 'an argument'

The exit status is the program's, or 126 if it cannot run, and 127 if it is not found.";

/// Boots NOVA on its microkernel in QEMU, with an image file as the NVDIMM.
#[derive(Clone, Parser)]
#[command(version, after_help = EXAMPLES, max_term_width = 100)]
pub struct Options {
    /// Run these shell commands instead of an interactive shell
    #[arg(short = 'c', value_name = "SCRIPT", allow_hyphen_values = true)]
    pub script: Option<OsString>,

    /// An NVDIMM's contents, formatted if missing; repeat it for each NVDIMM [default: nova.img]
    #[arg(long, value_name = "FILE", help_heading = "Image")]
    pub image: Vec<PathBuf>,

    /// The size of each new image, such as 512M or 1.5G [default: 1G]
    #[arg(long, value_parser = nova::parse_size, allow_hyphen_values = true, help_heading = "Image")]
    pub size: Option<u64>,

    /// The redundancy of a new image: none, metadata or full [default: full]
    #[arg(long, value_name = "MODE", help_heading = "Image")]
    pub protect: Option<Protection>,

    /// A list of: relaxed (overwrite in place, not atomically), write-protect (stray stores fault),
    /// noatime, dram=SIZE (the file service's budget), counters, trace, and for slower media stt-ram,
    /// pcm, read-latency=NS, flush-latency=NS, write-bandwidth=SIZE
    #[arg(long, value_name = "LIST", value_parser = mount_options, help_heading = "Image")]
    pub mount_options: Option<String>,

    /// Virtual CPUs [default: as many as the host has, up to 4]
    #[arg(long, value_name = "N", help_heading = "Machine")]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=MOST_CPUS))]
    pub cpus: Option<u32>,

    /// NUMA nodes, which share the CPUs and the DRAM equally and take the NVDIMMs in turn
    #[arg(long, value_name = "N", default_value_t = 1, help_heading = "Machine")]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=MOST_NODES))]
    pub nodes: u32,

    /// The guest's DRAM
    #[arg(long, value_name = "SIZE", default_value = "1G", value_parser = memory)]
    #[arg(help_heading = "Machine")]
    pub memory: u64,

    /// How to run the guest; auto takes KVM if the guest really boots on it, and it can do the job
    #[arg(
        long,
        value_enum,
        default_value_t,
        ignore_case = true,
        help_heading = "Machine"
    )]
    pub accel: Accel,

    /// Make the guest's clock count instructions, one a nanosecond; implies TCG and one CPU
    #[arg(long, help_heading = "Machine")]
    pub icount: bool,

    /// Stop the guest after this long, and show its log
    #[arg(long, value_name = "SECONDS", value_parser = seconds, help_heading = "Machine")]
    pub timeout: Option<Duration>,

    /// Wait for gdb before booting; implies TCG
    #[arg(long, help_heading = "Debugging")]
    pub gdb: bool,

    /// Show QEMU's command line and the guest's log on standard error
    #[arg(short, long, help_heading = "Debugging")]
    pub verbose: bool,

    /// Boot with FILE in place of a built-in program: kernel, init, console, pmem, service or shell
    #[arg(long, value_name = "PROGRAM=FILE", help_heading = "Debugging")]
    #[arg(value_parser = OsStringValueParser::new().try_map(Replacement::parse))]
    pub replace: Vec<Replacement>,

    /// When the guest prints a line "MARKER OFFSET", overwrite the image's 64-byte line at OFFSET
    /// and raise a machine check for it
    #[arg(long, value_name = "MARKER", help_heading = "Debugging")]
    pub machine_check: Option<String>,

    #[command(subcommand)]
    pub command: Option<Command>,
}

#[derive(Clone, Subcommand)]
pub enum Command {
    /// Run a Linux or native program from the host, then power off
    #[command(after_help = EXEC_EXAMPLES)]
    Exec {
        /// Also bring this file, directory or program on PATH, read-only, at its host path
        #[arg(long, value_name = "PATH")]
        with: Vec<PathBuf>,

        /// Set a variable for a Linux program; NOVA_MSYNC=clwb makes msync work in user space
        #[arg(long, value_name = "NAME=VALUE")]
        env: Vec<OsString>,

        /// The program, on the host's PATH or by its path, then its arguments, which arrive exactly as given
        #[arg(required = true, trailing_var_arg = true, value_names = ["PROGRAM", "ARG"], num_args = 1..)]
        command: Vec<OsString>,
    },
    /// Run experiments, each on a fresh temporary image
    #[command(
        after_help = "Examples:\n  nova-qemu bench --out results --peers\n  nova-qemu bench micro --compare results"
    )]
    Bench(nova_experiments::Options),
}

#[derive(Clone, Copy, Default, PartialEq, Eq, ValueEnum)]
pub enum Accel {
    #[default]
    Auto,
    Kvm,
    Tcg,
}

impl Options {
    /// Exits, after one line that says why, if the command line is wrong.
    pub fn read() -> Self {
        nova_manual::write_if_asked(Self::command);
        Self::try_parse()
            .and_then(Self::check)
            .unwrap_or_else(|error| {
                if !error.use_stderr() {
                    error.exit();
                }
                eprintln!("nova-qemu: {}", one_line(&error));
                process::exit(USAGE_STATUS)
            })
    }

    pub fn mount(&self) -> nova::Result<MountOptions> {
        self.mount_options.as_deref().unwrap_or_default().parse()
    }

    fn check(self) -> Result<Self, clap::Error> {
        let conflict = if self.script.is_some() && self.command.is_some() {
            "-c cannot be combined with a command; quote the whole script as one argument"
        } else if matches!(self.command, Some(Command::Bench(_))) && !self.image.is_empty() {
            "bench makes fresh images of its own, so it takes no --image"
        } else if self.icount && self.accel == Accel::Kvm {
            "--icount needs TCG, so it cannot be combined with --accel kvm"
        } else if self.gdb && self.accel == Accel::Kvm {
            "--gdb needs TCG, so it cannot be combined with --accel kvm"
        } else if (self.machine_check.iter()).any(|marker| marker.contains('\n')) {
            "--machine-check: a marker is the start of one line, so it cannot hold a newline"
        } else if self.icount && self.cpus.is_some_and(|cpus| cpus > 1) {
            "--icount counts the instructions of one CPU, so --cpus must be 1"
        } else if self.nodes > self.cpus.unwrap_or(if self.icount { 1 } else { u32::MAX }) {
            "each of the --nodes needs a CPU"
        } else if self.image.len() > nova::limits::MAX_DEVICES as usize {
            "a file system has at most 64 --image files"
        } else {
            return Ok(self);
        };
        Err(Self::command().error(ErrorKind::ArgumentConflict, conflict))
    }
}

/// The message and its tips, without the usage summary.
fn one_line(error: &clap::Error) -> String {
    let text = error.to_string();
    let parts = text.trim_start_matches("error: ").split("\n\n");
    let parts = parts.filter(|part| !part.starts_with("Usage:") && !part.starts_with("For more"));
    let unwrap = |part: &str| part.lines().map(str::trim).collect::<Vec<_>>().join(" ");
    parts.map(unwrap).collect::<Vec<_>>().join("; ")
}

fn mount_options(list: &str) -> nova::Result<String> {
    list.parse::<MountOptions>().map(|_| list.into())
}

fn memory(text: &str) -> Result<u64, String> {
    match nova::parse_size(text) {
        Ok(bytes) if MEMORY.contains(&bytes) => Ok(bytes),
        Ok(_) => Err("the guest's memory is from 64M to 1T".into()),
        Err(error) => Err(error.to_string()),
    }
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let number = text.trim().trim_end_matches('s').parse().ok();
    let duration = number.and_then(|number| Duration::try_from_secs_f64(number).ok());
    duration
        .filter(|duration| !duration.is_zero())
        .ok_or("expected a positive number of seconds")
}
