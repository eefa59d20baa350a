//! The first process. It gives each driver its devices and the file service its NVDIMM, runs the
//! shell, then unmounts and powers off.
//!
//! If a driver or the service dies, init says so in the log and ends, which stops the machine.

#![no_std]
#![no_main]

extern crate alloc;

mod archive;

use alloc::format;
use alloc::string::String;
use core::fmt::Display;

use console::{Console, Device, Handle};
use nova_archive::{ARGUMENT, MOUNT_OPTIONS, PROBE, PROGRAM};
use nova_client as fs;
use runtime::abi::boot::{DEVICE_MEMORY, FIRMWARE_TABLES, INTERRUPTS, PORTS, SYSTEM};
use runtime::capability::Capability;
use runtime::flag::O_RDWR;
use runtime::process::{self, Command, ExitStatus};
use runtime::scheme::{NewFdFlags, Socket};
use runtime::time::Duration;
use runtime::{Fd, log, system, thread};

use crate::archive::Archive;

/// As the runner's own failures.
const FAILED: u8 = 125;
const POWER_OFF_PATIENCE: Duration = Duration::from_secs(5);

runtime::main!(main);

fn main() {
    if let Err(error) = run() {
        log!("{error}");
    }
}

fn run() -> Result<(), String> {
    let (system, archive, devices) = (take(SYSTEM)?, Archive::take()?, take(DEVICE_MEMORY)?);
    let console = start_console(&archive, &devices)?;
    let status = match archive.entries(PROBE).next() {
        Some(_) => 0,
        None => {
            let nvdimm = start_pmem(&archive, devices)?;
            let _service = start_service(&archive, nvdimm, &console)?;
            // A service that cannot mount says why, and then fails this first request.
            match fs::usage() {
                Ok(_) => unmount(&console, run_shell(&archive, &console)?)?,
                Err(_) => FAILED,
            }
        }
    };
    Console(handle(&console, Handle::Owner)?)
        .report_exit(status)
        .doing("report the status")?;
    Err(system::power_off(&system, status)).doing("power off")
}

fn start_console(archive: &Archive, devices: &Capability) -> Result<Socket, String> {
    let device =
        Device::find(devices, &take(PORTS)?, &take(INTERRUPTS)?).doing("find the console")?;
    let socket = Socket::create().doing("create a scheme")?;
    let mut driver = archive.command("console")?;
    device.pass(&mut driver);
    supervise(
        "the console driver",
        driver.descriptor(console::SOCKET, socket.fd()),
    )?;
    Ok(socket)
}

/// Gives the driver the device address space for good, and returns the NVDIMM's capability.
fn start_pmem(archive: &Archive, devices: Capability) -> Result<Fd, String> {
    let (socket, tables) = (
        Socket::create().doing("create a scheme")?,
        take(FIRMWARE_TABLES)?,
    );
    let mut driver = archive.command("pmem")?;
    driver.descriptor("socket", socket.fd());
    driver
        .descriptor(DEVICE_MEMORY, devices.fd())
        .descriptor(FIRMWARE_TABLES, tables.fd());
    supervise("the pmem driver", &driver)?;
    let root = socket.handle(0, NewFdFlags::empty());
    root.and_then(|root| root.open_at(b"0", O_RDWR))
        .doing("find an NVDIMM")
}

/// Makes its root our current directory. Returns what must outlast any one instance of it.
fn start_service(
    archive: &Archive,
    nvdimm: Fd,
    console: &Socket,
) -> Result<(Socket, Fd, Capability), String> {
    let state = Capability::create_memory(fs::STATE_SIZE).doing("make the service's state")?;
    let (socket, stderr) = (
        Socket::create().doing("create a scheme")?,
        handle(console, Handle::Stderr)?,
    );
    let mut service = archive.command("service")?;
    service.args(archive.entries(MOUNT_OPTIONS)).stderr(&stderr);
    service
        .descriptor("socket", socket.fd())
        .descriptor("state", state.fd());
    supervise("the file service", service.descriptor("nvdimm", &nvdimm))?;
    fs::connect(&socket).doing("reach the file service")?;
    Ok((socket, nvdimm, state))
}

fn run_shell(archive: &Archive, console: &Socket) -> Result<u8, String> {
    let handles = [
        Handle::Stdin,
        Handle::Stdout,
        Handle::Stderr,
        Handle::Terminal,
        Handle::Null,
    ];
    let [stdin, stdout, stderr, terminal, null] = handles.map(|which| handle(console, which));
    let (stdin, stdout, stderr, terminal, null) = (stdin?, stdout?, stderr?, terminal?, null?);
    let program = archive.capability(PROGRAM).doing("pass on the program")?;
    let root = fs::current_dir_handle().doing("pass on the root")?;

    let mut shell = archive.command("shell")?;
    root.pass_as_current_dir(&mut shell);
    shell
        .args(archive.entries(ARGUMENT))
        .stdin(&stdin)
        .stdout(&stdout)
        .stderr(&stderr);
    shell
        .descriptor(console::TERMINAL, &terminal)
        .descriptor(console::NULL, &null);
    if let Some(program) = &program {
        shell.descriptor(PROGRAM, program.fd());
    }
    match shell.status().doing("start the shell")? {
        ExitStatus::Exited(status) => Ok(status),
        death => Err(format!("the shell ended: {death}")),
    }
}

/// Returns the status for the host: `status`, unless the unmount fails.
fn unmount(console: &Socket, status: u8) -> Result<u8, String> {
    let Err(error) = fs::unmount() else {
        return Ok(status);
    };
    runtime::io::print_to(
        &handle(console, Handle::Stderr)?,
        format_args!("cannot unmount: {error}\n"),
    );
    Ok(FAILED)
}

/// Starts a process that the machine cannot do without.
fn supervise(role: &'static str, command: &Command) -> Result<(), String> {
    let child = command.spawn().doing(&format!("start {role}"))?;
    let watch = move || {
        let status = child.wait().expect("the child is ours");
        if matches!(status, ExitStatus::Exited(0 | 1)) {
            // The service exits so after an unmount or a failed mount, as init is powering off.
            thread::sleep(POWER_OFF_PATIENCE);
        }
        log!("{role} ended: {status}");
        process::exit(FAILED);
    };
    thread::spawn(watch).map(drop).doing("start a thread")
}

fn handle(console: &Socket, which: Handle) -> Result<Fd, String> {
    console
        .handle(which as u64, NewFdFlags::empty())
        .doing("open the console")
}

fn take(name: &str) -> Result<Capability, String> {
    Capability::take(name).ok_or(format!("the kernel passed no {name}"))
}

/// Says what init was doing when an error came.
trait Doing<T> {
    fn doing(self, what: &str) -> Result<T, String>;
}

impl<T, E: Display> Doing<T> for Result<T, E> {
    fn doing(self, what: &str) -> Result<T, String> {
        self.map_err(|error| format!("cannot {what}: {error}"))
    }
}
