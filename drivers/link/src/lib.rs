//! The link between the guest's console driver and `nova-qemu`.
//!
//! Both map the same [`SIZE`] bytes, which start as zeros, and wrap them in a [`Link`]. It holds
//! one ring of messages for each direction. A side that has sent a message, or made room that the
//! other waits for, wakes the other with a byte on the second serial port.
//!
//! What the guest has sent stays readable when QEMU is killed, so no output is ever lost.

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

mod message;
mod ring;

use core::sync::atomic::{AtomicU64, Ordering};

pub use message::{Terminal, ToGuest, ToHost};
pub use ring::{Corrupt, MAX_PAYLOAD, Ring};

/// The size of the shared memory in bytes: a power of two, as a PCI device's memory must be.
pub const SIZE: usize = 1 << 20;

/// The PCI slot of the `ivshmem` device that holds the memory.
pub const PCI_SLOT: u8 = 8;

/// The shared memory.
pub type Memory = [AtomicU64; SIZE / 8];

/// One side's view of the shared memory.
#[derive(Clone, Copy)]
pub struct Link<'a> {
    /// Carries [`ToHost`] messages.
    pub to_host: Ring<'a>,
    /// Carries [`ToGuest`] messages.
    pub to_guest: Ring<'a>,
    terminal: &'a AtomicU64,
}

impl<'a> Link<'a> {
    pub fn new(memory: &'a Memory) -> Self {
        let (to_guest, to_host) = memory[1..].split_at(memory.len() / 4);
        Self {
            to_host: Ring::new(to_host),
            to_guest: Ring::new(to_guest),
            terminal: &memory[0],
        }
    }

    pub fn terminal(&self) -> Terminal {
        Terminal::from_word(self.terminal.load(Ordering::Relaxed))
    }

    pub fn set_terminal(&self, terminal: Terminal) {
        self.terminal.store(terminal.to_word(), Ordering::Relaxed);
    }
}
