//! Interrupt lines, for drivers to [`wait`] on. All of them go to the first CPU.

#![forbid(unsafe_code)]

use abi::Result;
use core::sync::atomic::{AtomicBool, Ordering::SeqCst};

use super::acpi::Firmware;
use super::{Registers, apic, write_port};
use crate::arch::trap::FIRST_LINE;
use crate::sync::SpinLock;
use crate::task::wait::WaitQueue;

pub const LINES: usize = 24;
/// Lines from 16 up are PCI's.
const PCI_LINES: u32 = !0xffff;
const LEVEL_TRIGGERED: u32 = 1 << 15;
const MASKED: u32 = 1 << 16;

static CONTROLLER: SpinLock<Controller> = SpinLock::new(Controller {
    registers: Registers(0),
    level_triggered: 0,
    enabled: 0,
});
static FIRED: [AtomicBool; LINES] = [const { AtomicBool::new(false) }; _];
static WAITERS: [WaitQueue; LINES] = [const { WaitQueue::new() }; _];

/// The I/O APIC. The masks have a bit for each line.
struct Controller {
    registers: Registers,
    level_triggered: u32,
    enabled: u32,
}

impl Controller {
    fn write_entry(&self, line: usize, half: usize, value: u32) {
        self.registers.write(0, (0x10 + 2 * line + half) as u32);
        self.registers.write(0x10, value);
    }

    fn is_level_triggered(&self, line: usize) -> bool {
        self.level_triggered & 1 << line != 0
    }

    fn set_enabled(&mut self, line: usize, enabled: bool) {
        if (self.enabled & 1 << line != 0) != enabled {
            self.enabled ^= 1 << line;
            let trigger = if self.is_level_triggered(line) {
                LEVEL_TRIGGERED
            } else {
                0
            };
            let mask = if enabled { 0 } else { MASKED };
            self.write_entry(
                line,
                0,
                (u32::from(FIRST_LINE) + line as u32) | trigger | mask,
            );
        }
    }
}

/// Call it before `apic::init`: once the APIC masks their line, they cannot withdraw an interrupt
/// that the firmware left pending, and QEMU delivers it with no vector.
pub fn silence_legacy_controllers() {
    write_port(0x21, u8::MAX);
    write_port(0xa1, u8::MAX);
}

pub fn init(firmware: &Firmware) {
    let mut controller = CONTROLLER.lock();
    controller.registers = Registers(firmware.io_apic);
    controller.level_triggered = firmware.level_triggered | PCI_LINES;
    (0..LINES).for_each(|line| controller.write_entry(line, 1, u32::from(apic::id()) << 24));
}

pub fn enable(line: usize) {
    CONTROLLER.lock().set_enabled(line, true);
}

/// Waits until `line` has fired since the last wait.
pub fn wait(line: usize, deadline: u64) -> Result<()> {
    enable(line);
    WAITERS[line].wait(deadline, || FIRED[line].swap(false, SeqCst).then_some(()))
}

pub fn fire(line: usize) {
    let mut controller = CONTROLLER.lock();
    // Such a line stays raised until its driver has served the device and waits again.
    if controller.is_level_triggered(line) {
        controller.set_enabled(line, false);
    }
    drop(controller);
    FIRED[line].store(true, SeqCst);
    WAITERS[line].wake_all();
}
