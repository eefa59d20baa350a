//! The machine as a whole.

use abi::number::{SYS_POWER_OFF, SYS_SHORTAGE_WAIT, SYS_SYSTEM_INFO};
pub use abi::process::SystemInfo;
use abi::time::Clock;
use abi::{CPU_NUMBER_BITS, Error, error::EIO};
use core::arch::x86_64::{__cpuid, __rdtscp};

use crate::capability::Capability;
use crate::raw::{command, query};

/// The parts of [`SystemInfo`] that never change: the clock and the number of CPUs.
static mut CONSTANTS: (Clock, usize) = (
    Clock {
        first_tick: 0,
        tick_length: 0,
        boot_time: 0,
    },
    0,
);

pub(crate) fn remember() {
    let info = info();
    // SAFETY: start-up calls this once, before there are other threads.
    unsafe { CONSTANTS = (info.clock, info.cpus as usize) };
}

#[inline]
pub(crate) fn clock() -> Clock {
    // SAFETY: only start-up writes it.
    unsafe { CONSTANTS.0 }
}

/// How many CPUs there are.
#[inline]
pub fn cpu_count() -> usize {
    // SAFETY: only start-up writes it.
    unsafe { CONSTANTS.1 }
}

/// The CPU that this thread was on a moment ago. It costs one instruction.
#[inline]
pub fn current_cpu() -> usize {
    place() as usize % (1 << CPU_NUMBER_BITS)
}

/// The NUMA node of [`current_cpu`].
#[inline]
pub fn current_node() -> u32 {
    place() >> CPU_NUMBER_BITS
}

#[inline]
fn place() -> u32 {
    let mut place = 0;
    // SAFETY: the kernel boots only on CPUs that have the instruction.
    unsafe { __rdtscp(&mut place) };
    place
}

/// Whether AVX instructions work: the kernel enables them wherever the CPU has them.
pub fn has_avx() -> bool {
    const OSXSAVE_AND_AVX: u32 = 0b11 << 27;
    __cpuid(1).ecx & OSXSAVE_AND_AVX == OSXSAVE_AND_AVX
}

/// Memory and idle time, now.
pub fn info() -> SystemInfo {
    query(SYS_SYSTEM_INFO, |info| [info]).expect("the buffer is valid")
}

/// Waits until RAM has run out. A service then frees what it can, and calls this again.
pub fn wait_for_shortage() -> abi::Result<()> {
    command(SYS_SHORTAGE_WAIT, []).map(drop)
}

/// Turns the machine off, given the system capability. Returns only if that is refused.
pub fn power_off(system: &Capability, status: u8) -> Error {
    command(SYS_POWER_OFF, [system.fd().raw(), status.into()])
        .err()
        .unwrap_or(Error::new(EIO))
}
