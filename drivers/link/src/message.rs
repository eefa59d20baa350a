//! What the two sides say to each other, and how a [`Ring`] carries it.

use alloc::vec::Vec;

use crate::{Corrupt, Ring};

/// A message from the guest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ToHost<'a> {
    /// The console driver runs, so the guest has booted.
    Booted,
    Stdout(&'a [u8]),
    Stderr(&'a [u8]),
    /// Asks for one [`ToGuest::Input`]. The host leaves its standard input alone until then.
    WantInput,
    /// Whether the terminal should pass on each key, without echo, or edit whole lines itself.
    RawMode(bool),
    /// The job ended with this status, and the file system is unmounted.
    Exit(u8),
}

/// A message from the host.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ToGuest<'a> {
    /// Bytes of standard input; none at its end.
    Input(&'a [u8]),
    /// The user pressed Ctrl-C.
    Interrupt,
}

impl<'a> ToHost<'a> {
    /// Sends the message, unless the ring is full.
    #[must_use]
    pub fn send(self, ring: Ring) -> bool {
        match self {
            Self::Booted => ring.push(0, &[]),
            Self::Stdout(bytes) => ring.push(1, bytes),
            Self::Stderr(bytes) => ring.push(2, bytes),
            Self::WantInput => ring.push(3, &[]),
            Self::RawMode(raw) => ring.push(4, &[raw.into()]),
            Self::Exit(status) => ring.push(5, &[status]),
        }
    }

    /// Takes the next message, keeping its bytes in `buffer`.
    pub fn receive(ring: Ring, buffer: &'a mut Vec<u8>) -> Result<Option<Self>, Corrupt> {
        let Some(kind) = ring.pop(buffer)? else {
            return Ok(None);
        };
        Ok(Some(match (kind, buffer.as_slice()) {
            (0, []) => Self::Booted,
            (1, bytes) => Self::Stdout(bytes),
            (2, bytes) => Self::Stderr(bytes),
            (3, []) => Self::WantInput,
            (4, &[raw]) => Self::RawMode(raw != 0),
            (5, &[status]) => Self::Exit(status),
            _ => return Err(Corrupt),
        }))
    }
}

impl<'a> ToGuest<'a> {
    /// Sends the message, unless the ring is full.
    #[must_use]
    pub fn send(self, ring: Ring) -> bool {
        match self {
            Self::Input(bytes) => ring.push(0, bytes),
            Self::Interrupt => ring.push(1, &[]),
        }
    }

    /// Takes the next message, keeping its bytes in `buffer`.
    pub fn receive(ring: Ring, buffer: &'a mut Vec<u8>) -> Result<Option<Self>, Corrupt> {
        let Some(kind) = ring.pop(buffer)? else {
            return Ok(None);
        };
        Ok(Some(match (kind, buffer.as_slice()) {
            (0, bytes) => Self::Input(bytes),
            (1, []) => Self::Interrupt,
            _ => return Err(Corrupt),
        }))
    }
}

/// Which of the host's standard streams are a terminal, and how wide it is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Terminal {
    pub stdin: bool,
    pub stdout: bool,
    pub stderr: bool,
    pub columns: u16,
}

impl Terminal {
    pub fn to_word(self) -> u64 {
        u64::from(self.columns)
            | u64::from(self.stdin) << 16
            | u64::from(self.stdout) << 17
            | u64::from(self.stderr) << 18
    }

    pub fn from_word(word: u64) -> Self {
        Self {
            columns: word as u16,
            stdin: word & 1 << 16 != 0,
            stdout: word & 1 << 17 != 0,
            stderr: word & 1 << 18 != 0,
        }
    }
}
