//! Starts the other CPUs, all at once. Each numbers itself as it arrives.

use abi::MAX_CPUS;
use core::arch::global_asm;
use core::sync::atomic::{AtomicU32, AtomicUsize, Ordering::Relaxed};

use super::cpu;
use crate::device::{apic, clock};
use crate::memory::stack::KernelStack;
use crate::memory::{KERNEL_BASE, direct};
use crate::sync::{RelaxStrategy, Spin};

/// A CPU starts in real mode, so its first code lies in a page of low memory.
const TRAMPOLINE: usize = 0x8000;
/// How long to wait for a CPU, which a busy host may be slow to run.
const PATIENCE: u64 = 60_000_000_000;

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

/// Returns once the CPUs with these APIC ids, which include the caller's, all run.
pub fn start_others(apic_ids: &[u8]) {
    let (start, end) = (&raw const trampoline, &raw const trampoline_end);
    // SAFETY: the source is kernel code, and the frame allocator never hands out low memory.
    unsafe { direct(TRAMPOLINE).copy_from(start, end.addr() - start.addr()) };

    let others = apic_ids
        .iter()
        .filter(|&&id| id != apic::id())
        .take(MAX_CPUS - 1);
    let count = 1 + others.clone().count();
    for stack in &STACKS[1..count] {
        stack.store(KernelStack::permanent(), Relaxed);
    }
    others.for_each(|&id| apic::start_cpu(id, TRAMPOLINE));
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
