//! A thread's registers while it does not run, and the switch from one thread to another.

use abi::Result;
use core::arch::{asm, naked_asm};
use core::sync::atomic::{AtomicU32, AtomicUsize, Ordering::Relaxed, Ordering::Release};
use x86_64::registers::model_specific::Msr;

use super::cpu::{self, Cpu, FS_BASE, OTHER_GS_BASE};
use super::tables::{self, USER_CODE, USER_DATA};
use super::trap::{self, TrapFrame};
use crate::memory::stack::KernelStack;
use crate::task::scheduler;

const X87_CONTROL: u32 = 0x37f;
const MXCSR: u32 = 0x1f80;
const INTERRUPTS_ON: u64 = 0x202;

/// What XSAVE or FXSAVE stores.
#[derive(Clone, Copy)]
#[repr(C, align(64))]
pub struct Vectors([u32; 208]);

/// The vector registers as a program first finds them.
pub static CLEAN_VECTORS: Vectors = {
    let mut words = [0; _];
    (words[0], words[6]) = (X87_CONTROL, MXCSR);
    Vectors(words)
};

/// The top of a new thread's kernel stack: as if it had trapped, and then switched away.
#[repr(C)]
struct FirstFrame {
    controls: [u32; 2],
    callee_saved: [usize; 6],
    resume_at: usize,
    trap: TrapFrame,
}

/// Where a thread starts in its program.
#[derive(Clone, Copy)]
pub struct Entry {
    /// A user address.
    pub instruction: usize,
    pub stack: usize,
    pub arguments: [usize; 2],
}

/// Which of a process's system calls are the kernel's. `entry.s` reads it.
#[repr(C)]
pub struct Reflection {
    /// The lowest and highest address that such a call returns to.
    native: [AtomicUsize; 2],
    /// Where the others go: a user address.
    call_entry: AtomicUsize,
    /// Where faults and interruptions go: a user address, or 0.
    upcall_entry: AtomicUsize,
}

impl Reflection {
    /// Every call is the kernel's.
    pub const NONE: [usize; 4] = [0, usize::MAX, 0, 0];

    pub fn new([lowest, highest, call, upcall]: [usize; 4]) -> Self {
        Self {
            native: [lowest.into(), highest.into()],
            call_entry: call.into(),
            upcall_entry: upcall.into(),
        }
    }

    fn words(&self) -> [&AtomicUsize; 4] {
        [
            &self.native[0],
            &self.native[1],
            &self.call_entry,
            &self.upcall_entry,
        ]
    }

    pub fn get(&self) -> [usize; 4] {
        self.words().map(|word| word.load(Relaxed))
    }

    /// The entries come first, so that another thread is never sent to a missing one.
    pub fn set(&self, values: [usize; 4]) {
        self.words()
            .iter()
            .zip(values)
            .rev()
            .for_each(|(word, value)| word.store(value, Release));
    }

    pub fn is_native(&self, instruction: usize) -> bool {
        (self.native[0].load(Relaxed)..=self.native[1].load(Relaxed)).contains(&instruction)
    }

    pub fn upcall_entry(&self) -> Option<usize> {
        Some(self.upcall_entry.load(Relaxed)).filter(|&entry| entry != 0)
    }
}

/// The registers that belong to a thread, but that neither a trap nor a call saves.
#[derive(Clone, Copy, Default)]
pub struct Personality {
    /// The bases of FS and GS: user addresses.
    pub bases: [usize; 2],
    key_rights: u32,
}

#[derive(Default)]
pub struct Context {
    stack_pointer: AtomicUsize,
    /// The end of the `TrapFrame`, and the start of the `Vectors`.
    entry_stack: usize,
    bases: [AtomicUsize; 2],
    key_rights: AtomicU32,
    /// An idle thread has none: it stays on the stack that its CPU started with.
    _stack: Option<KernelStack>,
}

unsafe extern "C" {
    fn switch_stacks(save: *mut usize, load: usize, message: usize) -> usize;
}

#[unsafe(naked)]
extern "C" fn first_resume() {
    naked_asm!("call {}", "jmp {}", sym scheduler::thread_begins, sym trap::trap_return)
}

impl Context {
    pub fn new(entry: Entry, personality: Personality) -> Result<Self> {
        let stack = KernelStack::new()?;
        let entry_stack = stack.top() - size_of::<Vectors>();
        let stack_pointer = entry_stack - size_of::<FirstFrame>();
        let mut trap = TrapFrame::default();
        (trap.rip, trap.rsp, [trap.rdi, trap.rsi]) =
            (entry.instruction, entry.stack, entry.arguments);
        (trap.cs, trap.ss, trap.rflags) = (USER_CODE, USER_DATA, INTERRUPTS_ON);
        let resume_at = first_resume as *const () as usize;
        let frame = FirstFrame {
            controls: [MXCSR, X87_CONTROL],
            callee_saved: [0; _],
            resume_at,
            trap,
        };
        // SAFETY: both lie in the new stack, suitably aligned.
        unsafe {
            (entry_stack as *mut Vectors).write(CLEAN_VECTORS);
            (stack_pointer as *mut FirstFrame).write(frame);
        }
        Ok(Self {
            stack_pointer: stack_pointer.into(),
            entry_stack,
            bases: personality.bases.map(AtomicUsize::new),
            key_rights: personality.key_rights.into(),
            _stack: Some(stack),
        })
    }

    /// What a thread that the current one starts inherits from it.
    pub fn personality(&self) -> Personality {
        let bases = self.bases.each_ref().map(|base| base.load(Relaxed));
        Personality {
            bases,
            key_rights: cpu::key_rights(),
        }
    }

    /// Sets the current thread's FS (0) or GS (1) base to a user address.
    pub fn set_base(&self, which: usize, address: usize) {
        self.bases[which].store(address, Relaxed);
        self.load_bases();
    }

    #[inline]
    fn load_bases(&self) {
        // SAFETY: the kernel uses neither base, and a user address is canonical.
        unsafe {
            Msr::new(FS_BASE).write(self.bases[0].load(Relaxed) as u64);
            Msr::new(OTHER_GS_BASE).write(self.bases[1].load(Relaxed) as u64);
        }
    }

    /// The address at which the current thread returns to its program. Store only a user address.
    pub fn return_address(&self) -> &AtomicUsize {
        let frame = (self.entry_stack - size_of::<TrapFrame>()) as *mut TrapFrame;
        // SAFETY: both kinds of entry put it there, and no reference to the frame is kept.
        unsafe { AtomicUsize::from_ptr(&raw mut (*frame).rip) }
    }

    /// Continues as `next`, whose own call of this function returns `message`.
    ///
    /// # Safety
    ///
    /// `self` is running on `cpu`, and `next` is not running. `reflection` lives as long as it does.
    #[inline]
    pub unsafe fn switch(
        &self,
        cpu: &Cpu,
        next: &Self,
        reflection: &Reflection,
        message: usize,
    ) -> usize {
        tables::set_entry_stack(cpu, next.entry_stack);
        cpu.reflection
            .store(&raw const *reflection as usize, Relaxed);
        next.load_bases();
        let (rights, next_rights) = (cpu::key_rights(), next.key_rights.load(Relaxed));
        self.key_rights.store(rights, Relaxed);
        // SAFETY: rights differ only on a CPU with keys, and `next` was saved by this same function.
        unsafe {
            // Under emulation a write flushes the TLB, even if it changes nothing.
            if rights != next_rights {
                asm!("wrpkru", in("eax") next_rights, in("ecx") 0, in("edx") 0, options(nostack));
            }
            switch_stacks(
                self.stack_pointer.as_ptr(),
                next.stack_pointer.load(Relaxed),
                message,
            )
        }
    }
}
