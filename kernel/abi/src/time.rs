//! The clocks. With the [`Clock`] from `SYS_SYSTEM_INFO`, a program tells the time without a call.

/// The deadline that never comes. A deadline of 0 has always passed.
pub const FOREVER: u64 = u64::MAX;

/// Converts readings of the time-stamp counter.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Clock {
    /// The counter when the monotonic clock read 0.
    pub first_tick: u64,
    /// The length of a tick, in units of 2⁻³² ns.
    pub tick_length: u64,
    /// The wall time when the monotonic clock read 0, in nanoseconds since 1970.
    pub boot_time: u64,
}

impl Clock {
    /// The monotonic clock, in nanoseconds, when the counter reads `tick`.
    #[inline]
    pub fn monotonic(&self, tick: u64) -> u64 {
        let ticks = tick.saturating_sub(self.first_tick);
        ((u128::from(ticks) * u128::from(self.tick_length)) >> 32) as u64
    }
}
