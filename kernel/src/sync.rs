//! The kernel's one kind of lock. Never block or [`breathe`](crate::task::scheduler::breathe) with
//! one held.
//!
//! It is not fair, on purpose: a queue of waiters stalls whenever the host deschedules one of them.

#![forbid(unsafe_code)]

use core::sync::atomic::Ordering::Relaxed;

pub use spin::RelaxStrategy;

const TURNS_PER_PAUSE: u8 = 64;

pub type SpinLock<T> = spin::mutex::SpinMutex<T, Spin>;
pub type Once<T> = spin::once::Once<T, Spin>;

/// One turn of a spin loop. With interrupts off, the loop itself must answer TLB shootdowns, since
/// the CPU that it waits for may be waiting for that answer.
pub struct Spin;

impl RelaxStrategy for Spin {
    #[cold]
    fn relax() {
        crate::arch::tlb::answer();
        // An emulator leaves its translated code for a pause, which takes longer than most waits.
        let turns = &crate::arch::cpu::current().spins;
        let turn = turns.load(Relaxed).wrapping_add(1);
        turns.store(turn, Relaxed);
        if turn.is_multiple_of(TURNS_PER_PAUSE) {
            core::hint::spin_loop();
        }
    }
}
