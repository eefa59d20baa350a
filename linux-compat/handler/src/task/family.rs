//! Ending this process, and waiting for its children.

use linux_raw_sys::general::*;

use super::{current, fork, futex, ids, server, threads};
use crate::cpu::user::{Data, User};
use crate::errno::*;
use crate::signal::{self, Information};

/// The bits of a wait status that hold the signal.
const SIGNAL_BITS: u32 = 0x7f;
/// No process ever stops, and all children are alike, so these change nothing.
const IDLE_OPTIONS: u32 = WUNTRACED | WCONTINUED | __WALL | __WNOTHREAD;

pub fn exit_group(code: u32) -> Result {
    if let Some(signal) = signal::fatal() {
        die(signal);
    }
    exit(code as u8)
}

pub fn exit(code: u8) -> ! {
    end(u32::from(code) << 8, code)
}

/// Ends the process as `signal` does when nothing catches it.
pub fn die(signal: u32) -> ! {
    end(signal, 128 + signal as u8)
}

fn end(wait_status: u32, code: u8) -> ! {
    threads::stop_others();
    futex::release_robust_mutexes(current());
    fork::report_to_parent();
    // Without this the parent still sees the code.
    let _ = server().exiting(wait_status);
    runtime::process::exit(code)
}

fn wait(selector: i32, options: u32) -> Result<Option<(u32, u32)>> {
    signal::wait(|| Ok(server().wait(selector, options & (WNOHANG | WNOWAIT))?))
}

pub fn wait4(selector: i32, status: User<u32>, options: u32, usage: User<rusage>) -> Result<u32> {
    require(options & !(WNOHANG | IDLE_OPTIONS) == 0, EINVAL)?;
    let Some((pid, wait_status)) = wait(selector, options)? else {
        return Ok(0);
    };
    status.write_optional(&wait_status)?;
    usage.write_optional(&Data::zeroed()).map(|()| pid)
}

pub fn waitid(
    kind: u32,
    id: i32,
    out: User<Information>,
    options: u32,
    usage: User<rusage>,
) -> Result {
    require(
        options & !(WNOHANG | WNOWAIT | IDLE_OPTIONS) == WEXITED,
        EINVAL,
    )?;
    let selector = match kind {
        P_ALL => -1,
        P_PID if id > 0 => id,
        P_PGID if id >= 0 => -id,
        _ => return Err(EINVAL),
    };
    let information = wait(selector, options)?.map_or(Data::zeroed(), |(pid, wait_status)| {
        let (code, status) = match wait_status & SIGNAL_BITS {
            0 => (CLD_EXITED, wait_status >> 8),
            signal => (CLD_KILLED, signal),
        };
        Information::sent(SIGCHLD, code as i32, [pid, ids::real().0, status])
    });
    out.write_optional(&information)?;
    usage.write_optional(&Data::zeroed())
}
