//! The requests that the server answers, beyond `read` and `write`.
//!
//! Each is three words: an operation and its arguments `a` and `b`. An [`Open`] makes a handle, so
//! it travels at the start of a `dup`'s payload. The others are the words of a call.

use runtime::Fd;
use runtime::Result;
use runtime::abi::time::FOREVER;
use runtime::error::{ENAMETOOLONG, Error};
use runtime::flag::CallFlags;
use runtime::time::{Duration, Instant};
use zerocopy::{FromBytes, Immutable, IntoBytes, TryFromBytes};

/// The longest key of a socket or a FIFO, and the longest name of a socket.
pub const MAX_NAME: usize = 128;

/// Makes a descriptor. The method of the same name says what the arguments mean.
#[derive(Clone, Copy, Debug, TryFromBytes)]
#[repr(u64)]
pub enum Open {
    Child,
    /// The reading end of a new pipe.
    Pipe,
    Socket,
    /// On a new pipe or socket: the end that it is connected to.
    OtherEnd,
    Accept,
    Epoll,
    Event,
    Alarm,
    Fifo,
    Terminal,
    Segment,
    /// A handle that is then sent a file's descriptor, and can open its [`Fifo`](Self::Fifo).
    Name,
}

/// A call on a stream. The method of the same name says what the arguments mean.
#[derive(Clone, Copy, Debug, TryFromBytes)]
#[repr(u64)]
pub enum StreamCall {
    /// Answers the id, shifted left by 8 bits, and the kind.
    Describe,
    SetNonblocking,
    IsNonblocking,
    Available,
    Send,
    Receive,
    /// Waits until a FIFO's other end has been opened.
    AwaitPeer,
    Bind,
    Listen,
    IsListening,
    Connect,
    Shutdown,
    Name,
    PeerName,
    PeerCredentials,
    EpollControl,
    EpollWait,
    Alarm,
    SetAlarm,
    Termios,
    SetTermios,
    WindowSize,
    Foreground,
    SetForeground,
}

/// A call on a process. The method of the same name says what the arguments mean.
#[derive(Clone, Copy, Debug, TryFromBytes)]
#[repr(u64)]
pub enum ProcessCall {
    Poll,
    Exiting,
    Wait,
    Kill,
    AwaitSignal,
    NextSignal,
    IgnoreChildren,
    Timer,
    SetTimer,
    Parent,
    Group,
    SetGroup,
    Session,
    NewSession,
    ShmGet,
    ShmDetach,
    ShmStat,
    ShmRemove,
}

pub(crate) fn open(fd: &Fd, what: Open, [a, b]: [u64; 2], key: &[u8]) -> Result<Fd> {
    let mut buffer = [0; 24 + MAX_NAME];
    fd.dup(join(&mut buffer, [what as u64, a, b].as_bytes(), key)?)
}

pub(crate) fn join<'a>(buffer: &'a mut [u8], first: &[u8], second: &[u8]) -> Result<&'a [u8]> {
    let whole = buffer.get_mut(..first.len() + second.len());
    let whole = whole.ok_or(Error::new(ENAMETOOLONG))?;
    whole[..first.len()].copy_from_slice(first);
    whole[first.len()..].copy_from_slice(second);
    Ok(whole)
}

pub(crate) fn send(
    fd: &Fd,
    words: [u64; 3],
    input: &(impl IntoBytes + Immutable + ?Sized),
) -> Result<usize> {
    fd.send(input.as_bytes(), CallFlags::empty(), &words)
}

pub(crate) fn fetch<T: FromBytes + IntoBytes>(fd: &Fd, words: [u64; 3]) -> Result<T> {
    let mut record = T::new_zeroed();
    fd.call(record.as_mut_bytes(), CallFlags::READ, &words)?;
    Ok(record)
}

pub(crate) fn duration_word(time: Duration) -> u64 {
    time.as_nanos().try_into().unwrap_or(u64::MAX)
}

pub(crate) fn fetch_durations(fd: &Fd, words: [u64; 3]) -> Result<(Duration, Duration)> {
    Ok(fetch::<[u64; 2]>(fd, words)?
        .map(Duration::from_nanos)
        .into())
}

pub(crate) fn deadline_word(deadline: Option<Instant>) -> u64 {
    deadline.map_or(FOREVER, Instant::as_nanos)
}
