//! The descriptor tables and system call registers, which send every entry to `entry.s`.

use alloc::boxed::Box;
use core::cell::UnsafeCell;
use x86_64::VirtAddr;
use x86_64::instructions::segmentation::{CS, Segment};
use x86_64::instructions::tables::{lidt, load_tss};
use x86_64::registers::model_specific::Msr;
use x86_64::structures::DescriptorTablePointer;
use x86_64::structures::gdt::{Descriptor, GlobalDescriptorTable};
use x86_64::structures::tss::TaskStateSegment;

use super::{cpu, trap};
use crate::memory::stack::KernelStack;

const KERNEL_CODE: u64 = 0x08;
pub const USER_DATA: u64 = 0x1b;
pub const USER_CODE: u64 = 0x23;

const STAR: u32 = 0xc000_0081;
const LSTAR: u32 = 0xc000_0082;
const FMASK: u32 = 0xc000_0084;
/// What a system call clears: the trap, interrupt, direction, nested task and alignment flags.
const CLEARED_FLAGS: u64 = 0x4_4700;

/// These can arrive on any stack, so each gets one of its own.
const OWN_STACKS: [u8; 3] = [trap::NON_MASKABLE, trap::DOUBLE_FAULT, trap::MACHINE_CHECK];

/// Tells a CPU which stack to enter the kernel on.
#[repr(transparent)]
pub struct TaskState(UnsafeCell<TaskStateSegment>);

// SAFETY: each CPU touches only its own.
unsafe impl Sync for TaskState {}

impl TaskState {
    /// The offset of the stack that [`set_entry_stack`] sets.
    pub const ENTRY_STACK: usize = 4;

    pub const fn new() -> Self {
        Self(UnsafeCell::new(TaskStateSegment::new()))
    }
}

/// Sets where `cpu`, the current one, enters the kernel from a program.
#[inline]
pub(super) fn set_entry_stack(cpu: &cpu::Cpu, top: usize) {
    let slot = cpu
        .task_state
        .0
        .get()
        .wrapping_byte_add(TaskState::ENTRY_STACK);
    // SAFETY: the slot is inside this CPU's own segment.
    unsafe { slot.cast::<usize>().write_unaligned(top) };
}

/// Builds and loads the current CPU's tables.
pub fn load() {
    let task_state = cpu::current().task_state.0.get();
    let stacks = core::array::from_fn(|index| match OWN_STACKS.get(index) {
        Some(_) => VirtAddr::new(KernelStack::permanent() as u64),
        None => VirtAddr::zero(),
    });
    let segments = Box::leak(Box::new(GlobalDescriptorTable::new()));
    let kernel_code = segments.append(Descriptor::kernel_code_segment());
    segments.append(Descriptor::kernel_data_segment());
    segments.append(Descriptor::user_data_segment());
    segments.append(Descriptor::user_code_segment());
    let gates = Box::leak((0..trap::VECTORS).map(gate).collect());
    let gates = DescriptorTablePointer {
        limit: size_of_val::<[u128]>(gates) as u16 - 1,
        base: VirtAddr::from_ptr(gates.as_ptr()),
    };
    // SAFETY: the tables last for good, and have the layout that the selectors above assume.
    unsafe {
        (*task_state).interrupt_stack_table = stacks;
        let task = segments.append(Descriptor::tss_segment_unchecked(task_state));
        segments.load_unsafe();
        CS::set_reg(kernel_code);
        load_tss(task);
        lidt(&gates);
        Msr::new(STAR).write((USER_DATA - 8) << 48 | KERNEL_CODE << 32);
        Msr::new(LSTAR).write(trap::system_call_entry as *const () as u64);
        Msr::new(FMASK).write(CLEARED_FLAGS);
    }
}

fn gate(vector: u8) -> u128 {
    const INTERRUPT_GATE: u128 = 0x8e;
    let entry = trap::entry(vector) as u128;
    let stack = OWN_STACKS
        .iter()
        .position(|&own| own == vector)
        .map_or(0, |at| at as u128 + 1);
    let privilege = if vector == trap::BREAKPOINT { 3 } else { 0 };
    let kind = INTERRUPT_GATE | privilege << 5;
    entry & 0xffff | u128::from(KERNEL_CODE) << 16 | stack << 32 | kind << 40 | entry >> 16 << 48
}
