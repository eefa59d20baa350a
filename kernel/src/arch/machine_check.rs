//! Survives a machine check that reports bad memory, and passes its address to `memory_error`.

use x86_64::registers::model_specific::Msr;

use super::trap;
use crate::device::{apic, memory_error};

const CAPABILITIES: u32 = 0x179;
const GLOBAL_STATUS: u32 = 0x17a;
const GLOBAL_CONTROL: u32 = 0x17b;
/// Each bank has four registers from here: control, status, address and details.
const BANKS: u32 = 0x400;

const HAS_GLOBAL_CONTROL: u64 = 1 << 8;
const CAN_RESTART: u64 = 1;
const VALID: u64 = 1 << 63;
const UNCORRECTED: u64 = 1 << 61;
const HAS_ADDRESS: u64 = 1 << 58;
const CONTEXT_CORRUPT: u64 = 1 << 57;

fn read(register: u32) -> u64 {
    // SAFETY: every x86-64 CPU has the machine check registers, and reading them has no effect.
    unsafe { Msr::new(register).read() }
}

fn write(register: u32, value: u64) {
    // SAFETY: these registers only govern the reporting of errors.
    unsafe { Msr::new(register).write(value) }
}

/// The first register of each bank.
fn banks() -> impl Iterator<Item = u32> {
    (0..read(CAPABILITIES) as u8).map(|bank| BANKS + 4 * u32::from(bank))
}

pub fn enable() {
    if read(CAPABILITIES) & HAS_GLOBAL_CONTROL != 0 {
        write(GLOBAL_CONTROL, u64::MAX);
    }
    for bank in banks() {
        write(bank, u64::MAX);
        write(bank + 1, 0);
    }
}

/// It may have interrupted anything, so it takes no lock and does not use `cpu::current`.
pub fn handle(from_user: bool) {
    assert!(
        from_user || read(GLOBAL_STATUS) & CAN_RESTART != 0,
        "machine check in the kernel"
    );
    for bank in banks() {
        let status = read(bank + 1);
        if status & VALID == 0 {
            continue;
        }
        assert!(
            status & CONTEXT_CORRUPT == 0,
            "fatal machine check, with status {status:#x}"
        );
        if status & UNCORRECTED != 0 && status & HAS_ADDRESS != 0 {
            memory_error::record(read(bank + 2) as usize);
        }
        write(bank + 1, 0);
    }
    write(GLOBAL_STATUS, 0);
    apic::interrupt_self(trap::MEMORY_ERROR);
}
