//! Time, futexes, the log, and the machine as a whole.

use abi::error::{EINVAL, ETIMEDOUT};
use abi::flag::{CLOCK_MONOTONIC, CLOCK_REALTIME, FUTEX_WAIT, FUTEX_WAIT64, FUTEX_WAKE};
use abi::process::SystemInfo;
use abi::time::FOREVER;
use abi::{Plain, Result};
use alloc::string::String;

use super::capability::require_system;
use crate::arch::cpu;
use crate::device::clock::{self, SECOND};
use crate::device::log;
use crate::memory::user::{self, UserSlice};
use crate::memory::{frame, heap};
use crate::task::{futex, scheduler, thread};
use crate::{ensure, fail};

/// The most that one call adds to the log.
const MAX_LOG: usize = 1024;

/// Reads Redox's `TimeSpec`, as nanoseconds.
fn read_time(address: usize) -> Result<u64> {
    let [seconds, nanoseconds] = user::read::<[u64; 2]>(address)?;
    // The rest of that word is padding.
    let nanoseconds = u64::from(nanoseconds as u32);
    ensure(seconds as i64 >= 0 && nanoseconds < SECOND, EINVAL)?;
    Ok(seconds.saturating_mul(SECOND).saturating_add(nanoseconds))
}

fn write_time(address: usize, time: u64) -> Result<usize> {
    user::write(address, &[time / SECOND, time % SECOND])
}

pub fn time(which: usize, address: usize) -> Result<usize> {
    match which {
        CLOCK_MONOTONIC => write_time(address, clock::now()),
        CLOCK_REALTIME => write_time(address, clock::clock().boot_time + clock::now()),
        _ => fail(EINVAL),
    }
}

pub fn sleep(duration: usize, remainder: usize) -> Result<()> {
    let deadline = clock::now().saturating_add(read_time(duration)?);
    let error = loop {
        if let Err(error) = thread::current().sleep(deadline) {
            break error;
        }
    };
    if remainder != 0 {
        write_time(remainder, deadline.saturating_sub(clock::now()))?;
    }
    ensure(error.errno == ETIMEDOUT, error.errno)
}

pub fn yield_now() -> Result<usize> {
    scheduler::yield_now();
    Ok(0)
}

pub fn futex(address: usize, operation: usize, value: usize, deadline: usize) -> Result<usize> {
    let width = match operation {
        FUTEX_WAKE => return futex::wake(address, value),
        FUTEX_WAIT => size_of::<u32>(),
        FUTEX_WAIT64 => size_of::<u64>(),
        _ => return fail(EINVAL),
    };
    let deadline = if deadline == 0 {
        FOREVER
    } else {
        read_time(deadline)?
    };
    futex::wait(address, &value.as_bytes()[..width], deadline).map(|()| 0)
}

/// Each line names its process, and has no control characters, so none can pass for the kernel's.
pub fn log(address: usize, len: usize) -> Result<usize> {
    let (text, mut buffer) = (UserSlice::new(address, len)?.part(0, MAX_LOG), [0; MAX_LOG]);
    text.read(&mut buffer)?;
    let process = &thread::current().process;
    for line in String::from_utf8_lossy(&buffer[..text.len()]).lines() {
        log::line(format_args!(
            "[{}] {}: {}",
            process.pid,
            process.name,
            line.replace(char::is_control, " ")
        ));
        scheduler::breathe();
    }
    Ok(text.len())
}

pub fn power_off(system: usize, status: u8) -> Result<usize> {
    require_system(system)?;
    log::power_off(status)
}

pub fn info(address: usize) -> Result<usize> {
    let (idle_time, wakeups) = scheduler::idle_statistics();
    let info = SystemInfo {
        cpus: cpu::count() as u64,
        total_memory: frame::total_bytes() as u64,
        free_memory: frame::free_bytes() as u64,
        kernel_heap: heap::used() as u64,
        idle_time,
        wakeups,
        clock: clock::clock(),
    };
    user::write(address, &info)
}
