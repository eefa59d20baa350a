//! Turns signals into events to poll, for as long as a [`Signals`] lives.

use std::os::fd::{AsFd, BorrowedFd};
use std::{io, mem, process, ptr};

use nix::libc;
use nix::sys::signal::{self, SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};

const WATCHED: [Signal; 6] = [
    Signal::SIGHUP,
    Signal::SIGINT,
    Signal::SIGQUIT,
    Signal::SIGTERM,
    Signal::SIGTSTP,
    Signal::SIGWINCH,
];

pub struct Signals {
    blocked: SigSet,
    queue: SignalFd,
}

impl Signals {
    /// Threads started from now on leave the signals to this one.
    pub fn watch() -> io::Result<Self> {
        let blocked: SigSet = WATCHED
            .into_iter()
            .filter(|&signal| !is_ignored(signal))
            .collect();
        blocked.thread_block()?;
        let queue = SignalFd::with_flags(&blocked, SfdFlags::SFD_CLOEXEC | SfdFlags::SFD_NONBLOCK)?;
        Ok(Self { blocked, queue })
    }

    pub fn next(&self) -> Option<Signal> {
        let info = self.queue.read_signal().ok()??;
        Signal::try_from(info.ssi_signo as i32).ok()
    }
}

impl AsFd for Signals {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.queue.as_fd()
    }
}

impl Drop for Signals {
    fn drop(&mut self) {
        _ = self.blocked.thread_unblock();
    }
}

/// Ends the process as `signal` would have, so that a calling shell sees the real cause.
pub fn die_of(signal: Signal) -> ! {
    _ = SigSet::from(signal).thread_unblock();
    // Ctrl-\ is how a user leaves a stuck guest; our own core dump would be of no use.
    if signal != Signal::SIGQUIT {
        _ = signal::raise(signal);
    }
    process::exit(128 + signal as i32)
}

/// Whether our parent, `nohup` for example, asked that we ignore `signal`.
fn is_ignored(signal: Signal) -> bool {
    // SAFETY: all zeros is a valid `sigaction`, and with no new action the call only fills it in.
    unsafe {
        let mut action: libc::sigaction = mem::zeroed();
        libc::sigaction(signal as i32, ptr::null(), &mut action);
        action.sa_sigaction == libc::SIG_IGN
    }
}
