//! Chooses between KVM and TCG. Call [`choose`].
//!
//! `/dev/kvm` can exist, and QEMU accept it, on a host where no guest ever runs. So the only test
//! is a real boot. Its result is remembered until the host restarts or QEMU changes.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail};

use crate::guest::Guest;
use crate::options::{Accel, Options};
use crate::qemu::{Accelerator, Hardware};
use crate::session::Session;
use crate::terminal::Terminal;

/// Several times what a boot takes even without KVM.
const DEADLINE: Duration = Duration::from_secs(2);
/// For a user who insists on KVM, and may have a busy host.
const PATIENT_DEADLINE: Duration = Duration::from_secs(10);

pub fn choose(options: &Options, qemu: &Path) -> Result<Accelerator> {
    let device = || File::options().read(true).write(true).open("/dev/kvm");
    let note = Note::about(qemu);
    match options.accel {
        _ if options.icount => Ok(Accelerator::Icount),
        Accel::Tcg => Ok(Accelerator::Tcg),
        Accel::Auto if device().is_err() => Ok(Accelerator::Tcg),
        Accel::Auto => {
            let works = note
                .recall()
                .unwrap_or_else(|| note.remember(boots_on_kvm(DEADLINE)));
            Ok(if works {
                Accelerator::Kvm
            } else {
                Accelerator::Tcg
            })
        }
        Accel::Kvm => {
            device().context("--accel kvm: cannot open /dev/kvm")?;
            if note.recall() != Some(true) && !note.remember(boots_on_kvm(PATIENT_DEADLINE)) {
                bail!(
                    "--accel kvm: /dev/kvm exists, but the guest does not boot on it; use --accel tcg"
                );
            }
            Ok(Accelerator::Kvm)
        }
    }
}

fn boots_on_kvm(deadline: Duration) -> bool {
    let hardware = Hardware {
        accelerator: Accelerator::Kvm,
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
    matches!(session.run(&mut io::sink(), &Terminal::default()), Ok(0))
}

/// The remembered answer, in the user's cache.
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
                "host boot {}, QEMU of {installed}, KVM works: ",
                boot.trim()
            ),
        }
    }

    fn recall(&self) -> Option<bool> {
        let text = fs::read_to_string(self.file.as_ref()?).ok()?;
        text.strip_prefix(&self.circumstances)?.trim().parse().ok()
    }

    /// Without a cache to write to, the only loss is another probe.
    fn remember(&self, works: bool) -> bool {
        if let Some(file) = &self.file {
            _ = file.parent().map(fs::create_dir_all);
            _ = fs::write(file, format!("{}{works}\n", self.circumstances));
        }
        works
    }
}
