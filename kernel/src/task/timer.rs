//! Deadlines. Each CPU's timer is set for the first of its alarms or the end of its slice, so an idle
//! CPU has no tick.

#![forbid(unsafe_code)]

use abi::time::FOREVER;
use alloc::collections::BTreeMap;
use alloc::sync::Arc;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::thread::Thread;
use crate::arch::cpu;
use crate::device::clock;
use crate::sync::SpinLock;

/// One CPU's.
pub struct Timers {
    /// By deadline and thread id.
    alarms: SpinLock<BTreeMap<(u64, u64), Arc<Thread>>>,
    /// When the hardware is due to interrupt.
    armed: AtomicU64,
}

impl Timers {
    pub const fn new() -> Self {
        Self {
            alarms: SpinLock::new(BTreeMap::new()),
            armed: AtomicU64::new(FOREVER),
        }
    }

    /// Programming the hardware is slow, so an interrupt that is already due sooner is left alone.
    fn arm(&self, deadline: u64) {
        if deadline < self.armed.load(Relaxed) {
            self.armed.store(deadline, Relaxed);
            clock::set_alarm(deadline);
        }
    }
}

/// Wakes a thread at a deadline, unless it is dropped first.
pub struct Alarm {
    timers: &'static Timers,
    key: (u64, u64),
}

impl Alarm {
    pub fn set(thread: &Thread, deadline: u64) -> Self {
        let (timers, key) = (&cpu::current().timers, (deadline, thread.id));
        timers.alarms.lock().insert(key, thread.share());
        timers.arm(deadline);
        Self { timers, key }
    }
}

impl Drop for Alarm {
    fn drop(&mut self) {
        self.timers.alarms.lock().remove(&self.key);
    }
}

/// Makes sure of an interrupt by the end of this CPU's slice.
pub fn rearm() {
    let cpu = cpu::current();
    cpu.timers.arm(cpu.scheduler.slice_end.load(Relaxed));
}

/// Handles the timer's interrupt.
pub fn expire() {
    let (cpu, now) = (cpu::current(), clock::now());
    let mut alarms = cpu.timers.alarms.lock();
    alarms
        .extract_if(..=(now, u64::MAX), |_, _| true)
        .for_each(|(_, thread)| thread.wake());
    let next_alarm = alarms
        .first_key_value()
        .map_or(FOREVER, |(&(deadline, _), _)| deadline);
    // A slice that is over is renewed by the preemption that follows.
    let slice_end = Some(cpu.scheduler.slice_end.load(Relaxed)).filter(|&end| end > now);
    cpu.timers.armed.store(FOREVER, Relaxed);
    cpu.timers.arm(next_alarm.min(slice_end.unwrap_or(FOREVER)));
}
