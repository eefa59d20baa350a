//! The machine and its CPUs, as the program sees them.

use core::sync::atomic::Ordering::{Relaxed, SeqCst};

use linux_raw_sys::general::{PRIO_USER, SCHED_NORMAL};
use runtime::time::Instant;
use runtime::{process, system, thread};

use super::{THREADS, Thread, current};
use crate::calls::unsupported;
use crate::cpu::user::{Data, User, data};
use crate::errno::*;

/// The version of Linux whose calls these are.
pub const RELEASE: &str = "6.1.0";
pub const HOST_NAME: &str = "nova";
/// How `getpriority` gives a nice value of 0.
const ORDINARY_PRIORITY: u32 = 20;

pub fn uname(out: User<[[u8; 65]; 6]>) -> Result {
    let fields = ["Linux", HOST_NAME, RELEASE, "NOVA", "x86_64", "(none)"];
    out.write(
        &fields.map(|field| core::array::from_fn(|at| *field.as_bytes().get(at).unwrap_or(&0))),
    )
}

/// `struct sysinfo`, with each field in a whole word.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Summary {
    uptime: u64,
    loads: [u64; 3],
    total_and_free: [u64; 2],
    shared_buffers_and_swap: [u64; 4],
    processes: u64,
    high_memory: [u64; 2],
    unit: u64,
}
data!(Summary);

pub fn sysinfo(out: User<Summary>) -> Result {
    let info = system::info();
    out.write(&Summary {
        uptime: Instant::BOOT.elapsed().as_secs(),
        total_and_free: [info.total_memory, info.free_memory],
        processes: process::list().count() as u64,
        unit: 1,
        ..Data::zeroed()
    })
}

pub fn all_cpus() -> u64 {
    u64::MAX >> (u64::BITS as usize - system::cpu_count())
}

pub fn getcpu(cpu: User<u32>, node: User<u32>) -> Result {
    cpu.write_optional(&(system::current_cpu() as u32))?;
    node.write_optional(&0)
}

pub fn sched_getscheduler(id: i32) -> Result<u32> {
    require(id >= 0, EINVAL).map(|()| SCHED_NORMAL)
}

pub fn getpriority(kind: u32) -> Result<u32> {
    require(kind <= PRIO_USER, EINVAL).map(|()| ORDINARY_PRIORITY)
}

/// The scheduler has one priority, which every thread has already.
pub fn setpriority(kind: u32, _id: u32, nice: i32) -> Result {
    require(kind <= PRIO_USER, EINVAL)?;
    match nice {
        0 => Ok(()),
        _ => Err(unsupported("nice value", nice as u32, EACCES)),
    }
}

pub fn sched_yield() -> Result {
    thread::yield_now();
    Ok(())
}

fn with_thread<T>(id: u32, action: impl FnOnce(&Thread) -> T) -> Result<T> {
    let (id, threads) = (if id == 0 { current().id() } else { id }, THREADS.lock());
    threads
        .iter()
        .find(|block| block.thread.id() == id)
        .map(|block| action(&block.thread))
        .ok_or(ESRCH)
}

pub fn sched_getaffinity(id: u32, len: usize, out: User<u64>) -> Result<usize> {
    require(len > 0 && len.is_multiple_of(size_of::<u64>()), EINVAL)?;
    out.write(&with_thread(id, |thread| thread.affinity[0].load(Relaxed))?)
        .map(|()| size_of::<u64>())
}

pub fn sched_setaffinity(id: u32, len: usize, mask: User<u8>) -> Result {
    let mut bytes = [0; size_of::<u64>()];
    mask.read_into(&mut bytes[..len.min(size_of::<u64>())])?;
    let cpus = u64::from_le_bytes(bytes) & all_cpus();
    require(cpus != 0, EINVAL)?;
    with_thread(id, |thread| {
        thread.affinity[0].store(cpus, SeqCst);
        thread.alert();
    })
}

/// The kernel lets a thread move only itself, so each does that when it is alerted.
pub fn follow_affinity() {
    let [wanted, told] = &current().affinity;
    let cpus = wanted.load(SeqCst);
    if told.swap(cpus, Relaxed) != cpus {
        // The mask has a CPU that exists.
        let _ = thread::set_affinity(cpus);
    }
}
