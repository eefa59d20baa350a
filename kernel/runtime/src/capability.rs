//! Capabilities for memory, I/O ports and interrupt lines.
//!
//! Init starts with the widest ones (`abi::boot`). Offsets count from the start of a capability's
//! own range, so on those they are physical addresses, port numbers and line numbers.

#![forbid(unsafe_code)]

use abi::Result;
pub use abi::capability::{CapabilityInfo, Rights};
use abi::number::*;

use crate::memory::{MapFlags, Mapping};
use crate::raw::{command, query};
use crate::time::{Instant, deadline_word};
use crate::{Fd, env};

/// A descriptor for a range of some resource.
#[derive(Debug)]
pub struct Capability(Fd);

impl From<Fd> for Capability {
    fn from(fd: Fd) -> Self {
        Self(fd)
    }
}

impl Capability {
    /// Takes the capability that the parent passed as `name`.
    pub fn take(name: &str) -> Option<Self> {
        env::take_descriptor(name).map(Self)
    }

    /// Creates `len` bytes of zeroed RAM, which last as long as any descriptor or mapping of them.
    /// Pages take memory only once they are touched.
    pub fn create_memory(len: u64) -> Result<Self> {
        command(SYS_MEMORY_CREATE, [len as usize]).map(|fd| Self(Fd::from_raw(fd)))
    }

    /// The descriptor, to pass on or to map.
    pub fn fd(&self) -> &Fd {
        &self.0
    }

    /// Its kind, range and rights.
    pub fn info(&self) -> Result<CapabilityInfo> {
        query(SYS_DESCRIBE, |info| [self.0.raw(), info])
    }

    /// Derives a capability for a part of this one; for memory, whole pages. Fails with `EPERM` if
    /// the range or the rights go beyond this one's.
    pub fn narrow(&self, start: u64, len: u64, rights: Rights) -> Result<Self> {
        let arguments = [
            self.0.raw(),
            start as usize,
            len as usize,
            rights.bits() as usize,
        ];
        command(SYS_NARROW, arguments).map(|fd| Self(Fd::from_raw(fd)))
    }

    /// Cancels every capability derived from this one so far, with all that was mapped through them.
    pub fn revoke_derived(&self) -> Result<()> {
        command(SYS_REVOKE_DERIVED, [self.0.raw()]).map(drop)
    }

    /// Maps the whole range, shared, with the `PROT_` bits in `flags`.
    pub fn map(&self, flags: MapFlags) -> Result<Mapping> {
        Mapping::new(
            &self.0,
            0,
            self.info()?.len as usize,
            flags | MapFlags::MAP_SHARED,
        )
    }

    /// Reads a `u8`, `u16` or `u32` from a port.
    pub fn read_port<T: PortValue>(&self, offset: u16) -> Result<T> {
        command(SYS_PORT_READ, [self.0.raw(), offset.into(), size_of::<T>()]).map(T::truncate)
    }

    /// Writes a `u8`, `u16` or `u32` to a port.
    pub fn write_port<T: PortValue>(&self, offset: u16, value: T) -> Result<()> {
        let value = value.into() as usize;
        command(
            SYS_PORT_WRITE,
            [self.0.raw(), offset.into(), size_of::<T>(), value],
        )
        .map(drop)
    }

    /// Waits until an interrupt line has fired since the last wait, or fails with `ETIMEDOUT`.
    /// A line is enabled when a capability for it alone is derived, or at the first wait.
    pub fn wait_for_interrupt(&self, offset: u8, deadline: Option<Instant>) -> Result<()> {
        command(
            SYS_INTERRUPT_WAIT,
            [self.0.raw(), offset.into(), deadline_word(deadline)],
        )
        .map(drop)
    }

    /// Waits for the next machine check in this range of device memory, and returns its offset.
    /// Errors that arrive while nobody waits are kept. One that names a page gives each of its lines.
    pub fn wait_for_memory_error(&self, deadline: Option<Instant>) -> Result<u64> {
        command(
            SYS_MEMORY_ERROR_WAIT,
            [self.0.raw(), deadline_word(deadline)],
        )
        .map(|at| at as u64)
    }
}

/// The widths that a port has.
pub trait PortValue: Into<u32> {
    /// The low bits of `word`.
    fn truncate(word: usize) -> Self;
}

macro_rules! port_values {
    ($($type:ty),*) => {$(
        impl PortValue for $type {
            fn truncate(word: usize) -> Self {
                word as Self
            }
        }
    )*};
}
port_values!(u8, u16, u32);
