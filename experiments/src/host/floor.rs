//! The library's 4 KiB operations beside the least that the hardware needs for them.
//!
//! The floor of a write streams a page and a 64-byte log entry, fences, and persists a tail word.
//! The floor of a read copies a page. Both stride through the pages of a large region.

use std::arch::asm;
use std::arch::x86_64::{
    __cpuid_count, __m256i, _mm_clflush, _mm_sfence, _mm256_load_si256, _mm256_stream_si256,
};
use std::hint::black_box;

use anyhow::{Result, ensure};
use memmap2::MmapMut;
use nova::{FileSystem, NewFile, Protection};

use super::ram::{self, RamFileSystem};
use super::{PAGE, ROOT, cpu_time};
use crate::Setting;
use crate::table::Table;

const ROUNDS: usize = 5;
const LINE: usize = 64;

#[repr(align(64))]
struct Page([u8; PAGE]);

/// Nanoseconds for one append, one overwrite and one read.
type Times = [f64; 3];

/// Which of `pages` pages step `step` touches. The stride defeats the prefetcher.
fn scattered(step: usize, pages: usize) -> usize {
    step * 40_503 % pages
}

pub fn compare(setting: &Setting) -> Result<Table> {
    ensure!(
        is_x86_feature_detected!("avx"),
        "the floor needs a CPU with AVX"
    );
    let (count, size) = setting.scale((100_000, 512 << 20), (2_000, 32 << 20));
    let mut floor = Floor::new(size)?;
    let mount = |&protection| RamFileSystem::new(size, protection);
    let systems: Vec<_> = Protection::ALL.iter().map(mount).collect::<Result<_>>()?;

    // The contestants take turns, so that a change in the machine's speed meets them all.
    let mut best = vec![[f64::INFINITY; 3]; 1 + systems.len()];
    for _ in 0..ROUNDS {
        let ours = systems.iter().map(|fs| measure(fs, count));
        for (best, times) in best
            .iter_mut()
            .zip([floor.measure(count)].into_iter().chain(ours))
        {
            best.iter_mut()
                .zip(times?)
                .for_each(|(best, time)| *best = best.min(time));
        }
    }

    let method = format!("CPU time; best of {ROUNDS} rounds of {count}");
    let headings = [
        "",
        "append ns",
        "× floor",
        "overwrite ns",
        "× floor",
        "read ns",
        "× floor",
    ];
    let mut table = Table::new(method, &headings);
    let modes = Protection::ALL.iter().map(ToString::to_string);
    for (name, times) in ["floor".into()].into_iter().chain(modes).zip(&best) {
        let cells =
            |(time, floor): (&f64, f64)| [format!("{time:.0}"), format!("{:.2}", time / floor)];
        let cells = times.iter().zip(best[0]).flat_map(cells);
        table.push([name].into_iter().chain(cells).collect::<Vec<_>>());
    }
    Ok(table)
}

fn measure(fs: &FileSystem, count: usize) -> Result<Times> {
    let file = fs.create(fs.root(), b"file", NewFile::File, 0o644, ROOT)?;
    let (old, new, mut read) = (Page([1; PAGE]), Page([2; PAGE]), Page([0; PAGE]));
    let mut offsets = (0..count).map(|step| (scattered(step, count) * PAGE) as u64);
    let times = [
        cpu_time(|| Ok((0..count).try_for_each(|_| fs.append(&file, &old.0, ROOT).map(drop))?))?,
        cpu_time(|| {
            Ok(offsets
                .clone()
                .try_for_each(|at| fs.write(&file, at, &new.0, ROOT))?)
        })?,
        cpu_time(|| Ok(offsets.try_for_each(|at| fs.read(&file, at, &mut read.0).map(drop))?))?,
    ];
    ensure!(
        fs.stat(&file)?.size == (count * PAGE) as u64,
        "the file has the wrong size"
    );
    ensure!(read.0 == new.0, "a read gave the wrong bytes");
    fs.unlink(fs.root(), b"file", ROOT)?;
    Ok(times.map(|time| time / count as f64))
}

struct Floor {
    data: MmapMut,
    /// A page for the tail word, then the entries.
    log: MmapMut,
    has_clwb: bool,
}

impl Floor {
    fn new(size: usize) -> Result<Self> {
        let has_clwb = __cpuid_count(7, 0).ebx & 1 << 24 != 0;
        Ok(Self {
            data: ram::allocate(size)?,
            log: ram::allocate(size / 16)?,
            has_clwb,
        })
    }

    fn measure(&mut self, count: usize) -> Result<Times> {
        let write = cpu_time(|| {
            // SAFETY: `compare` has checked for AVX.
            unsafe { self.write(count) };
            Ok(())
        })?;
        let read = cpu_time(|| {
            let mut page = Page([0; PAGE]);
            for step in 0..count {
                let start = scattered(step, self.data.len() / PAGE) * PAGE;
                black_box(&mut page)
                    .0
                    .copy_from_slice(&self.data[start..][..PAGE]);
            }
            Ok(())
        })?;
        Ok([write, write, read].map(|time| time / count as f64))
    }

    #[target_feature(enable = "avx")]
    fn write(&mut self, count: usize) {
        let (page, pages) = (black_box(Page([1; PAGE])), self.data.len() / PAGE);
        for step in 0..count {
            stream(
                &mut self.data[scattered(step, pages) * PAGE..][..PAGE],
                &page,
            );
            stream(&mut self.log[PAGE + step * LINE..][..LINE], &page);
            _mm_sfence();
            let tail = self.log.as_mut_ptr();
            // SAFETY: the mapping starts with an aligned word, and CPUID said whether `clwb` exists.
            unsafe {
                tail.cast::<usize>().write_volatile(step);
                match self.has_clwb {
                    true => asm!("clwb [{}]", in(reg) tail, options(nostack, preserves_flags)),
                    false => _mm_clflush(tail),
                }
            }
            _mm_sfence();
        }
    }
}

/// Fills `to`, which is whole cache lines, from the start of `from`, past the cache.
#[target_feature(enable = "avx")]
fn stream(to: &mut [u8], from: &Page) {
    // SAFETY: any bytes are a valid vector.
    let (_, vectors, _) = unsafe { to.align_to_mut::<__m256i>() };
    for (to, from) in vectors
        .iter_mut()
        .zip(from.0.chunks_exact(size_of::<__m256i>()))
    {
        // SAFETY: both are aligned and as long as a vector. The caller fences.
        unsafe { _mm256_stream_si256(to, _mm256_load_si256(from.as_ptr().cast())) };
    }
}
