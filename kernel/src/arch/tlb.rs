//! TLB shootdown: after taking a right out of a page table, call [`flush`] before relying on it.

#![forbid(unsafe_code)]

use core::sync::atomic::{AtomicU64, Ordering::SeqCst};

use super::cpu;
use crate::device::apic;
use crate::sync::{RelaxStrategy, Spin};

/// Counts the flushes that others have asked of a CPU, and those that it has done.
pub struct Shootdowns {
    asked: AtomicU64,
    done: AtomicU64,
}

impl Shootdowns {
    pub const fn new() -> Self {
        Self {
            asked: AtomicU64::new(0),
            done: AtomicU64::new(0),
        }
    }
}

/// Returns once no CPU in `users` has a translation from before the call.
pub fn flush(users: &AtomicU64) {
    // A CPU that joins after this read-modify-write sees the new page table entries.
    let users = users.fetch_or(0, SeqCst);
    let own = cpu::current().bit();
    for cpu in cpu::each(users & !own) {
        cpu.shootdowns.asked.fetch_add(1, SeqCst);
        apic::nudge(cpu);
    }
    if users & own != 0 {
        x86_64::instructions::tlb::flush_all();
    }
    for cpu in cpu::each(users & !own) {
        let asked = cpu.shootdowns.asked.load(SeqCst);
        while cpu.shootdowns.done.load(SeqCst) < asked {
            Spin::relax();
        }
    }
}

/// Flushes this CPU's TLB if another has asked.
pub fn answer() {
    let shootdowns = &cpu::current().shootdowns;
    let asked = shootdowns.asked.load(SeqCst);
    if shootdowns.done.load(SeqCst) != asked {
        x86_64::instructions::tlb::flush_all();
        shootdowns.done.store(asked, SeqCst);
    }
}
