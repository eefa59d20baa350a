//! The microkernel: address spaces, threads, capabilities, and requests to schemes.
//!
//! Each thread has a kernel stack and may block anywhere that it holds no lock. Interrupts are off
//! in the kernel, except while it idles and at [`task::scheduler::breathe`]. To follow a request,
//! start at [`syscall`], then read [`scheme`]; for a page fault, read `memory/fault.rs`.

#![no_std]
#![no_main]

extern crate alloc;

mod arch;
mod capability;
mod device;
mod file;
mod init;
mod memory;
mod scheme;
mod sync;
mod syscall;
mod task;

use abi::{Error, Result};
use arch::pvh::BootInfo;
use device::acpi::Firmware;

/// Where the first CPU arrives from `boot.s`, with the physical address of PVH's start block.
extern "C" fn main(start_block: u32) -> ! {
    arch::cpu::identify(0);
    device::log::init();
    arch::cpu::enable_features();
    if arch::hypervisor::is_emulator() {
        sync::pause_seldom();
    }
    let boot = BootInfo::read(start_block.into());
    memory::init(&boot);
    arch::tables::load();

    let firmware = Firmware::read(boot.rsdp);
    device::interrupt::silence_legacy_controllers();
    device::apic::init();
    device::clock::init(&firmware);
    device::interrupt::init(&firmware);
    task::scheduler::adopt_cpu();
    let command_line = boot.command_line();
    arch::smp::start_others(&firmware.cpus);

    let (cpus, memory) = (arch::cpu::count(), memory::frame::total_bytes() >> 20);
    log!("{cpus} CPUs, {memory} MiB of RAM");
    if let Err(error) = init::start(&boot, &command_line, &firmware) {
        panic!("cannot start init from the boot archive: {error}");
    }
    task::scheduler::idle()
}

/// Where every other CPU arrives.
extern "C" fn secondary_main() -> ! {
    arch::smp::identify();
    arch::tables::load();
    device::apic::init();
    task::scheduler::adopt_cpu();
    task::scheduler::idle()
}

/// The error `errno`, as a result.
#[inline]
fn fail<T>(errno: i32) -> Result<T> {
    Err(Error::new(errno))
}

/// Fails with `errno` unless `condition` holds.
#[inline]
fn ensure(condition: bool, errno: i32) -> Result<()> {
    if condition { Ok(()) } else { fail(errno) }
}
