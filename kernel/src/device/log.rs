//! The log on COM1, and the two ends of a run: power-off and panic.

#![forbid(unsafe_code)]

use abi::boot::{EXIT_PANIC, EXIT_PORT, EXIT_POWER_OFF, PANIC_LINE, POWER_OFF_LINE};
use core::fmt::{self, Write};
use core::panic::PanicInfo;

use super::{read_port, write_port};
use crate::sync::SpinLock;

const DATA: u16 = 0x3f8;
const LINE_CONTROL: u16 = DATA + 3;
const LINE_STATUS: u16 = DATA + 5;
const EIGHT_BITS: u8 = 3;
const READY: u8 = 1 << 5;

static SERIAL: SpinLock<Serial> = SpinLock::new(Serial);

struct Serial;

impl Write for Serial {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        for byte in text.bytes() {
            while read_port::<u8>(LINE_STATUS) & READY == 0 {}
            write_port(DATA, byte);
        }
        Ok(())
    }
}

/// Logs a line from the kernel.
#[macro_export]
macro_rules! log {
    ($($text:tt)*) => { $crate::device::log::line(format_args!("kernel: {}", format_args!($($text)*))) };
}

pub fn init() {
    write_port(LINE_CONTROL, EIGHT_BITS);
}

pub fn line(text: fmt::Arguments) {
    let _ = writeln!(SERIAL.lock(), "{text}");
}

pub fn power_off(status: u8) -> ! {
    let mut serial = SERIAL.lock();
    let _ = writeln!(serial, "{POWER_OFF_LINE}{status}");
    exit(EXIT_POWER_OFF)
}

/// Takes no lock: this CPU may hold it.
#[panic_handler]
fn panic(info: &PanicInfo) -> ! {
    let _ = write!(Serial, "\n{PANIC_LINE}{}", info.message());
    let _ = match info.location() {
        Some(location) => writeln!(Serial, " ({location})"),
        None => writeln!(Serial),
    };
    exit(EXIT_PANIC)
}

fn exit(code: u8) -> ! {
    write_port(EXIT_PORT, code);
    loop {
        x86_64::instructions::hlt();
    }
}
