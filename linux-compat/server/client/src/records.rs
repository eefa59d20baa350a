//! The records that calls carry. Those that Linux has too are laid out as on x86-64 Linux.

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, TryFromBytes};

/// What a [`Stream`](crate::Stream) is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, TryFromBytes)]
#[repr(u8)]
pub enum Kind {
    /// An end of a pipe or a FIFO, or a standard stream that is no terminal on the host.
    Pipe,
    Socket,
    Epoll,
    /// A counter or an alarm.
    Event,
    Terminal,
}

/// One stream in a [`poll`](crate::Process::poll).
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Poll {
    /// Its [`id`](crate::Stream::id).
    pub id: u64,
    pub events: u32,
    pub revents: u32,
}

/// `struct epoll_event`.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C, packed)]
pub struct EpollEvent {
    pub events: u32,
    pub data: u64,
}

/// `struct ucred`.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct PeerCredentials {
    pub pid: u32,
    pub uid: u32,
    pub gid: u32,
}

/// The kernel's `struct termios`.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Termios {
    pub input: u32,
    pub output: u32,
    pub control: u32,
    pub local: u32,
    pub line: u8,
    pub characters: [u8; 19],
}

/// A signal that another process, a timer or the terminal has sent.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Signal {
    pub number: u32,
    /// As `si_code`.
    pub code: i32,
    /// The sender, or the child that ended.
    pub pid: u32,
    pub uid: u32,
    /// For `SIGCHLD`, the child's exit code or the signal that ended it.
    pub status: u32,
}

/// `struct shmid_ds`.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct SegmentStatus {
    pub key: i32,
    pub uid: u32,
    pub gid: u32,
    pub creator_uid: u32,
    pub creator_gid: u32,
    pub mode: u32,
    _sequence: [u64; 3],
    pub size: u64,
    pub attached: i64,
    pub detached: i64,
    pub changed: i64,
    pub creator_pid: u32,
    pub last_pid: u32,
    pub attachments: u64,
    _unused: [u64; 2],
}

const _: () = {
    assert!(size_of::<EpollEvent>() == 12);
    assert!(size_of::<Termios>() == 36);
    assert!(size_of::<SegmentStatus>() == 112);
};
