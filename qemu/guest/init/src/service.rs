//! Keeps the file service running. Call [`start`], and [`unmount`] at the end.
//!
//! The socket, the NVDIMM and the memory with the clients' state are held here, so that each
//! instance of the service carries on where the last one died.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::sync::atomic::Ordering::SeqCst;
use core::sync::atomic::{AtomicBool, AtomicU32};

use console::Handle;
use nova_archive::{MOUNT_OPTIONS, NESTED};
use nova_client as fs;
use runtime::capability::Capability;
use runtime::error::EOPNOTSUPP;
use runtime::process::{Child, ExitStatus};
use runtime::scheme::Socket;
use runtime::{Fd, log, thread};

use crate::machine::Machine;
use crate::{Doing, FAILED};

/// A service that crashes this often in a row, before it answers anyone, will never start.
const MOST_CRASHES: u32 = 10;

const UNMOUNTED: ExitStatus = ExitStatus::Exited(0);
/// The service has told the user why.
const CANNOT_MOUNT: ExitStatus = ExitStatus::Exited(1);

static CRASHES_IN_A_ROW: AtomicU32 = AtomicU32::new(0);
static HAS_UNMOUNTED: AtomicBool = AtomicBool::new(false);

struct Service {
    machine: &'static Machine,
    socket: Socket,
    state: Capability,
    nvdimms: Vec<Nvdimm>,
}

pub struct Nvdimm {
    pub capability: Fd,
    pub node: usize,
}

/// Returns once the file system is mounted, with its root as our current directory.
pub fn start(machine: &'static Machine, nvdimms: Vec<Nvdimm>) -> Result<(), String> {
    let service = Service {
        machine,
        socket: Socket::create().doing("create a scheme")?,
        state: Capability::create_memory(fs::STATE_SIZE).doing("make the service's state")?,
        nvdimms,
    };
    fs::connect(&service.socket).doing("reach the file service")?;
    let first = service.spawn(false)?;
    let keep = move || {
        if let Err(error) = service.keep_running(first) {
            machine.fail(&error);
        }
        // Closing the socket makes calls fail instead of waiting. That may power the machine off,
        // so it must not come before an error's message.
        drop(service);
    };
    thread::spawn(keep).doing("start a thread")?;
    // A service that cannot mount says why, and then fails this first request.
    if fs::usage().is_err() {
        machine.power_off(FAILED);
    }
    CRASHES_IN_A_ROW.store(0, SeqCst);
    Ok(())
}

/// Prints the counters and the trace of a mount that keeps them, since only the shell has commands
/// for that.
pub fn report_activity(machine: &Machine) -> Result<(), String> {
    let Ok(counts) = fs::activity() else {
        return Ok(());
    };
    let line = |(what, count)| format!("{what}: {count}\n");
    let (text, stderr) = (
        String::from_iter(counts.into_iter().map(line)),
        machine.open(Handle::Stderr)?,
    );
    stderr
        .write_all(text.as_bytes())
        .doing("print the counters")?;
    match fs::trace() {
        Err(error) if error.errno() == EOPNOTSUPP => Ok(()),
        trace => (stderr.write_all(&trace.doing("read the trace")?)).doing("print the trace"),
    }
}

pub fn unmount() -> Result<(), String> {
    match fs::unmount() {
        // The job has done it for us.
        Err(_) if HAS_UNMOUNTED.load(SeqCst) => Ok(()),
        result => result.doing("unmount"),
    }
}

impl Service {
    /// `after_crash` lets the new instance blame a request that keeps crashing it.
    fn spawn(&self, after_crash: bool) -> Result<Child, String> {
        let (archive, stderr) = (&self.machine.archive, self.machine.open(Handle::Stderr)?);
        let mut service = archive.command("service")?;
        service
            .args(archive.entries(MOUNT_OPTIONS))
            .args(archive.entries(NESTED).map(|_| NESTED))
            .args(after_crash.then_some("after-crash"))
            .stderr(&stderr);
        service
            .descriptor("socket", self.socket.fd())
            .descriptor("state", self.state.fd());
        for (number, Nvdimm { capability, node }) in self.nvdimms.iter().enumerate() {
            service
                .descriptor(&nova_protocol::nvdimm_name(number), capability)
                .arg(format!("node={node}"));
        }
        service.spawn().doing("start the file service")
    }

    /// Returns after an unmount.
    fn keep_running(&self, mut instance: Child) -> Result<(), String> {
        loop {
            let end = instance.wait().doing("wait for the file service")?;
            match end {
                UNMOUNTED => {
                    HAS_UNMOUNTED.store(true, SeqCst);
                    return Ok(());
                }
                CANNOT_MOUNT => self.machine.power_off(FAILED),
                ExitStatus::Killed => log!("the file service was killed; restarting it"),
                crash if CRASHES_IN_A_ROW.fetch_add(1, SeqCst) + 1 < MOST_CRASHES => {
                    // Clients carry on, but a crash is a bug, and the user should hear of it.
                    self.machine.complain(&format!(
                        "the file service crashed ({crash}); restarting it"
                    ));
                }
                crash => {
                    return Err(format!(
                        "the file service cannot start: it crashed {MOST_CRASHES} times in a row ({crash})"
                    ));
                }
            }
            instance = self.spawn(end != ExitStatus::Killed)?;
            let await_answer = || {
                _ = fs::usage();
                CRASHES_IN_A_ROW.store(0, SeqCst);
            };
            thread::spawn(await_answer).doing("start a thread")?;
        }
    }
}
