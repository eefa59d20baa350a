//! The experiments that call the library directly, with the host's DRAM as the media.

mod bare_scan;
pub mod cleaning;
#[expect(unsafe_code, reason = "malloc's statistics come from the C library")]
pub mod dram;
mod fileserver;
#[expect(unsafe_code, reason = "the floor is bare stores and flushes")]
pub mod floor;
pub mod journals;
pub mod library;
pub mod numa;
#[expect(unsafe_code, reason = "the media is a raw range")]
mod ram;
pub mod recovery;
pub mod scribbles;
pub mod snapshots;
pub mod space;
pub mod structures;
pub mod threads;

use anyhow::Result;
use nova::Credentials;
use rustix::time::{ClockId, clock_gettime};

const ROOT: &Credentials = &Credentials::ROOT;
const PAGE: usize = nova::limits::PAGE_SIZE as usize;

#[repr(align(4096))]
struct Page([u8; PAGE]);

/// Which of `pages` pages step `step` touches. The stride defeats the prefetcher.
fn scattered(step: usize, pages: usize) -> usize {
    step * 40_503 % pages
}

/// The nanoseconds of CPU time that `work` takes this thread. Unlike wall time, it leaves out the
/// turns of other programs.
fn cpu_time(work: impl FnOnce() -> Result<()>) -> Result<f64> {
    let start = clock_gettime(ClockId::ThreadCPUTime);
    work()?;
    let elapsed = clock_gettime(ClockId::ThreadCPUTime) - start;
    Ok(elapsed.tv_sec as f64 * 1e9 + elapsed.tv_nsec as f64)
}
