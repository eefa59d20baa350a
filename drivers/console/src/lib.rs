//! The console scheme, as its clients see it.
//!
//! Init finds the [`Device`], starts the driver on it, and makes each [`Handle`]. The streams are
//! read and written like any descriptor; a [`Console`] has the calls beyond that.

#![no_std]
#![forbid(unsafe_code)]

mod device;

pub use device::Device;
pub use nova_link::Terminal;
use runtime::flag::CallFlags;
use runtime::{Fd, Result};

/// The name under which the driver gets its scheme's socket.
pub const SOCKET: &str = "socket";
/// The name under which a shell gets [`Handle::Terminal`].
pub const TERMINAL: &str = "terminal";
/// The name under which a shell gets [`Handle::Null`].
pub const NULL: &str = "null";

/// The scheme's handles.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Handle {
    Stdin,
    Stdout,
    Stderr,
    /// Always at its end, and drops what is written.
    Null,
    /// Answers the calls of a [`Console`], except `report_exit`.
    Terminal,
    /// Answers them all.
    Owner,
}

impl Handle {
    pub fn from_number(number: u64) -> Option<Self> {
        let all = [
            Self::Stdin,
            Self::Stdout,
            Self::Stderr,
            Self::Null,
            Self::Terminal,
            Self::Owner,
        ];
        all.into_iter().find(|&handle| handle as u64 == number)
    }
}

/// The first word of each call. The second is its argument.
pub mod call {
    pub const DESCRIBE: u64 = 0;
    pub const SET_RAW: u64 = 1;
    pub const WAIT_FOR_INTERRUPT: u64 = 2;
    pub const RESUME: u64 = 3;
    pub const REPORT_EXIT: u64 = 4;
}

/// Control over the user's terminal.
pub struct Console(pub Fd);

impl Console {
    pub fn describe(&self) -> Result<Terminal> {
        self.call(call::DESCRIBE, 0)
            .map(|word| Terminal::from_word(word as u64))
    }

    /// In raw mode each key arrives at once, and is not echoed.
    pub fn set_raw(&self, raw: bool) -> Result<()> {
        self.call(call::SET_RAW, raw.into()).map(drop)
    }

    /// Waits for Ctrl-C. From then until [`resume`](Self::resume), reads fail with `EINTR` and
    /// further presses of it change nothing.
    pub fn wait_for_interrupt(&self) -> Result<()> {
        self.call(call::WAIT_FOR_INTERRUPT, 0).map(drop)
    }

    pub fn resume(&self) -> Result<()> {
        self.call(call::RESUME, 0).map(drop)
    }

    /// Gives the host the status to exit with, once the machine is off.
    pub fn report_exit(&self, status: u8) -> Result<()> {
        self.call(call::REPORT_EXIT, status.into()).map(drop)
    }

    fn call(&self, call: u64, argument: u64) -> Result<usize> {
        self.0.call(&mut [], CallFlags::empty(), &[call, argument])
    }
}
