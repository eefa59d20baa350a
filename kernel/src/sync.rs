//! The kernel's one kind of lock. Never block or [`breathe`](crate::task::scheduler::breathe) with
//! one held.
//!
//! It is not fair, on purpose: a queue of waiters stalls whenever the host deschedules one of them.

#![forbid(unsafe_code)]

use core::sync::atomic::{AtomicU8, Ordering::Relaxed};

pub use spin::RelaxStrategy;

/// A spin loop pauses on the turns whose number has none of these bits. KVM notices a waiter, and
/// runs the lock's holder instead, only if the pauses come within 128 cycles of each other.
static PAUSE_MASK: AtomicU8 = AtomicU8::new(0);

/// An emulator leaves its translated code for a pause, which takes longer than most waits.
pub fn pause_seldom() {
    PAUSE_MASK.store(63, Relaxed);
}

pub type SpinLock<T> = spin::mutex::SpinMutex<T, Spin>;
pub type Once<T> = spin::once::Once<T, Spin>;

/// One turn of a spin loop. With interrupts off, the loop itself must answer TLB shootdowns, since
/// the CPU that it waits for may be waiting for that answer.
pub struct Spin;

impl RelaxStrategy for Spin {
    #[cold]
    fn relax() {
        crate::arch::tlb::answer();
        let turns = &crate::arch::cpu::current().spins;
        let turn = turns.load(Relaxed).wrapping_add(1);
        turns.store(turn, Relaxed);
        if turn & PAUSE_MASK.load(Relaxed) == 0 {
            core::hint::spin_loop();
        }
    }
}
