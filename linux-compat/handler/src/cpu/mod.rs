//! How control passes between the program and the handler.
//!
//! Each thread has a [`Block`] at the top of its handler stack, and GS points at it. Make one with
//! [`Block::new`], then [`adopt`](Block::adopt) it or [`spawn`](Block::spawn) a thread on it. After
//! [`reflect`], the kernel sends the program's calls and faults to `entry.s`.

mod frame;
pub mod user;

use core::arch::x86_64::__cpuid_count;
use core::arch::{asm, global_asm};
use core::cell::UnsafeCell;
use core::mem::offset_of;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

pub use frame::{Frame, Registers, Vectors};
use runtime::Fd;
use runtime::abi::PAGE_SIZE;
use runtime::abi::number::*;
use runtime::abi::process::{ExitStatus, RawStatus, Upcall};
use runtime::memory::{MapFlags, Mapping};
use runtime::process::Child;
use runtime::raw::syscall;

use crate::errno::Result;
use crate::task::Thread;
use crate::{calls, signal};

/// The handler's stack for one thread, with its guard page and its block.
const STACK_SIZE: usize = 256 << 10;

static HAS_AVX: AtomicBool = AtomicBool::new(false);
static HAS_CLWB: AtomicBool = AtomicBool::new(false);

global_asm!(
    include_str!("entry.s"),
    has_avx = sym HAS_AVX,
    has_clwb = sym HAS_CLWB,
    on_call = sym calls::on_call,
    on_attention = sym signal::on_attention,
    on_upcall = sym on_upcall,
    on_crash = sym on_crash,
    upcall = const offset_of!(Block, upcall),
    scratch = const offset_of!(Block, scratch),
    flags = const offset_of!(Block, flags),
    this = const offset_of!(Block, this),
    frame = const offset_of!(Block, frame),
    attention = const offset_of!(Block, thread.attention),
    frame_rsp = const offset_of!(Frame, rsp),
    frame_vectors = const offset_of!(Frame, vectors),
);

unsafe extern "C" {
    safe static native_start: u8;
    safe static native_end: u8;
    safe static call_entry: u8;
    safe static upcall_entry: u8;
    safe static resume_program: u8;
}

#[repr(C)]
pub struct Block {
    /// The runtime's own word.
    local: UnsafeCell<usize>,
    /// Where the kernel records an upcall: the instruction, then the cause.
    upcall: UnsafeCell<[usize; 4]>,
    scratch: UnsafeCell<usize>,
    flags: UnsafeCell<usize>,
    this: usize,
    /// The address of the [`Frame`], which lies between this block and the stack.
    frame: usize,
    pub thread: Thread,
}

const _: () = assert!(offset_of!(Block, upcall) == Upcall::GS_OFFSET);

// SAFETY: only the block's own thread, and the kernel for it, touch the cells.
unsafe impl Sync for Block {}

impl Block {
    /// Maps a stack whose thread will start with the registers in `frame`.
    pub fn new(frame: &Frame, thread: Thread) -> Result<&'static Self> {
        let stack = Mapping::anonymous(STACK_SIZE)?;
        stack.protect(0..PAGE_SIZE, MapFlags::PROT_NONE)?;
        let top = stack.into_raw() as usize + STACK_SIZE;
        let this = (top - size_of::<Self>()) & !(align_of::<Frame>() - 1);
        let frame_address = this - size_of::<Frame>();
        let (local, upcall, scratch, flags) = Default::default();
        // SAFETY: both lie in the new mapping, aligned, and that stays until `free` or `exit`.
        unsafe {
            (frame_address as *mut Frame).write(frame.clone());
            (this as *mut Self).write(Self {
                local,
                upcall,
                scratch,
                flags,
                this,
                frame: frame_address,
                thread,
            });
            Ok(&*(this as *const Self))
        }
    }

    #[inline]
    pub fn current() -> &'static Self {
        let this: *const Self;
        // SAFETY: every thread adopts a block, or starts on one, before it asks for it.
        unsafe {
            asm!("mov {}, gs:[{}]", out(reg) this, const offset_of!(Block, this), options(nostack, pure, readonly));
            &*this
        }
    }

    /// Makes it the calling thread's.
    pub fn adopt(&'static self) -> Result {
        // SAFETY: its first word serves the runtime as the old one did.
        unsafe { syscall(SYS_SET_BASE, [GS_BASE, self.this]) }?;
        Ok(())
    }

    /// Replaces the registers that the program resumes with.
    ///
    /// # Safety
    ///
    /// The block is the calling thread's, and that has no reference to the frame.
    pub unsafe fn set_frame(&self, frame: Frame) {
        // SAFETY: as the caller promises.
        unsafe { (self.frame as *mut Frame).write(frame) };
    }

    /// Starts a thread on it, and returns that thread's id. On failure the block is freed.
    pub fn spawn(&'static self, entry: extern "C" fn() -> !) -> Result<usize> {
        // SAFETY: the stack is new, and is aligned as after a call. A failure leaves it unused.
        unsafe {
            let started = syscall(
                SYS_THREAD_SPAWN,
                [entry as usize, self.frame - 8, 0, self.this],
            );
            Ok(started.inspect_err(|_| self.free())?)
        }
    }

    fn stack(&self) -> [usize; 2] {
        [
            self.this.next_multiple_of(PAGE_SIZE) - STACK_SIZE,
            STACK_SIZE,
        ]
    }

    /// # Safety
    ///
    /// No thread runs on it, and no reference to it is used again.
    pub unsafe fn free(&self) {
        // SAFETY: as the caller promises.
        let _ = unsafe { syscall(SYS_FUNMAP, self.stack()) };
    }
}

/// Sends the calls and faults of all code but the handler's own to the handler, from now on.
pub fn reflect() -> Result {
    HAS_AVX.store(runtime::system::has_avx(), Relaxed);
    HAS_CLWB.store(__cpuid_count(7, 0).ebx & 1 << 24 != 0, Relaxed);
    let addresses = [
        &raw const native_start,
        &raw const native_end,
        &raw const call_entry,
        &raw const upcall_entry,
    ];
    // SAFETY: `entry.s` expects just what the kernel does at these two entries.
    unsafe { syscall(SYS_REFLECT, addresses.map(|address| address as usize)) }?;
    Ok(())
}

/// Copies the process, with only this thread. Returns the child in the parent, and nothing in the child.
pub fn fork() -> Result<Option<Child>> {
    let (result, is_child): (usize, usize);
    // SAFETY: the child starts at label 2 on a copy of this stack, and needs no register but the two
    // that it finds there.
    unsafe {
        asm!(
            "push rbx",
            "push rbp",
            "lea rdi, [rip + 2f]",
            "mov rsi, rsp",
            "syscall",
            "xor r12d, r12d",
            "jmp 3f",
            "2: mov r12d, 1",
            "3: pop rbp",
            "pop rbx",
            inlateout("rax") SYS_FORK => result,
            in("r10") Block::current().this,
            out("r12") is_child,
            out("r13") _,
            out("r14") _,
            out("r15") _,
            clobber_abi("C"),
        );
    }
    if is_child != 0 {
        return Ok(None);
    }
    Ok(Some(
        Fd::from_raw(runtime::abi::decode_result(result)?).into(),
    ))
}

/// Sets the base of FS, which is the program's to use.
pub fn set_thread_pointer(address: usize) -> Result {
    // SAFETY: the handler never uses FS.
    unsafe { syscall(SYS_SET_BASE, [FS_BASE, address]) }?;
    Ok(())
}

/// Runs the program from this thread's frame, abandoning whatever is on the handler's stack.
pub fn resume() -> ! {
    // SAFETY: the frame is complete from the start, and nothing refers to the abandoned stack.
    unsafe {
        asm!("mov rsp, {}", "jmp {}", in(reg) Block::current().frame, in(reg) &raw const resume_program, options(noreturn))
    }
}

/// Ends this thread and frees its block.
///
/// # Safety
///
/// No other thread still has a reference to the block.
pub unsafe fn exit_thread() -> ! {
    // SAFETY: the call never returns to the stack that it unmaps.
    let refusal = unsafe { syscall(SYS_THREAD_EXIT, Block::current().stack()) };
    unreachable!("a thread could not exit: {refusal:?}")
}

fn last_upcall() -> (usize, RawStatus) {
    // SAFETY: the kernel writes it only before an upcall of this thread.
    let [instruction, cause @ ..] = unsafe { Block::current().upcall.get().read_volatile() };
    (instruction, cause)
}

extern "C" fn on_upcall(frame: &mut Frame) {
    match last_upcall().1 {
        Upcall::INTERRUPTED => signal::on_attention(frame),
        fault => signal::on_fault(frame, fault.into()),
    }
}

extern "C" fn on_crash() -> ! {
    let (instruction, fault) = last_upcall();
    panic!(
        "the handler faulted at {instruction:#x}: {}",
        ExitStatus::from(fault)
    )
}
