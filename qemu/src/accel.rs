//! Chooses between KVM and TCG. Call [`choose`].
//!
//! `/dev/kvm` can exist, and QEMU accept it, on a host where no guest ever runs. So the only test
//! is a real boot, whose guest says what its CPU has. That is remembered until the host restarts or
//! QEMU changes.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use nova::MountOptions;

use crate::guest::Guest;
use crate::options::{Accel, Options};
use crate::qemu::{Accelerator, Hardware};
use crate::session::Session;
use crate::terminal::Terminal;

/// Several times what a boot takes even without KVM.
const DEADLINE: Duration = Duration::from_secs(2);
/// For a user who insists on KVM, and may have a busy host.
const PATIENT_DEADLINE: Duration = Duration::from_secs(10);

/// The machine needs so many `address_bits`.
pub fn choose(options: &Options, address_bits: u32, qemu: &Path) -> Result<Accelerator> {
    if options.icount {
        return Ok(Accelerator::Icount);
    }
    // Under KVM a breakpoint is written through the page tables of the moment, so none can be set
    // in a program that is not running yet.
    if options.accel == Accel::Tcg || options.gdb {
        return Ok(Accelerator::Tcg);
    }
    let (note, insists) = (Note::about(qemu), options.accel == Accel::Kvm);
    let answer = match note.recall() {
        Some(answer) if !insists || Cpu::parse(&answer).is_some() => answer,
        _ => note.remember(ask_kvm(if insists { PATIENT_DEADLINE } else { DEADLINE })),
    };
    let check = || {
        let Some(cpu) = Cpu::parse(&answer) else {
            open_device().context("cannot open /dev/kvm")?;
            bail!("/dev/kvm exists, but the guest does not boot on it");
        };
        cpu.check(&options.mount()?, address_bits)
    };
    match check() {
        Ok(accelerator) => Ok(accelerator),
        Err(error) if insists => bail!("--accel kvm: {error:#}; use --accel tcg"),
        Err(error) => {
            if options.verbose {
                eprintln!("nova-qemu: using TCG: {error:#}");
            }
            Ok(Accelerator::Tcg)
        }
    }
}

/// What KVM gives a guest, which is no more than the host has.
struct Cpu {
    address_bits: u32,
    has_keys: bool,
}

impl Cpu {
    /// Reads what init prints in a trial guest.
    fn parse(answer: &str) -> Option<Self> {
        let (bits, keys) = answer
            .trim()
            .split_once(" address bits, protection keys: ")?;
        Some(Self {
            address_bits: bits.parse().ok()?,
            has_keys: keys.parse().ok()?,
        })
    }

    fn check(self, mount: &MountOptions, needed_bits: u32) -> Result<Accelerator> {
        let (address_bits, has_keys) = (self.address_bits, self.has_keys);
        if mount.write_protect && !has_keys {
            bail!("write-protect needs protection keys, which the host's CPU lacks");
        }
        if needed_bits > address_bits {
            bail!(
                "the images and --memory need {needed_bits} bits of physical address, and the \
                 host's CPU has {address_bits}"
            );
        }
        Ok(Accelerator::Kvm { has_keys })
    }
}

fn open_device() -> io::Result<File> {
    File::options().read(true).write(true).open("/dev/kvm")
}

/// What a trial guest prints, or nothing unless it powers off in time.
fn ask_kvm(deadline: Duration) -> String {
    let hardware = Hardware {
        accelerator: Accelerator::Kvm { has_keys: false },
        cpus: 2,
        nodes: 1,
        memory: 128 << 20,
        preallocate: false,
    };
    let guest = Guest::probe();
    let session = Session {
        timeout: Some(deadline),
        ..Session::new(hardware, &guest)
    };
    let mut answer = Vec::new();
    match session.run(&mut answer, &Terminal::default()) {
        Ok(0) => String::from_utf8_lossy(&answer).into(),
        _ => String::new(),
    }
}

/// The trial guest's answer, in the user's cache.
struct Note {
    file: Option<PathBuf>,
    circumstances: String,
}

impl Note {
    fn about(qemu: &Path) -> Self {
        let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
        let installed = qemu.metadata().map_or(0, |metadata| metadata.ctime());
        Self {
            file: nova_experiments::cache()
                .ok()
                .map(|cache| cache.join("kvm")),
            circumstances: format!(
                "host boot {}, QEMU of {installed}, /dev/kvm opens: {}\n",
                boot.trim(),
                open_device().is_ok()
            ),
        }
    }

    fn recall(&self) -> Option<String> {
        let text = fs::read_to_string(self.file.as_ref()?).ok()?;
        text.strip_prefix(&self.circumstances).map(String::from)
    }

    /// Without a cache to write to, the only loss is another trial.
    fn remember(&self, answer: String) -> String {
        if let Some(file) = &self.file {
            _ = file.parent().map(fs::create_dir_all);
            _ = fs::write(file, format!("{}{answer}", self.circumstances));
        }
        answer
    }
}
