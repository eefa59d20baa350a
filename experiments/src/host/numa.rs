//! What a file's preferred NUMA node is worth, on two devices whose remote accesses are delayed.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use nova::{
    Device, DeviceSet, FileSystem, FormatOptions, HostPlatform, Media, Memory, NewFile, Platform,
    Poisoned, Protection, Timestamp, XattrMode,
};

use super::ram::Ram;
use super::{PAGE, Page, ROOT, cpu_time, scattered};
use crate::catalog::Experiment;
use crate::lab::Lab;
use crate::results::{Claim, Figure, Findings};

pub const EXPERIMENT: Experiment = Experiment::new(
    "numa",
    "NUMA placement with an emulated remote penalty, on the host",
    run,
);

/// What a remote access waits for, and then for each cache line: a link of about 6 GB/s.
const REMOTE_NS: u64 = 70;
const REMOTE_LINE_NS: u64 = 10;
const PREFERENCE: &[u8] = b"system.numa_node";
const ROUNDS: usize = 5;

/// A file is made on node 0, and a thread that starts on node 1 then uses it.
#[derive(Clone, Copy, PartialEq)]
enum Placement {
    /// The thread reads the file's preferred node, and moves there.
    Follows,
    /// The file prefers node 0, and the thread stays.
    Stays,
    /// The file has no preference, so its new blocks come from the thread's node.
    NoPreference,
}

const PLACEMENTS: [(Placement, &str); 3] = [
    (Placement::Follows, "thread moved to the file's node"),
    (Placement::Stays, "thread on the other node"),
    (
        Placement::NoPreference,
        "thread on the other node, file with no preference",
    ),
];

/// The node that the one thread is on.
#[derive(Default)]
struct Thread(AtomicU32);

impl Platform for Thread {
    fn now(&self) -> Timestamp {
        HostPlatform.now()
    }

    fn random(&self) -> u64 {
        HostPlatform.random()
    }

    fn node(&self) -> u32 {
        self.0.load(Relaxed)
    }
}

struct Attached {
    memory: Arc<Memory>,
    node: u32,
    thread: Arc<Thread>,
}

impl Attached {
    fn reach(&self, bytes: usize) -> &Memory {
        if self.thread.node() != self.node {
            let delay =
                Duration::from_nanos(REMOTE_NS + REMOTE_LINE_NS * bytes.div_ceil(64) as u64);
            let start = Instant::now();
            while start.elapsed() < delay {}
        }
        &self.memory
    }
}

impl Media for Attached {
    fn size(&self) -> u64 {
        self.memory.size()
    }

    fn load(&self, offset: u64, into: &mut [u8]) -> Result<(), Poisoned> {
        self.reach(into.len()).load(offset, into)
    }

    /// It stays in the thread's cache until it is flushed.
    fn store(&self, offset: u64, bytes: &[u8]) {
        self.memory.store(offset, bytes);
    }

    fn stream(&self, offset: u64, bytes: &[u8]) {
        self.reach(bytes.len()).stream(offset, bytes);
    }

    fn flush(&self, offset: u64, length: u64) {
        self.reach(length as usize).flush(offset, length);
    }

    fn fence(&self) {
        self.memory.fence();
    }
}

fn run(lab: &Lab) -> Result<Findings> {
    let (pages, size) = lab.scale((16_384, 256 << 20), (256, 32 << 20));
    let (rams, thread) = (
        [Ram::new(size)?, Ram::new(size)?],
        Arc::new(Thread::default()),
    );
    let attach = |(node, ram): (u32, &Ram)| {
        let mut device = Device::new(Arc::new(Attached {
            memory: ram.shared(),
            node,
            thread: thread.clone(),
        }));
        device.node = node;
        device
    };
    let set = DeviceSet::create((0..).zip(&rams).map(attach).collect(), &*thread)?;
    let mut options = FormatOptions::default();
    options.protection = Protection::None;
    nova::format(set.media(), thread.clone(), &options)?;
    let fs = FileSystem::mount(set.media(), thread.clone(), &Default::default())?;

    let mut figure = Figure::new("numa", "Using a file that was made on another NUMA node", "4 KiB operation", "ns").method(format!(
        "Protection none; CPU time; {ROUNDS} rounds on a file of {pages} pages. The library places \
         blocks as on a real machine. The penalty is emulated, so the ratios follow from it: a \
         remote load, stream or flush waits {REMOTE_NS} ns, and {REMOTE_LINE_NS} ns for each cache line."
    ));
    for (placement, series) in PLACEMENTS.repeat(ROUNDS) {
        for (operation, time) in measure(&fs, &set, &thread, placement, pages)? {
            figure.add(operation, series, time / pages as f64);
        }
    }
    let claims = ["read", "overwrite"].map(|operation| {
        let gain = figure.ratio(operation, PLACEMENTS[1].1, PLACEMENTS[0].1);
        Claim::thesis(
            "figure 5.11",
            format!(
                "{operation}: speed gained by moving to the file's node, with our emulated penalty"
            ),
            2.6..,
            "×",
            gain,
        )
    });
    Ok(Findings::new([figure], claims))
}

fn measure(
    fs: &FileSystem,
    set: &DeviceSet,
    thread: &Thread,
    placement: Placement,
    pages: usize,
) -> Result<[(&'static str, f64); 2]> {
    thread.0.store(0, Relaxed);
    let file = fs.create(fs.root(), b"file", NewFile::File, 0o644, ROOT)?;
    if placement != Placement::NoPreference {
        fs.set_xattr(&file, PREFERENCE, b"0", XattrMode::Any, ROOT)?;
    }
    let (written, rewritten, mut read) = (Page([1; PAGE]), Page([2; PAGE]), Page([0; PAGE]));
    (0..pages).try_for_each(|_| fs.append(&file, &written.0, ROOT).map(drop))?;

    let node = match placement {
        Placement::Follows => String::from_utf8(fs.get_xattr(&file, PREFERENCE, ROOT)?)?.parse()?,
        _ => 1,
    };
    thread.0.store(node, Relaxed);
    let offsets = || (0..pages).map(|step| (scattered(step, pages) * PAGE) as u64);
    let reading =
        cpu_time(|| Ok(offsets().try_for_each(|at| fs.read(&file, at, &mut read.0).map(drop))?))?;
    let writing =
        cpu_time(|| Ok(offsets().try_for_each(|at| fs.write(&file, at, &rewritten.0, ROOT))?))?;

    ensure!(read.0 == written.0, "a read gave the wrong bytes");
    fs.read(&file, 0, &mut read.0)?;
    ensure!(read.0 == rewritten.0, "an overwrite was lost");
    let expected = usize::from(placement == Placement::NoPreference);
    for page in 0..pages as u64 {
        let at = fs.locate(&file, page)?.context("the file has a hole")?;
        ensure!(
            set.locate(at..at + 1).all(|(node, _)| node == expected),
            "page {page} is not on node {expected}"
        );
    }
    fs.unlink(fs.root(), b"file", ROOT)?;
    Ok([("read", reading), ("overwrite", writing)])
}
