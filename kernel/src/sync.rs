//! The kernel's one kind of lock. Never block or [`breathe`](crate::task::scheduler::breathe) with
//! one held.
//!
//! It is not fair, on purpose: a queue of waiters stalls whenever the host deschedules one of them.

pub use spin::RelaxStrategy;

pub type SpinLock<T> = spin::mutex::SpinMutex<T, Spin>;
pub type Once<T> = spin::once::Once<T, Spin>;

/// One turn of a spin loop. With interrupts off, the loop itself must answer TLB shootdowns, since
/// the CPU that it waits for may be waiting for that answer.
pub struct Spin;

impl RelaxStrategy for Spin {
    #[cold]
    fn relax() {
        crate::arch::tlb::answer();
        core::hint::spin_loop();
    }
}
