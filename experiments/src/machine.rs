//! What experiments ask of whoever can boot a virtual machine.

use std::fmt;
use std::path::PathBuf;

use anyhow::Result;
use nova::Protection;

/// How an image is formatted and mounted.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mode {
    /// As `--protect`.
    pub protection: Protection,
    /// As `--mount-options`.
    pub mount_options: String,
}

impl Mode {
    /// A mode with these mount options, which may be none.
    pub fn new(protection: Protection, mount_options: &str) -> Self {
        Self {
            protection,
            mount_options: mount_options.into(),
        }
    }
}

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.mount_options.as_str() {
            "" => write!(f, "NOVA {}", self.protection),
            options => write!(f, "NOVA {}, {options}", self.protection),
        }
    }
}

/// The settings that differ from one boot to another.
#[derive(Clone, Debug)]
pub struct Machine {
    /// Of our file system. A peer's image is blank.
    pub mode: Mode,
    /// The number of virtual CPUs.
    pub cpus: u32,
    /// Whether a nanosecond on its clock is one instruction.
    pub counts_instructions: bool,
}

/// What one boot runs.
#[derive(Clone, Copy)]
pub enum Job<'a> {
    /// The native program in `experiments/guest`, with these arguments.
    Native(&'a [&'a str]),
    /// A Linux program on our system, and the host's files and programs that it needs.
    Linux {
        /// The program, then its arguments.
        command: &'a [&'a str],
        /// As `exec --with`.
        with: &'a [PathBuf],
    },
    /// Another operating system, whose output is that of its first serial port.
    Peer {
        /// Its kernel.
        kernel: &'a [u8],
        /// Its initial RAM disk.
        initrd: &'a [u8],
        /// The kernel's command line.
        command_line: &'a str,
    },
}

/// Boots virtual machines.
pub trait Runner {
    /// The machine that the user's options describe. Its protection is `none` unless they chose.
    fn machine(&self) -> Machine;

    /// What all machines have in common, such as "TCG, 1024 MiB of DRAM, an image of 1024 MiB".
    fn describe(&self) -> String;

    /// Whether a machine that keeps real time can mount with `write-protect`.
    fn has_protection_keys(&self) -> bool {
        true
    }

    /// Boots `machine` on a fresh image, runs `job`, which must succeed, and returns its output.
    fn run(&self, machine: &Machine, job: Job) -> Result<String>;
}
