//! Capabilities: descriptors for a range of some resource, with rights over it.

bitflags::bitflags! {
    /// What the holder of a capability, or of a mapping, may do.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    #[repr(transparent)]
    pub struct Rights: u32 {
        /// Load from memory, read a port, wait for an interrupt.
        const READ = 1;
        /// Store to memory, write a port.
        const WRITE = 2;
        /// Run code from memory.
        const EXECUTE = 4;
    }
}

/// The result of `SYS_DESCRIBE`.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct CapabilityInfo {
    /// Where the range starts in its resource: for device memory, the physical address.
    pub start: u64,
    /// The length of the range, in bytes, ports or lines.
    pub len: u64,
    /// What the holder may do.
    pub rights: Rights,
    /// One of the constants of this type.
    pub kind: u32,
}
crate::plain!(CapabilityInfo, 24);

impl CapabilityInfo {
    /// The right to power off and to open any process.
    pub const SYSTEM: u32 = 0;
    /// Ordinary memory.
    pub const RAM: u32 = 1;
    /// Physical addresses that are not RAM.
    pub const DEVICE_MEMORY: u32 = 2;
    /// I/O ports.
    pub const PORTS: u32 = 3;
    /// Interrupt lines.
    pub const INTERRUPTS: u32 = 4;
}
