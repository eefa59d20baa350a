//! The first process. It gives each driver its devices and the file service its NVDIMM, runs the
//! shell, then unmounts and powers off.

#![no_std]
#![no_main]
#![deny(unsafe_code)]

extern crate alloc;

#[expect(unsafe_code, reason = "the archive is a raw mapping")]
mod archive;
mod machine;
mod service;

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::arch::x86_64::__cpuid;
use core::fmt::Display;

use console::Handle;
use nova_archive::{ARGUMENT, PROBE, PROGRAM};
use nova_client as fs;
use runtime::abi::boot::{DEVICE_MEMORY, FIRMWARE_TABLES, SYSTEM};
use runtime::capability::Capability;
use runtime::flag::{CallFlags, O_RDWR};
use runtime::log;
use runtime::process::ExitStatus;
use runtime::scheme::{NewFdFlags, Socket};

use crate::machine::Machine;
use crate::service::Nvdimm;

/// As the runner's own failures.
const FAILED: u8 = 125;

runtime::main!(main);

fn main() -> u8 {
    let started = take(DEVICE_MEMORY).and_then(|devices| Ok((Machine::start(&devices)?, devices)));
    match started {
        Ok((machine, devices)) => match run(machine, devices) {
            Ok(status) => machine.power_off(status),
            Err(error) => machine.fail(&error),
        },
        // With no console, the log is the only way to the user.
        Err(error) => log!("{error}"),
    }
    FAILED
}

/// Returns the job's status.
fn run(machine: &'static Machine, devices: Capability) -> Result<u8, String> {
    if machine.archive.entries(PROBE).next().is_some() {
        return describe_cpu(machine).map(|()| 0);
    }
    service::start(machine, start_pmem(machine, devices)?)?;
    let status = run_shell(machine);
    if machine.archive.entries(PROGRAM).next().is_some() {
        service::report_activity(machine)?;
    }
    service::unmount()?;
    status
}

/// Tells the runner what a machine on this accelerator can have.
fn describe_cpu(machine: &Machine) -> Result<(), String> {
    const OSPKE: u32 = 1 << 4;
    let bits = __cpuid(0x8000_0008).eax & 0xff;
    let has_keys = __cpuid(0).eax >= 7 && __cpuid(7).ecx & OSPKE != 0;
    let text = format!("{bits} address bits, protection keys: {has_keys}\n");
    let stdout = machine.open(Handle::Stdout)?;
    stdout.write_all(text.as_bytes()).doing("describe the CPU")
}

/// Gives the driver the device address space for good, and returns the NVDIMMs that it finds.
fn start_pmem(machine: &Machine, devices: Capability) -> Result<Vec<Nvdimm>, String> {
    let socket = Socket::create().doing("create a scheme")?;
    let tables = take(FIRMWARE_TABLES)?;
    let mut driver = machine.archive.command("pmem")?;
    driver
        .descriptor("socket", socket.fd())
        .descriptor(DEVICE_MEMORY, devices.fd())
        .descriptor(FIRMWARE_TABLES, tables.fd());
    machine::start_driver("pmem", &driver)?;
    let root = socket
        .handle(0, NewFdFlags::empty())
        .doing("reach the pmem driver")?;
    let find = |number: u64| -> runtime::Result<_> {
        Ok(Nvdimm {
            capability: root.open_at(format!("{number}").as_bytes(), O_RDWR)?,
            node: root.send(&[], CallFlags::empty(), &[number])?,
        })
    };
    let first = find(0).doing("find an NVDIMM")?;
    Ok([first]
        .into_iter()
        .chain((1..).map_while(|number| find(number).ok()))
        .collect())
}

fn run_shell(machine: &Machine) -> Result<u8, String> {
    let archive = &machine.archive;
    let handles = [
        Handle::Stdin,
        Handle::Stdout,
        Handle::Stderr,
        Handle::Terminal,
        Handle::Null,
    ];
    let [stdin, stdout, stderr, terminal, null] = handles.map(|which| machine.open(which));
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
        .descriptor(console::NULL, &null)
        .descriptor(SYSTEM, machine.system.fd());
    if let Some(program) = &program {
        shell.descriptor(PROGRAM, program.fd());
    }
    match shell.status().doing("start the shell")? {
        ExitStatus::Exited(status) => Ok(status),
        death => Err(format!("the shell ended: {death}")),
    }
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
