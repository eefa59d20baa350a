//! Exceptions and interrupts, as `entry.s` delivers them.

use abi::capability::Rights;
use abi::process::ExitStatus;
use core::arch::global_asm;
use core::mem::offset_of;
use x86_64::registers::control::Cr2;

use super::cpu::{self, Cpu};
use super::tables::{TaskState, USER_CODE, USER_DATA};
use super::{context, machine_check, tlb};
use crate::device::{apic, interrupt, memory_error};
use crate::task::{scheduler, thread, timer};

pub const NON_MASKABLE: u8 = 2;
pub const BREAKPOINT: u8 = 3;
pub const DOUBLE_FAULT: u8 = 8;
const PAGE_FAULT: u8 = 14;
pub const MACHINE_CHECK: u8 = 18;
/// The vector of interrupt line 0. The other lines follow.
pub const FIRST_LINE: u8 = 32;
pub const TIMER: u8 = 56;
/// Makes a CPU look at its TLB shootdowns, its thread and the run queue.
pub const NUDGE: u8 = 57;
/// Carries a machine check from its own handler to code that may take locks.
pub const MEMORY_ERROR: u8 = 58;
pub const SPURIOUS: u8 = 63;
pub const VECTORS: u8 = 64;

/// The registers of the interrupted code.
#[derive(Default)]
#[repr(C)]
pub struct TrapFrame {
    r15_to_r8_and_rbp: [usize; 9],
    pub rdi: usize,
    pub rsi: usize,
    rdx_rcx_rbx: [usize; 3],
    rax: usize,
    vector: usize,
    error: usize,
    pub rip: usize,
    pub cs: u64,
    pub rflags: u64,
    pub rsp: usize,
    pub ss: u64,
}

global_asm!(
    include_str!("entry.s"),
    scratch = const offset_of!(Cpu, scratch),
    reflection = const offset_of!(Cpu, reflection),
    entry_stack = const offset_of!(Cpu, task_state) + TaskState::ENTRY_STACK,
    frame_cs = const offset_of!(TrapFrame, cs),
    frame_size = const size_of::<TrapFrame>(),
    user_code = const USER_CODE,
    user_data = const USER_DATA,
    vectors = const VECTORS,
    vector_components = const cpu::VECTOR_COMPONENTS,
    has_avx = sym cpu::HAS_AVX,
    clean_vectors = sym context::CLEAN_VECTORS,
    system_call = sym crate::syscall::enter,
    from_user = sym from_user,
    from_kernel = sym from_kernel,
    from_anywhere = sym from_anywhere,
);

unsafe extern "C" {
    pub fn system_call_entry();
    pub fn trap_return();
    fn trap_entries();
}

/// The address of the code that takes `vector`.
pub fn entry(vector: u8) -> usize {
    trap_entries as *const () as usize + 16 * usize::from(vector)
}

extern "C" fn from_user(frame: *const TrapFrame) {
    // SAFETY: `entry.s` has just pushed the frame. It is read at once, as an upcall may change it.
    let TrapFrame {
        vector, error, rip, ..
    } = unsafe { frame.read() };
    let thread = thread::current();
    match vector as u8 {
        PAGE_FAULT => {
            let address = Cr2::read_raw() as usize;
            if let Err(fault) = thread.process.space.fault(address, access(error)) {
                thread.raise(fault.status(address));
            }
        }
        vector @ ..FIRST_LINE => thread.raise(ExitStatus::Exception {
            vector,
            address: rip,
        }),
        vector => {
            take_interrupt(vector);
            scheduler::preempt_if_due();
        }
    }
    thread.before_return_from_trap();
}

/// What the access that caused a page fault needed.
fn access(error: usize) -> Rights {
    match (error & 1 << 1 != 0, error & 1 << 4 != 0) {
        (true, _) => Rights::WRITE,
        (_, true) => Rights::EXECUTE,
        _ => Rights::READ,
    }
}

extern "C" fn from_kernel(frame: &mut TrapFrame) {
    match frame.vector as u8 {
        PAGE_FAULT
            if (Cr2::read_raw() as isize) >= 0
                && bare::copy_instructions().contains(&frame.rip) =>
        {
            // A copy to or from a program failed: make it return null. See `memory::user`.
            // SAFETY: the copy leaves the stack alone, so its return address is on top.
            frame.rip = unsafe { (frame.rsp as *const usize).read() };
            frame.rsp += 8;
            frame.rax = 0;
        }
        vector @ ..FIRST_LINE => {
            let (rip, error, address) = (frame.rip, frame.error, Cr2::read_raw());
            panic!("exception {vector} at {rip:#x} (error {error:#x}, last fault at {address:#x})");
        }
        vector => take_interrupt(vector),
    }
}

extern "C" fn from_anywhere(frame: &TrapFrame) {
    if frame.vector == MACHINE_CHECK.into() {
        machine_check::handle(frame.cs == USER_CODE);
    }
}

fn take_interrupt(vector: u8) {
    match vector {
        SPURIOUS => return,
        TIMER => timer::expire(),
        NUDGE => tlb::answer(),
        MEMORY_ERROR => memory_error::announce(),
        line => interrupt::fire((line - FIRST_LINE).into()),
    }
    apic::end_of_interrupt();
}
