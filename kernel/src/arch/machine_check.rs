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
const STOPPED_AT_THE_ERROR: u64 = 1 << 1;
const VALID: u64 = 1 << 63;
const OVERFLOWED: u64 = 1 << 62;
const UNCORRECTED: u64 = 1 << 61;
const HAS_DETAILS: u64 = 1 << 59;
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

/// Whether the bank tells of exactly one cache line, by its physical address. To go on after any
/// other report would leave bad memory in use.
fn names_its_line(bank: u32, status: u64) -> bool {
    const PHYSICAL: u64 = 2;
    const LINE_BITS: u64 = 6;
    if status & (OVERFLOWED | HAS_DETAILS | HAS_ADDRESS) != HAS_DETAILS | HAS_ADDRESS {
        return false;
    }
    let details = read(bank + 3);
    let (address_kind, unknown_bits) = (details >> 6 & 7, details & 0x3f);
    address_kind == PHYSICAL && unknown_bits <= LINE_BITS
}

/// It may have interrupted anything, so it takes no lock and does not use `cpu::current`.
pub fn handle(from_user: bool) {
    let global = read(GLOBAL_STATUS);
    assert!(
        global & CAN_RESTART != 0 || (from_user && global & STOPPED_AT_THE_ERROR != 0),
        "machine check that nothing can resume from"
    );
    for bank in banks() {
        let status = read(bank + 1);
        if status & VALID == 0 {
            continue;
        }
        let is_uncorrected = status & UNCORRECTED != 0;
        assert!(
            status & CONTEXT_CORRUPT == 0 && (!is_uncorrected || names_its_line(bank, status)),
            "fatal machine check, with status {status:#x}"
        );
        if is_uncorrected {
            memory_error::record(read(bank + 2) as usize);
        }
        write(bank + 1, 0);
    }
    write(GLOBAL_STATUS, 0);
    apic::interrupt_self(trap::MEMORY_ERROR);
}
