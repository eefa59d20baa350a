//! Each CPU's local APIC: its timer, and interrupts to other CPUs.

#![forbid(unsafe_code)]

use core::sync::atomic::Ordering::Relaxed;

use super::Registers;
use crate::arch::cpu::{self, Cpu};
use crate::arch::trap;

/// Where every CPU finds its own APIC after reset.
pub const ADDRESS: usize = 0xfee0_0000;
const APIC: Registers = Registers(ADDRESS);

const ID: usize = 0x20;
const END_OF_INTERRUPT: usize = 0xb0;
const SPURIOUS_VECTOR: usize = 0xf0;
const COMMAND: usize = 0x300;
const DESTINATION: usize = 0x310;
const TIMER_VECTOR: usize = 0x320;
const LEGACY_LINE: usize = 0x350;
const TIMER_START: usize = 0x380;
const TIMER_COUNT: usize = 0x390;
const TIMER_DIVISOR: usize = 0x3e0;

const ENABLED: u32 = 1 << 8;
const MASKED: u32 = 1 << 16;
const DIVIDE_BY_1: u32 = 0b1011;
const INIT: u32 = 0x4500;
const STARTUP: u32 = 0x4600;
const TO_SELF: u32 = 1 << 18;

pub fn init() {
    APIC.write(SPURIOUS_VECTOR, ENABLED | u32::from(trap::SPURIOUS));
    APIC.write(LEGACY_LINE, MASKED);
    APIC.write(TIMER_DIVISOR, DIVIDE_BY_1);
    APIC.write(TIMER_VECTOR, trap::TIMER.into());
    cpu::current().apic_id.store(id(), Relaxed);
}

pub fn id() -> u8 {
    (APIC.read(ID) >> 24) as u8
}

pub fn end_of_interrupt() {
    APIC.write(END_OF_INTERRUPT, 0);
}

/// Interrupts this CPU once, after `ticks`. Zero stops the timer.
pub fn start_timer(ticks: u32) {
    APIC.write(TIMER_START, ticks);
}

/// The ticks that the timer has left.
pub fn timer_count() -> u32 {
    APIC.read(TIMER_COUNT)
}

pub fn nudge(cpu: &Cpu) {
    send(cpu.apic_id.load(Relaxed), trap::NUDGE.into());
}

/// Safe to call from a machine check, as it leaves the destination register alone.
pub fn interrupt_self(vector: u8) {
    APIC.write(COMMAND, TO_SELF | u32::from(vector));
}

/// Resets a CPU, and starts it at a page of low memory.
pub fn start_cpu(id: u8, address: usize) {
    send(id, INIT);
    for _ in 0..2 {
        send(id, STARTUP | (address >> 12) as u32);
    }
}

fn send(id: u8, command: u32) {
    APIC.write(DESTINATION, u32::from(id) << 24);
    APIC.write(COMMAND, command);
}
