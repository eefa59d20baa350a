//! The experiments that call the library directly, with the host's DRAM as the media.

mod fileserver;
#[expect(unsafe_code, reason = "the floor is bare stores and flushes")]
pub mod floor;
#[expect(unsafe_code, reason = "the media is a raw range")]
mod ram;
pub mod snapshots;
pub mod space;

use anyhow::Result;
use nova::Credentials;
use rustix::time::{ClockId, clock_gettime};

const ROOT: &Credentials = &Credentials::ROOT;
const PAGE: usize = nova::limits::PAGE_SIZE as usize;

/// The nanoseconds of CPU time that `work` takes this thread. Unlike wall time, it leaves out the
/// turns of other programs.
fn cpu_time(work: impl FnOnce() -> Result<()>) -> Result<f64> {
    let start = clock_gettime(ClockId::ThreadCPUTime);
    work()?;
    let elapsed = clock_gettime(ClockId::ThreadCPUTime) - start;
    Ok(elapsed.tv_sec as f64 * 1e9 + elapsed.tv_nsec as f64)
}
