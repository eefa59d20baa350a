//! How a run starts and ends.
//!
//! QEMU boots the kernel's ELF file with `-kernel`. The `-initrd` file starts with init's ELF image;
//! the kernel ignores whatever follows it. Init gets the `-append` text as its one argument, and the
//! descriptors named below. The log goes to COM1.

/// Names the capability to power off and to open any process.
pub const SYSTEM: &str = "system";
/// Names the whole `-initrd` file, as read-only memory.
pub const BOOT_ARCHIVE: &str = "boot-archive";
/// Names read-only memory that holds every ACPI table that the root table lists, back to back.
pub const FIRMWARE_TABLES: &str = "firmware-tables";
/// Names the physical address space, less RAM and the kernel's own devices.
pub const DEVICE_MEMORY: &str = "device-memory";
/// Names all I/O ports.
pub const PORTS: &str = "ports";
/// Names all interrupt lines.
pub const INTERRUPTS: &str = "interrupts";

/// Where the kernel expects QEMU's `isa-debug-exit` device. Writing `v` makes QEMU exit with
/// status `2 * v + 1`.
pub const EXIT_PORT: u16 = 0xf4;
/// Written to [`EXIT_PORT`] on power-off, after a last log line of [`POWER_OFF_LINE`] and the status.
pub const EXIT_POWER_OFF: u8 = 0x10;
/// Written to [`EXIT_PORT`] when the kernel panics or init ends, after a [`PANIC_LINE`].
pub const EXIT_PANIC: u8 = 0x11;
/// Starts the log line that gives the power-off status, in decimal.
pub const POWER_OFF_LINE: &str = "kernel: power off with status ";
/// Starts the log line that gives the cause of a panic.
pub const PANIC_LINE: &str = "kernel: panic: ";
