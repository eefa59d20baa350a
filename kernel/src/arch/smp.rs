//! Starts the other CPUs, all at once. They are numbered in the firmware's order.

use abi::MAX_CPUS;
use alloc::vec::Vec;
use core::arch::global_asm;
use core::arch::x86_64::__cpuid;
use core::sync::atomic::{AtomicU32, AtomicUsize, Ordering::Relaxed};

use super::cpu;
use crate::device::acpi::Processor;
use crate::device::{apic, clock};
use crate::memory::stack::KernelStack;
use crate::memory::{KERNEL_BASE, direct};
use crate::sync::{RelaxStrategy, Spin};

/// A CPU starts in real mode, so its first code lies in a page of low memory.
const TRAMPOLINE: usize = 0x8000;
/// How long to wait for a CPU, which a busy host may be slow to run.
const PATIENCE: u64 = 60_000_000_000;

/// By number. The first is the one that booted.
static PROCESSORS: spin::Once<Vec<Processor>> = spin::Once::new();
/// Each CPU takes the next stack as it arrives.
static NEXT_INDEX: AtomicU32 = AtomicU32::new(1);
static STACKS: [AtomicUsize; MAX_CPUS] = [const { AtomicUsize::new(0) }; _];

global_asm!(
    include_str!("boot.s"),
    kernel_base = const KERNEL_BASE,
    main = sym crate::main,
    secondary_main = sym crate::secondary_main,
    next_index = sym NEXT_INDEX,
    stacks = sym STACKS,
    options(att_syntax),
);

unsafe extern "C" {
    static trampoline: u8;
    static trampoline_end: u8;
}

/// Gives a CPU that has just started its number and its node.
pub fn identify() {
    let (processors, apic_id) = (PROCESSORS.wait(), (__cpuid(1).ebx >> 24) as u8);
    let index = processors.iter().position(|cpu| cpu.apic_id == apic_id);
    cpu::identify(index.expect("only listed CPUs are started"));
    cpu::enable_features();
    cpu::take_place(processors);
}

/// Returns once these CPUs, which include the caller's, all run.
pub fn start_others(listed: &[Processor]) {
    let (start, end) = (&raw const trampoline, &raw const trampoline_end);
    // SAFETY: the source is kernel code, and the frame allocator never hands out low memory.
    unsafe { direct(TRAMPOLINE).copy_from(start, end.addr() - start.addr()) };

    let mut processors = listed.to_vec();
    processors.sort_by_key(|cpu| cpu.apic_id != apic::id());
    processors.truncate(MAX_CPUS);
    let processors = PROCESSORS.call_once(|| processors);
    cpu::take_place(processors);
    let count = processors.len();
    for stack in &STACKS[1..count] {
        stack.store(KernelStack::permanent(), Relaxed);
    }
    for cpu in &processors[1..] {
        apic::start_cpu(cpu.apic_id, TRAMPOLINE);
    }
    let deadline = clock::now() + PATIENCE;
    while cpu::count() < count {
        assert!(
            clock::now() < deadline,
            "only {} of {count} CPUs started",
            cpu::count()
        );
        Spin::relax();
    }
}
