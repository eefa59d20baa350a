//! Media that is slower than the DRAM which stands in for it.

use core::num::NonZeroU64;
use core::time::Duration;

/// What to add to the media's own time, as [`MountOptions::profile`](crate::MountOptions::profile).
///
/// Each thread waits for its own accesses, by [`Platform::pause`](crate::Platform::pause). Loads
/// and stores through a mapping do not pass the library, and are not slowed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct MediaProfile {
    /// Added once to each load, since the lines after its first are prefetched.
    pub read_latency: Duration,
    /// Added once to each fence, since the write-backs that it waits for overlap.
    pub flush_latency: Duration,
    /// Bytes a second, for what is streamed and for the lines that are flushed.
    pub write_bandwidth: Option<NonZeroU64>,
}

impl MediaProfile {
    /// Reads and bandwidth as DRAM's, and 40 ns for a write-back.
    pub const STT_RAM: Self = Self {
        read_latency: Duration::ZERO,
        flush_latency: Duration::from_nanos(40),
        write_bandwidth: None,
    };

    /// Reads of 300 ns and an eighth of the bandwidth, taking DRAM's as 100 ns and 16 GiB/s.
    pub const PCM: Self = Self {
        read_latency: Duration::from_nanos(200),
        write_bandwidth: NonZeroU64::new(2 << 30),
        ..Self::STT_RAM
    };

    pub(super) fn time_to_write(&self, bytes: u64) -> Duration {
        self.write_bandwidth.map_or(Duration::ZERO, |rate| {
            Duration::from_nanos(bytes.saturating_mul(1_000_000_000) / rate)
        })
    }
}
