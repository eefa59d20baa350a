//! Threads. A panic in any of them ends the process.

use abi::number::*;
use abi::{PAGE_SIZE, Result};
use alloc::boxed::Box;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::arch::asm;
use core::cell::RefCell;
use core::marker::PhantomData;
use core::sync::atomic::AtomicUsize;

use crate::memory::{MapFlags, Mapping};
use crate::raw::{command, syscall};
use crate::sync::{Condvar, Mutex};
use crate::time::{Duration, time_spec};

/// Each stack's size, with its guard page. Pages take memory only once they are touched.
const STACK_SIZE: usize = 1 << 20;

/// What lies at the top of a thread's stack. GS points at it.
#[repr(C)]
struct Top {
    local: usize,
    stack: *mut u8,
    body: Box<dyn FnOnce() + Send>,
}

/// Gives the first thread its [`local`] word.
pub(crate) fn adopt_main() {
    static LOCAL: AtomicUsize = AtomicUsize::new(0);
    command(SYS_SET_BASE, [GS_BASE, LOCAL.as_ptr() as usize]).expect("the address is valid");
}

/// The calling thread's own word, 0 until it calls [`set_local`].
#[inline]
pub fn local() -> usize {
    let word;
    // SAFETY: every thread's GS points at its word.
    unsafe { asm!("mov {}, gs:[0]", out(reg) word, options(nostack, readonly, preserves_flags)) };
    word
}

/// Sets the calling thread's own word. The runtime does not use it.
#[inline]
pub fn set_local(word: usize) {
    // SAFETY: every thread's GS points at its word.
    unsafe { asm!("mov gs:[0], {}", in(reg) word, options(nostack, preserves_flags)) };
}

/// Where a thread leaves its result.
struct Outcome<T> {
    value: Mutex<Option<T>>,
    ready: Condvar,
}

/// A running thread. Dropping it lets the thread run on.
pub struct JoinHandle<T>(Arc<Outcome<T>>);

impl<T> JoinHandle<T> {
    /// Waits for the thread's result.
    pub fn join(self) -> T {
        let mut value = self.0.value.lock();
        loop {
            match value.take() {
                Some(value) => return value,
                None => self.0.ready.wait(&mut value),
            }
        }
    }
}

/// Runs `body` in a new thread.
pub fn spawn<T: Send + 'static>(
    body: impl FnOnce() -> T + Send + 'static,
) -> Result<JoinHandle<T>> {
    let outcome = Arc::new(Outcome {
        value: Mutex::new(None),
        ready: Condvar::new(),
    });
    let handle = JoinHandle(outcome.clone());
    start(Box::new(move || {
        let value = body();
        *outcome.value.lock() = Some(value);
        outcome.ready.notify_one();
    }))?;
    Ok(handle)
}

fn start(body: Box<dyn FnOnce() + Send>) -> Result<()> {
    let stack = Mapping::anonymous(STACK_SIZE)?;
    stack.protect(0..PAGE_SIZE, MapFlags::PROT_NONE)?;
    let top = stack
        .as_ptr()
        .wrapping_add(STACK_SIZE - size_of::<Top>())
        .cast::<Top>();
    // A function expects the stack as a call leaves it: 8 bytes below a multiple of 16.
    let pointer = (top as usize & !15) - 8;
    // SAFETY: `top` is inside the new stack. The thread takes both over, or else we take them back.
    unsafe {
        top.write(Top {
            local: 0,
            stack: stack.as_ptr(),
            body,
        });
        syscall(
            SYS_THREAD_SPAWN,
            [
                run as *const () as usize,
                pointer,
                top as usize,
                top as usize,
            ],
        )
        .inspect_err(|_| top.drop_in_place())?;
    }
    stack.into_raw();
    Ok(())
}

unsafe extern "C" fn run(top: *mut Top) -> ! {
    // SAFETY: `start` wrote it for this thread alone.
    let Top { stack, body, .. } = unsafe { top.read() };
    body();
    // SAFETY: the call never returns to the stack that it unmaps.
    let refusal = unsafe { syscall(SYS_THREAD_EXIT, [stack as usize, STACK_SIZE]) };
    unreachable!("a thread could not exit: {refusal:?}")
}

/// Starts threads that may borrow from the caller of [`scope`].
pub struct Scope<'env> {
    threads: RefCell<Vec<JoinHandle<()>>>,
    invariant: PhantomData<&'env mut &'env ()>,
}

impl<'env> Scope<'env> {
    /// Runs `body` in a new thread.
    pub fn spawn(&self, body: impl FnOnce() + Send + 'env) -> Result<()> {
        let body: Box<dyn FnOnce() + Send + 'env> = Box::new(body);
        // SAFETY: `scope` joins the thread before `'env` ends, and a panic never unwinds past that.
        let body: Box<dyn FnOnce() + Send> = unsafe { core::mem::transmute(body) };
        self.threads.borrow_mut().push(spawn(body)?);
        Ok(())
    }
}

/// Runs `body`, then waits for all the threads that it started in the scope.
pub fn scope<'env, T>(body: impl FnOnce(&Scope<'env>) -> T) -> T {
    let scope = Scope {
        threads: RefCell::default(),
        invariant: PhantomData,
    };
    let value = body(&scope);
    scope
        .threads
        .into_inner()
        .into_iter()
        .for_each(JoinHandle::join);
    value
}

/// Sleeps for at least `duration`, unless the thread is interrupted.
pub fn sleep(duration: Duration) {
    let spec = time_spec(duration);
    let _ = command(SYS_NANOSLEEP, [spec.as_ptr() as usize]);
}

/// Lets another thread run.
pub fn yield_now() {
    let _ = command(SYS_YIELD, []);
}

/// Keeps the calling thread, and those that it starts, on the CPUs whose bits are set in `mask`.
pub fn set_affinity(mask: u64) -> Result<()> {
    command(SYS_SET_AFFINITY, [mask as usize]).map(drop)
}

/// The calling thread's id.
pub fn id() -> usize {
    command(SYS_THREAD_ID, []).expect("the call cannot fail")
}

/// Makes the present or next wait of this process's thread `id` fail with `EINTR`. Taking a lock
/// does not count as a wait.
pub fn interrupt(id: usize) -> Result<()> {
    command(SYS_THREAD_INTERRUPT, [id]).map(drop)
}
