//! The clocks. Reading one takes no system call.

use abi::time::FOREVER;
use core::arch::x86_64::_rdtsc;
use core::ops::{Add, Sub};
pub use core::time::Duration;

use crate::system;

/// A reading of the monotonic clock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Instant(u64);

impl Instant {
    /// A deadline that has always passed.
    pub const BOOT: Self = Self(0);

    /// The present.
    #[inline]
    pub fn now() -> Self {
        // SAFETY: the kernel lets programs read the counter.
        Self(system::clock().monotonic(unsafe { _rdtsc() }))
    }

    /// The time since this reading.
    pub fn elapsed(self) -> Duration {
        Self::now() - self
    }

    /// Nanoseconds since boot.
    #[inline]
    pub fn as_nanos(self) -> u64 {
        self.0
    }
}

impl Add<Duration> for Instant {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self(
            self.0
                .saturating_add(duration.as_nanos().try_into().unwrap_or(u64::MAX)),
        )
    }
}

impl Sub for Instant {
    type Output = Duration;

    fn sub(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}

/// The wall time, since the start of 1970.
#[inline]
pub fn wall_clock() -> Duration {
    Duration::from_nanos(system::clock().boot_time + Instant::now().0)
}

#[inline]
pub(crate) fn deadline_word(deadline: Option<Instant>) -> usize {
    deadline.map_or(FOREVER, Instant::as_nanos) as usize
}

/// `duration` in the layout of Redox's `TimeSpec`.
pub(crate) fn time_spec(duration: Duration) -> [u64; 2] {
    [
        duration.as_secs().min(i64::MAX as u64),
        duration.subsec_nanos().into(),
    ]
}
