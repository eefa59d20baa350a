//! The console's hardware. Init cuts it out of the whole machine's, so the driver can reach no more.

use runtime::capability::{Capability, Rights};
use runtime::error::ENODEV;
use runtime::process::Command;
use runtime::{Error, Result};

const COM2: u64 = 0x2f8;
const COM2_PORTS: u64 = 8;
const COM2_INTERRUPT: u64 = 3;

const PCI_ADDRESS: u16 = 0xcf8;
const PCI_DATA: u16 = 0xcfc;
const PCI_IDENTITY: u32 = 0x00;
const PCI_BAR2: u32 = 0x18;
const PCI_BAR3: u32 = 0x1c;
const BAR_FLAGS: u64 = 0xf;
/// Device 0x1110 of vendor 0x1af4.
const IVSHMEM: u32 = 0x1110_1af4;

pub struct Device {
    /// Shared with the host.
    pub memory: Capability,
    /// The serial port on which each side wakes the other.
    pub doorbell: Capability,
    pub interrupt: Capability,
}

impl Device {
    /// Asks the PCI bus where the firmware has put the shared memory.
    pub fn find(
        device_memory: &Capability,
        ports: &Capability,
        interrupts: &Capability,
    ) -> Result<Self> {
        let configuration = |register| {
            ports.write_port(
                PCI_ADDRESS,
                1 << 31 | u32::from(nova_link::PCI_SLOT) << 11 | register,
            )?;
            ports.read_port::<u32>(PCI_DATA)
        };
        if configuration(PCI_IDENTITY)? != IVSHMEM {
            return Err(Error::new(ENODEV));
        }
        let bar = u64::from(configuration(PCI_BAR3)?) << 32 | u64::from(configuration(PCI_BAR2)?);
        let read_write = Rights::READ | Rights::WRITE;
        Ok(Self {
            memory: device_memory.narrow(bar & !BAR_FLAGS, nova_link::SIZE as u64, read_write)?,
            doorbell: ports.narrow(COM2, COM2_PORTS, read_write)?,
            interrupt: interrupts.narrow(COM2_INTERRUPT, 1, Rights::READ)?,
        })
    }

    pub fn pass<'a>(&'a self, driver: &mut Command<'a>) {
        driver.descriptor("memory", self.memory.fd());
        driver.descriptor("doorbell", self.doorbell.fd());
        driver.descriptor("interrupt", self.interrupt.fd());
    }

    /// In the driver, takes what init has passed.
    pub fn take() -> Option<Self> {
        Some(Self {
            memory: Capability::take("memory")?,
            doorbell: Capability::take("doorbell")?,
            interrupt: Capability::take("interrupt")?,
        })
    }
}
