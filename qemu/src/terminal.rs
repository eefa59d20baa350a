//! The user's terminal: raw while the guest edits a line, and as it was however we end.
//!
//! Call [`Terminal::guard`] before opening any file or starting any thread.

use std::io::{self, IsTerminal, PipeWriter, Read};
use std::sync::Mutex;

use nix::libc;
use nix::sys::signal::SigSet;
use nix::sys::termios::{self, SetArg, Termios};
use nix::unistd::{self, ForkResult, Pid};

const DEFAULT_COLUMNS: u16 = 80;

/// Does nothing when standard input is not a terminal.
#[derive(Default)]
pub struct Terminal(Option<Mutex<Modes>>);

struct Modes {
    /// The settings to go back to, while the guest has asked for raw mode.
    cooked: Option<Termios>,
    /// The guardian acts when this closes.
    _lifeline: PipeWriter,
}

impl Terminal {
    /// Forks a guardian, which restores the terminal should this process be killed in raw mode.
    pub fn guard() -> io::Result<Self> {
        let Ok(original) = termios::tcgetattr(io::stdin()) else {
            return Ok(Self::default());
        };
        let (mut watch, lifeline) = io::pipe()?;
        // SAFETY: no thread has been started, so the child is a whole copy of the process.
        if let ForkResult::Child = unsafe { unistd::fork() }? {
            drop(lifeline);
            // Out of reach of signals to our group, and free to set the terminal from there.
            _ = SigSet::all().thread_block();
            _ = unistd::setpgid(Pid::from_raw(0), Pid::from_raw(0));
            _ = watch.read(&mut [0]);
            // If the settings are no longer ours, the user's shell has taken the terminal back.
            if termios::tcgetattr(io::stdin()).is_ok_and(|now| now == raw(&original)) {
                set(&original);
            }
            // SAFETY: ends the child without running the parent's exit handlers.
            unsafe { libc::_exit(0) };
        }
        Ok(Self(Some(Mutex::new(Modes {
            cooked: None,
            _lifeline: lifeline,
        }))))
    }

    /// Switches the mode, and returns whether it was raw before.
    pub fn set_raw(&self, wanted: bool) -> bool {
        let Some(modes) = &self.0 else {
            return false;
        };
        let cooked = &mut modes.lock().expect("no holder panics").cooked;
        let was_raw = cooked.is_some();
        if wanted && !was_raw {
            // A job in the background stops here, before it can read another program's settings.
            _ = termios::tcdrain(io::stdin());
            *cooked = termios::tcgetattr(io::stdin())
                .ok()
                .inspect(|now| set(&raw(now)));
        } else if let Some(original) = cooked.take_if(|_| !wanted) {
            set(&original);
        }
        was_raw
    }
}

/// What the guest may know about our standard streams.
pub fn describe() -> nova_link::Terminal {
    nova_link::Terminal {
        stdin: io::stdin().is_terminal(),
        stdout: io::stdout().is_terminal(),
        stderr: io::stderr().is_terminal(),
        columns: terminal_size::terminal_size().map_or(DEFAULT_COLUMNS, |(width, _)| width.0),
    }
}

/// Ctrl-C, Ctrl-Z and Ctrl-\ stay signals, so that they work even when the guest hangs.
fn raw(cooked: &Termios) -> Termios {
    // Comparisons see the C structure inside a `Termios`, so that is the one to change.
    let mut raw = libc::termios::from(cooked.clone());
    raw.c_lflag &= !(libc::ICANON | libc::ECHO | libc::IEXTEN);
    raw.c_cc[libc::VMIN] = 1;
    raw.c_cc[libc::VTIME] = 0;
    raw.into()
}

fn set(settings: &Termios) {
    // A terminal that refuses has been hung up, and has no user left to tell.
    _ = termios::tcsetattr(io::stdin(), SetArg::TCSANOW, settings);
}
