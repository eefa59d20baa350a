//! Starts the first process, with the widest capabilities. `abi::boot` has the contract.

#![forbid(unsafe_code)]

use abi::capability::Rights;
use abi::process::{Credentials, Name, StartRecord};
use abi::{Result, boot};
use alloc::sync::Arc;
use alloc::vec::Vec;

use crate::arch::cpu;
use crate::arch::pvh::BootInfo;
use crate::capability::{Capability, Ram, Resource};
use crate::device::acpi::Firmware;
use crate::device::interrupt;
use crate::file::{File, FileTable};
use crate::memory::firmware_bytes;
use crate::task::load::Program;
use crate::task::process::Process;

/// Leaves room for standard streams.
const FIRST_FD: usize = 3;

pub fn start(boot: &BootInfo, command_line: &[u8], firmware: &Firmware) -> Result<()> {
    let mut start_block = Vec::new();
    StartRecord::Argument(b"init").encode(&mut start_block);
    StartRecord::Argument(command_line).encode(&mut start_block);
    let files = FileTable::default();
    for (fd, (name, capability)) in (FIRST_FD..).zip(capabilities(boot, firmware)?) {
        StartRecord::Descriptor(name.as_bytes(), fd as u32).encode(&mut start_block);
        files.insert(fd, File::Capability(capability))?;
    }
    let archive = firmware_bytes(boot.archive.start, boot.archive.len());
    let program = Program::load(archive, &start_block[..])?;
    Process::spawn(Name::new(b"init"), program, files, Credentials::ROOT).map(drop)
}

fn capabilities(
    boot: &BootInfo,
    firmware: &Firmware,
) -> Result<[(&'static str, Arc<Capability>); 6]> {
    let (read, all) = (Rights::READ, Rights::all());
    let tables = Resource::Ram(Ram::holding(&firmware.tables)?);
    let devices = Resource::Devices(
        boot.ram()
            .iter()
            .cloned()
            .chain(firmware.kernel_devices())
            .collect(),
    );
    Ok([
        (boot::SYSTEM, Capability::root(Resource::System, 0..0, all)),
        (
            boot::BOOT_ARCHIVE,
            Capability::root(Resource::BootArchive, boot.archive.clone(), read),
        ),
        (
            boot::FIRMWARE_TABLES,
            Capability::root(tables, 0..firmware.tables.len(), read),
        ),
        (
            boot::DEVICE_MEMORY,
            Capability::root(devices, 0..cpu::physical_limit(), all),
        ),
        (
            boot::PORTS,
            Capability::root(Resource::Ports, 0..1 << 16, all),
        ),
        (
            boot::INTERRUPTS,
            Capability::root(Resource::Interrupts, 0..interrupt::LINES, all),
        ),
    ])
}
