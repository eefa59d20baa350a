//! The guest's end of the link. One thread calls [`Host::listen`]; any may [`Host::send`].

use alloc::vec::Vec;

use console::{Device, Terminal};
use nova_link::{Link, Memory, ToGuest, ToHost};
use runtime::error::EPROTO;
use runtime::memory::READ_WRITE;
use runtime::sync::{Condvar, Mutex};
use runtime::{Error, Result};

/// The registers of a 16550 serial port.
const DATA: u16 = 0;
const INTERRUPT_ENABLE: u16 = 1;
const FIFO_CONTROL: u16 = 2;
const LINE_CONTROL: u16 = 3;
const MODEM_CONTROL: u16 = 4;
const LINE_STATUS: u16 = 5;

const EIGHT_BITS: u8 = 0x03;
const FIFO_ON: u8 = 0x01;
const READY_WITH_INTERRUPTS: u8 = 0x0b;
const DATA_RECEIVED: u8 = 0x01;

pub struct Host {
    device: Device,
    link: Link<'static>,
    sending: Mutex<()>,
    rung: Condvar,
}

impl Host {
    pub fn connect(device: Device) -> Result<Self> {
        let mapping = device.memory.map(READ_WRITE)?;
        assert_eq!(mapping.len(), size_of::<Memory>());
        // SAFETY: the mapping has the right size and is never unmapped. Both sides reach it through
        // atomics alone, for which any contents are valid.
        let link = Link::new(unsafe { &*mapping.into_raw().cast() });
        for (register, value) in [
            (LINE_CONTROL, EIGHT_BITS),
            (FIFO_CONTROL, FIFO_ON),
            (MODEM_CONTROL, READY_WITH_INTERRUPTS),
            (INTERRUPT_ENABLE, DATA_RECEIVED),
        ] {
            device.doorbell.write_port(register, value)?;
        }
        Ok(Self {
            device,
            link,
            sending: Mutex::new(()),
            rung: Condvar::new(),
        })
    }

    pub fn terminal(&self) -> Terminal {
        self.link.terminal()
    }

    /// Waits for room in the ring, if the host is behind.
    pub fn send(&self, message: ToHost) -> Result<()> {
        let mut turn = self.sending.lock();
        while !message.send(self.link.to_host) {
            self.rung.wait(&mut turn);
        }
        self.device.doorbell.write_port(DATA, 0u8)
    }

    /// Passes each message to `receive`, which must not wait for a sender. Returns only on error.
    pub fn listen(&self, mut receive: impl FnMut(ToGuest)) -> Result<()> {
        let (doorbell, mut buffer) = (&self.device.doorbell, Vec::new());
        loop {
            // The interrupt is an edge: the next comes only once the port has been emptied.
            while doorbell.read_port::<u8>(LINE_STATUS)? & DATA_RECEIVED != 0 {
                doorbell.read_port::<u8>(DATA)?;
            }
            // With the lock, no sender is between finding the ring full and going to sleep.
            drop(self.sending.lock());
            self.rung.notify_all();
            while let Some(message) =
                ToGuest::receive(self.link.to_guest, &mut buffer).map_err(|_| Error::new(EPROTO))?
            {
                receive(message);
            }
            self.device.interrupt.wait_for_interrupt(0, None)?;
        }
    }
}
