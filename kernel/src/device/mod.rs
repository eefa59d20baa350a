//! The few devices that the kernel drives itself. All others belong to programs.

pub mod acpi;
pub mod apic;
pub mod clock;
pub mod interrupt;
pub mod log;
pub mod memory_error;

use x86_64::instructions::port::{Port, PortRead, PortWrite};

use crate::memory::direct;

pub fn read_port<T: PortRead>(port: u16) -> T {
    // SAFETY: a port is the kernel's own, or its capability's holder is trusted with the device.
    unsafe { Port::new(port).read() }
}

pub fn write_port<T: PortWrite>(port: u16, value: T) {
    // SAFETY: as in `read_port`.
    unsafe { Port::new(port).write(value) }
}

/// The memory-mapped registers of a device, by physical address below 4 GiB.
#[derive(Clone, Copy)]
struct Registers(usize);

impl Registers {
    #[inline]
    fn read(self, offset: usize) -> u32 {
        // SAFETY: the firmware says that a device is here, and no program can map it.
        unsafe { direct(self.0 + offset).cast::<u32>().read_volatile() }
    }

    #[inline]
    fn write(self, offset: usize, value: u32) {
        // SAFETY: as in `read`.
        unsafe { direct(self.0 + offset).cast::<u32>().write_volatile(value) }
    }
}
