//! Survives a machine check that reports bad memory, and passes its address to `memory_error`.

use abi::PAGE_SIZE;
use core::ops::Range;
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
const ENABLED: u64 = 1 << 60;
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

/// The cache line or the page that the bank tells of, by its physical address. To go on after any
/// vaguer report would leave bad memory in use.
fn damage(bank: u32, status: u64) -> Option<Range<usize>> {
    const PHYSICAL: u64 = 2;
    if status & (OVERFLOWED | HAS_DETAILS | HAS_ADDRESS) != HAS_DETAILS | HAS_ADDRESS {
        return None;
    }
    let details = read(bank + 3);
    let (address_kind, unknown_bits) = (details >> 6 & 7, details & 0x3f);
    let len = memory_error::LINE.max(1 << unknown_bits);
    let start = read(bank + 2) as usize & !(len - 1);
    (address_kind == PHYSICAL && len <= PAGE_SIZE).then(|| start..start + len)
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
        // QEMU's broadcast gives each other CPU an error that is not enabled, and names nothing.
        let is_uncorrected = status & (UNCORRECTED | ENABLED) == UNCORRECTED | ENABLED;
        let damage = damage(bank, status).filter(|_| status & UNCORRECTED != 0);
        assert!(
            status & CONTEXT_CORRUPT == 0 && (!is_uncorrected || damage.is_some()),
            "fatal machine check, with status {status:#x}"
        );
        damage.into_iter().for_each(memory_error::record);
        write(bank + 1, 0);
    }
    write(GLOBAL_STATUS, 0);
    apic::interrupt_self(trap::MEMORY_ERROR);
}
