//! Signals that come from outside a process: from another, a child, its timer or the terminal.
//!
//! The server only queues them. The process's own handler applies masks and actions.

use linux_raw_sys::general::*;
use nova_linux_client::{Signal, board};
use runtime::Error;
use runtime::abi::time::FOREVER;
use runtime::error::{EAGAIN, EINVAL, EPERM, ESRCH};
use runtime::time::Instant;

use super::{Processes, WaitStatus};
use crate::call::{Call, DONE, Result, fail, require};

/// The most real-time signals that wait for one process. Any other waits at most once.
const MAX_QUEUED: usize = 256;
/// A timer repeats no faster than this, in nanoseconds, so that it cannot keep the server busy.
const LEAST_INTERVAL: u64 = 100_000;

pub struct Timer {
    due: u64,
    interval: u64,
}

fn from_kernel(number: u32) -> Signal {
    Signal {
        number,
        code: SI_KERNEL as i32,
        pid: 0,
        uid: 0,
        status: 0,
    }
}

impl Processes {
    pub(super) fn kill(&mut self, call: &Call, caller: u32, selector: i32, number: u64) -> Result {
        require(number <= _NSIG.into(), EINVAL)?;
        let signal = Signal {
            code: SI_USER as i32,
            pid: caller,
            uid: call.request.credentials().uid,
            ..from_kernel(number as u32)
        };
        let mut outcome = fail(ESRCH);
        for pid in self.select(caller, selector)? {
            let sent = self.permit(signal.uid, pid);
            let sent = sent.and_then(|()| self.deliver(pid, signal));
            outcome = outcome.or(sent.map(|()| DONE));
        }
        outcome
    }

    fn permit(&mut self, uid: u32, pid: u32) -> Result<()> {
        match &self.get(pid)?.running {
            Some(child) if uid != 0 => require(child.info()?.uid == uid, EPERM),
            _ => Ok(()),
        }
    }

    fn deliver(&mut self, pid: u32, signal: Signal) -> Result<()> {
        self.changed = true;
        let process = self.table.get_mut(&pid).ok_or(Error::new(ESRCH))?;
        let (Some(child), queue) = (&process.running, &mut process.signals) else {
            return Ok(());
        };
        match signal.number {
            0 => {}
            SIGKILL => child.kill()?,
            number @ ..SIGRTMIN if queue.iter().any(|queued| queued.number == number) => {}
            SIGRTMIN.. if queue.len() >= MAX_QUEUED => return fail(EAGAIN),
            _ => {
                queue.push_back(signal);
                self.board.change(board::signals_of(pid));
            }
        }
        Ok(())
    }

    pub fn signal_from_terminal(&mut self, group: u32, number: u32) {
        // Were the group gone, nothing could interrupt the program any more.
        let exists = self.table.values().any(|process| process.group == group);
        let selector = if exists { -(group as i32) } else { 0 };
        for pid in self.select(self.first, selector).unwrap_or_default() {
            _ = self.deliver(pid, from_kernel(number));
        }
    }

    pub(super) fn signal_parent(&mut self, parent: u32, child: u32, status: WaitStatus) {
        let (code, status) = match status.signal() {
            Some(signal) => (CLD_KILLED, signal),
            None => (CLD_EXITED, status.code().into()),
        };
        let signal = Signal {
            code: code as i32,
            pid: child,
            status,
            ..from_kernel(SIGCHLD)
        };
        _ = self.deliver(parent, signal);
    }

    /// The nanoseconds until it fires, and between firings.
    pub(super) fn timer(&self, pid: u32) -> [u64; 2] {
        let left = |due: u64| due.saturating_sub(Instant::now().as_nanos()).max(1);
        (self.timers.get(&pid)).map_or([0; 2], |timer| [left(timer.due), timer.interval])
    }

    /// Returns what the timer was.
    pub(super) fn set_timer(&mut self, pid: u32, value: u64, interval: u64) -> Result<[u64; 2]> {
        require(self.is_running(pid), ESRCH)?;
        let (old, due) = (
            self.timer(pid),
            Instant::now().as_nanos().saturating_add(value),
        );
        match value {
            0 => self.timers.remove(&pid),
            _ => self.timers.insert(pid, Timer { due, interval }),
        };
        Ok(old)
    }

    pub fn next_timer(&self) -> u64 {
        let times = self.timers.values().map(|timer| timer.due);
        times.min().unwrap_or(FOREVER)
    }

    pub fn fire_timers(&mut self) {
        if self.timers.is_empty() {
            return;
        }
        let now = Instant::now().as_nanos();
        while let Some((&pid, timer)) = self.timers.iter_mut().find(|(_, timer)| timer.due <= now) {
            timer.due = now.saturating_add(timer.interval.max(LEAST_INTERVAL));
            if timer.interval == 0 {
                self.timers.remove(&pid);
            }
            _ = self.deliver(pid, from_kernel(SIGALRM));
        }
    }
}
