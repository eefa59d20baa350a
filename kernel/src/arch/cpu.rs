//! Each CPU's own state, found through GS, and the features that the kernel turns on.

use abi::{CPU_NUMBER_BITS, MAX_CPUS};
use core::arch::asm;
use core::arch::x86_64::{__cpuid, __cpuid_count};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, AtomicUsize};
use x86_64::registers::control::{Cr4, Cr4Flags};
use x86_64::registers::model_specific::Msr;
use x86_64::registers::xcontrol::XCr0;

use super::{machine_check, tables::TaskState, tlb};
use crate::device::acpi::Processor;
use crate::task::{scheduler, timer};

pub const FS_BASE: u32 = 0xc000_0100;
const GS_BASE: u32 = 0xc000_0101;
/// The GS base that `swapgs` brings in: while the kernel runs, the program's.
pub const OTHER_GS_BASE: u32 = 0xc000_0102;
const TSC_AUX: u32 = 0xc000_0103;

/// The registers that XSAVE keeps for a program: x87, SSE and AVX.
pub const VECTOR_COMPONENTS: u64 = 0b111;

static CPUS: [Cpu; MAX_CPUS] = [const { Cpu::new() }; _];
static ONLINE: AtomicU64 = AtomicU64::new(0);
pub static HAS_AVX: AtomicBool = AtomicBool::new(false);
static HAS_KEYS: AtomicBool = AtomicBool::new(false);

#[repr(C, align(128))]
pub struct Cpu {
    /// The address of this very structure.
    this: AtomicUsize,
    /// Where `entry.s` keeps the program's stack pointer for a moment.
    pub(super) scratch: AtomicUsize,
    /// The address of the current process's `Reflection`.
    pub(super) reflection: AtomicUsize,
    pub(super) task_state: TaskState,
    pub(super) shootdowns: tlb::Shootdowns,
    pub scheduler: scheduler::Local,
    pub timers: timer::Timers,
    pub apic_id: AtomicU8,
    /// Counts the turns of its spin loops.
    pub spins: AtomicU8,
    neighbours: AtomicU64,
    index: AtomicUsize,
}

impl Cpu {
    const fn new() -> Self {
        Self {
            this: AtomicUsize::new(0),
            scratch: AtomicUsize::new(0),
            reflection: AtomicUsize::new(0),
            task_state: TaskState::new(),
            shootdowns: tlb::Shootdowns::new(),
            scheduler: scheduler::Local::new(),
            timers: timer::Timers::new(),
            apic_id: AtomicU8::new(0),
            spins: AtomicU8::new(0),
            neighbours: AtomicU64::new(0),
            index: AtomicUsize::new(0),
        }
    }

    /// This CPU's bit in a mask of CPUs.
    #[inline]
    pub fn bit(&self) -> u64 {
        1 << self.index.load(Relaxed)
    }

    /// The mask of the other CPUs on its NUMA node.
    #[inline]
    pub fn neighbours(&self) -> u64 {
        self.neighbours.load(Relaxed)
    }

    /// Makes this CPU count, and lets others send it interrupts.
    pub fn set_online(&self) {
        ONLINE.fetch_or(self.bit(), Release);
    }
}

/// The CPU that runs the caller. After blocking, the caller may be on another.
#[inline]
pub fn current() -> &'static Cpu {
    let cpu: *const Cpu;
    // SAFETY: `identify` pointed GS at an element of `CPUS`, which starts with its own address.
    unsafe {
        asm!("mov {}, gs:[0]", out(reg) cpu, options(nostack, readonly, preserves_flags));
        &*cpu
    }
}

/// The mask of the CPUs that run.
pub fn online() -> u64 {
    ONLINE.load(Acquire)
}

pub fn count() -> usize {
    online().count_ones() as usize
}

/// The CPUs in `mask`.
pub fn each(mut mask: u64) -> impl Iterator<Item = &'static Cpu> {
    core::iter::from_fn(move || {
        let cpu = CPUS.get(mask.trailing_zeros() as usize)?;
        mask &= mask - 1;
        Some(cpu)
    })
}

/// Makes [`current`] work. It comes before anything else, since even locks use it.
pub fn identify(index: usize) {
    let cpu = &CPUS[index];
    cpu.this.store(&raw const *cpu as usize, Relaxed);
    cpu.index.store(index, Relaxed);
    // SAFETY: nothing has used GS yet.
    unsafe { Msr::new(GS_BASE).write(&raw const *cpu as u64) };
}

/// Tells this CPU, and through `rdtscp` its programs, where it stands among `processors`.
pub fn take_place(processors: &[Processor]) {
    let (cpu, index) = (current(), current().index.load(Relaxed));
    let node = processors[index].node;
    let on_node = (0..)
        .zip(processors)
        .filter(|(_, other)| other.node == node);
    let on_node = on_node.fold(0, |mask, (index, _)| mask | 1 << index);
    cpu.neighbours.store(on_node & !cpu.bit(), Relaxed);
    // SAFETY: only `rdtscp` reads the register, and `enable_features` has checked for that.
    unsafe { Msr::new(TSC_AUX).write((index as u32 | node << CPU_NUMBER_BITS).into()) };
}

pub fn enable_features() {
    let (basic, extended) = (__cpuid(1).ecx, __cpuid_count(7, 0));
    let has_leaf_7 = __cpuid(0).eax >= 7;
    let has_avx = basic & 1 << 26 != 0 && basic & 1 << 28 != 0;
    let has_keys = has_leaf_7 && extended.ecx & 1 << 3 != 0;
    let has_smep = has_leaf_7 && extended.ebx & 1 << 7 != 0;
    assert!(
        __cpuid(0x8000_0001).edx & 1 << 27 != 0,
        "the CPU lacks the rdtscp instruction"
    );

    let mut flags = Cr4::read() | Cr4Flags::MACHINE_CHECK_EXCEPTION;
    flags.set(Cr4Flags::OSXSAVE, has_avx);
    flags.set(Cr4Flags::PROTECTION_KEY_USER, has_keys);
    flags.set(Cr4Flags::SUPERVISOR_MODE_EXECUTION_PROTECTION, has_smep);
    // SAFETY: the CPU has each feature, and none changes the meaning of existing memory.
    unsafe {
        Cr4::write(flags);

        if has_avx {
            XCr0::write_raw(VECTOR_COMPONENTS);
        }
    }
    HAS_AVX.store(has_avx, Relaxed);
    HAS_KEYS.store(has_keys, Relaxed);
    if has_avx {
        // SAFETY: the CPUs are alike, and each comes here before it copies anything long.
        unsafe { bare::use_avx() };
    }
    machine_check::enable();
}

/// Whether pages can have protection keys.
#[inline]
pub fn has_keys() -> bool {
    HAS_KEYS.load(Relaxed)
}

/// The current thread's PKRU: two bits a key, which deny access and deny stores.
#[inline]
pub fn key_rights() -> u32 {
    let mut rights = 0;
    if has_keys() {
        // SAFETY: the CPU has the instruction, and it only reads a register.
        unsafe {
            asm!("rdpkru", in("ecx") 0, out("eax") rights, out("edx") _, options(nomem, nostack))
        };
    }
    rights
}

/// One past the highest physical address.
pub fn physical_limit() -> usize {
    1 << (__cpuid(0x8000_0008).eax & 0xff)
}

/// Takes any pending interrupt; with `HALT`, waits for one first.
#[inline]
pub fn take_interrupts<const HALT: bool>() {
    // SAFETY: a handler preserves no less than a C function does. The blocks may use the stack, so
    // the compiler keeps nothing in the red zone.
    unsafe {
        if HALT {
            asm!("sti", "hlt", "cli", clobber_abi("C"));
        } else {
            asm!("sti", "nop", "cli", clobber_abi("C"));
        }
    }
}
