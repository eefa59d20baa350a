//! The machine that the options describe. Make a [`Machine`] once, and boot it as often as needed.

use std::io::Write;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::{fs, thread};

use anyhow::{Context, Result};

use crate::guest::Guest;
use crate::image::Images;
use crate::machine_check::Injector;
use crate::options::Options;
use crate::qemu::{self, Hardware};
use crate::session::Session;
use crate::terminal::Terminal;
use crate::{accel, image};

const MOST_DEFAULT_CPUS: usize = 4;

pub struct Machine<'a> {
    pub hardware: Hardware,
    options: &'a Options,
    paths: &'a [PathBuf],
    terminal: &'a Terminal,
}

impl<'a> Machine<'a> {
    /// Its NVDIMMs are the images at `paths`. Without any, each node gets a fresh one at each boot.
    pub fn new(options: &'a Options, paths: &'a [PathBuf], terminal: &'a Terminal) -> Result<Self> {
        let nodes = options.nodes.min(cpus(options));
        let sizes = match paths {
            [] => vec![image::new_size(options); nodes as usize],
            _ => Vec::from_iter(paths.iter().map(|path| image::size(path, options))),
        };
        let address_bits = qemu::address_bits(options.memory, &sizes);
        let hardware = Hardware {
            accelerator: accel::choose(options, address_bits, &qemu::locate()?)?,
            cpus: cpus(options),
            nodes,
            memory: options.memory,
            preallocate: false,
        };
        Ok(Self {
            hardware,
            options,
            paths,
            terminal,
        })
    }

    /// Returns the status of the guest's job.
    pub fn boot(&self, guest: &Guest, stdout: &mut (dyn Write + Send)) -> Result<u8> {
        let (options, paths) = (self.options, self.paths);
        let images = match paths {
            [] => Images::temporary(self.hardware.nodes, options)?,
            _ => Images::open_or_create(paths, options)?,
        };
        let mut session = Session {
            images: &images.files,
            timeout: options.timeout,
            verbose: options.verbose,
            ..Session::new(self.hardware, guest)
        };
        let debugging = options.gdb.then(tempfile::tempdir).transpose()?;
        if let Some(directory) = &debugging {
            session.debugger = Some(invite_debugger(guest, directory.path()).context("--gdb")?);
        }

        let ended = if let Some(marker) = &options.machine_check {
            let (ours, qemus) = UnixStream::pair()?;
            session.monitor = Some(qemus);
            session.run(
                &mut Injector::new(stdout, marker, &images, ours),
                self.terminal,
            )
        } else {
            session.run(stdout, self.terminal)
        };
        // After a failure too, for the calls that had returned.
        let synced = match paths {
            [] => Ok(()),
            _ => images.sync().with_context(|| image::show(paths)),
        };
        ended.and_then(|status| synced.map(|()| status))
    }
}

/// How many virtual CPUs the options ask for, or leave to the host to decide.
pub fn cpus(options: &Options) -> u32 {
    let host_cpus = thread::available_parallelism().map_or(1, usize::from);
    let most = if options.icount { 1 } else { MOST_DEFAULT_CPUS };
    options
        .cpus
        .unwrap_or((host_cpus.min(most) as u32).max(options.nodes))
}

/// Puts the guest's programs and a socket for gdb in `directory`, and says how to use them.
fn invite_debugger(guest: &Guest, directory: &Path) -> Result<UnixListener> {
    for (name, program) in guest.programs() {
        fs::write(directory.join(name), program)?;
    }
    let listener = UnixListener::bind(directory.join("gdb"))?;
    let directory = directory.display();
    eprintln!("nova-qemu: waiting for: gdb {directory}/kernel -ex 'target remote {directory}/gdb'");
    eprintln!("nova-qemu: the guest's other programs are in the same directory");
    Ok(listener)
}
