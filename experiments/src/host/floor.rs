//! The library's 4 KiB operations beside the least that the hardware needs for them.
//!
//! The floor of a write streams a page and a 64-byte log entry, fences, and persists a tail word.
//! The floor of a read copies a page. Both stride through the pages of a large region.

use std::arch::asm;
use std::arch::x86_64::{__cpuid_count, _mm_clflush, _mm_sfence};
use std::hint::black_box;

use anyhow::{Result, ensure};
use memmap2::MmapMut;
use nova::{FileSystem, NewFile, Protection};

use super::ram::{self, RamFileSystem};
use super::{PAGE, Page, ROOT, cpu_time, scattered};
use crate::catalog::Experiment;
use crate::lab::Lab;
use crate::results::{Claim, Figure, Findings};

pub const EXPERIMENT: Experiment = Experiment::new(
    "floor",
    "4 KiB operations beside the hardware's floor, on the host",
    run,
);

const OPERATIONS: [&str; 3] = ["append", "overwrite", "read"];
const ROUNDS: usize = 7;
const LINE: usize = 64;

/// Nanoseconds for one append, one overwrite and one read.
type Times = [f64; 3];

fn run(lab: &Lab) -> Result<Findings> {
    ensure!(
        is_x86_feature_detected!("avx"),
        "the floor needs a CPU with AVX"
    );
    let (count, size) = lab.scale((100_000, 512 << 20), (2_000, 32 << 20));
    let mut floor = Floor::new(size)?;
    let mount = |&protection| RamFileSystem::new(size, protection);
    let systems: Vec<_> = Protection::ALL.iter().map(mount).collect::<Result<_>>()?;

    let mut figure = Figure::new("floor", "4 KiB operations of the library, beside the floor", "operation", "ns").method(format!(
        "CPU time; {ROUNDS} rounds of {count}. The floor of a write streams a page and a log entry, \
         fences, and persists a tail. That of a read copies a page."
    ));
    // The contestants take turns, so that a change in the machine's speed meets them all.
    for _ in 0..ROUNDS {
        let mut record = |name: &str, times: Times| {
            for (operation, time) in OPERATIONS.into_iter().zip(times) {
                figure.add(operation, name, time);
            }
        };
        record("floor", floor.measure(count)?);
        for (protection, fs) in Protection::ALL.iter().zip(&systems) {
            record(&format!("NOVA {protection}"), measure(fs, count)?);
        }
    }

    let claim = |(operation, mode, most): (&str, &str, f64)| {
        let measured = figure.ratio(operation, &format!("NOVA {mode}"), "floor");
        Claim::target(
            format!("4 KiB {operation}, {mode}: time over the floor"),
            ..=most,
            "×",
            measured,
        )
    };
    let claims = [
        ("append", "none", 1.5),
        ("overwrite", "none", 1.5),
        ("read", "none", 1.5),
        ("append", "full", 3.0),
    ]
    .map(claim);
    Ok(Findings::new([figure], claims))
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
            // SAFETY: `run` has checked for AVX.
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
    assert!(
        to.as_ptr().addr().is_multiple_of(LINE)
            && to.len().is_multiple_of(LINE)
            && (LINE..=PAGE).contains(&to.len())
    );
    // SAFETY: both are aligned, and hold the lines that it moves. The caller fences. It is assembly
    // so that the floor is as low in a debug build.
    unsafe {
        asm!(
            "2:",
            "vmovdqa ymm0, [{from} + {at}]",
            "vmovdqa ymm1, [{from} + {at} + 32]",
            "vmovntdq [{to} + {at}], ymm0",
            "vmovntdq [{to} + {at} + 32], ymm1",
            "add {at}, 64",
            "cmp {at}, {length}",
            "jb 2b",
            from = in(reg) from,
            to = in(reg) to.as_mut_ptr(),
            length = in(reg) to.len(),
            at = inout(reg) 0usize => _,
            out("ymm0") _,
            out("ymm1") _,
            options(nostack),
        );
    }
}
