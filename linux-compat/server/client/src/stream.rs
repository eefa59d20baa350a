//! An end of a pipe, a Unix socket, an epoll set, a counter, an alarm or the console.

use runtime::error::{EPROTO, Error};
use runtime::flag::CallFlags;
use runtime::time::{Duration, Instant};
use runtime::{Fd, Result};
use zerocopy::{IntoBytes, TryFromBytes};

use crate::protocol::{self, MAX_NAME, Open, StreamCall, deadline_word, duration_word};
use crate::{EpollEvent, Kind, Name, PeerCredentials, Termios};

/// An open stream. Read and write its [`fd`](Self::fd): a blocking write takes all of its bytes.
#[derive(Debug)]
pub struct Stream {
    fd: Fd,
    id: u64,
    kind: Kind,
}

impl Stream {
    /// Wraps a descriptor of the server's, such as a standard stream.
    pub fn from_fd(fd: Fd) -> Result<Self> {
        let word = protocol::send(&fd, [StreamCall::Describe as u64, 0, 0], &())?;
        let kind = Kind::try_read_from_bytes(&[word as u8]).map_err(|_| Error::new(EPROTO))?;
        Ok(Self {
            fd,
            id: word as u64 >> 8,
            kind,
        })
    }

    pub fn fd(&self) -> &Fd {
        &self.fd
    }

    /// Names it in a [`Poll`](crate::Poll). No other stream ever has the same.
    pub fn id(&self) -> u64 {
        self.id
    }

    pub fn kind(&self) -> Kind {
        self.kind
    }

    /// Sets `O_NONBLOCK`, for every process that has the stream.
    pub fn set_nonblocking(&self, on: bool) -> Result<()> {
        self.call(StreamCall::SetNonblocking, on.into()).map(drop)
    }

    pub fn is_nonblocking(&self) -> Result<bool> {
        Ok(self.call(StreamCall::IsNonblocking, 0)? != 0)
    }

    /// How many bytes a read could take now.
    pub fn available(&self) -> Result<usize> {
        self.call(StreamCall::Available, 0)
    }

    /// Writes. Of `flags`, it heeds `MSG_DONTWAIT`.
    pub fn send(&self, bytes: &[u8], flags: u32) -> Result<usize> {
        protocol::send(&self.fd, [StreamCall::Send as u64, flags.into(), 0], bytes)
    }

    /// Reads. Of `flags`, it heeds `MSG_PEEK`, `MSG_DONTWAIT` and `MSG_WAITALL`.
    pub fn receive(&self, buffer: &mut [u8], flags: u32) -> Result<usize> {
        self.fill(StreamCall::Receive, flags.into(), buffer)
    }

    /// Lets others [`connect`](Self::connect) to `key`. `name` is the `sun_path` to report. The key
    /// of an abstract name, which starts with NUL, must be free; any other is taken over.
    pub fn bind(&self, key: &[u8], name: &[u8]) -> Result<()> {
        let mut buffer = [0; 2 * MAX_NAME];
        let both = protocol::join(&mut buffer, key, name)?;
        protocol::send(
            &self.fd,
            [StreamCall::Bind as u64, key.len() as u64, 0],
            both,
        )
        .map(drop)
    }

    /// Lets others connect to `file`, which is the caller's own. No key leads there.
    pub fn bind_file(&self, file: &Name, name: &[u8]) -> Result<()> {
        self.call_about(StreamCall::Bind, file, name)
    }

    pub fn listen(&self, backlog: u32) -> Result<()> {
        self.call(StreamCall::Listen, backlog.into()).map(drop)
    }

    pub fn is_listening(&self) -> Result<bool> {
        Ok(self.call(StreamCall::IsListening, 0)? != 0)
    }

    pub fn accept(&self) -> Result<Self> {
        self.open(Open::Accept)
    }

    pub fn connect(&self, key: &[u8]) -> Result<()> {
        protocol::send(&self.fd, [StreamCall::Connect as u64, 0, 0], key).map(drop)
    }

    pub fn connect_file(&self, file: &Name) -> Result<()> {
        self.call_about(StreamCall::Connect, file, &[])
    }

    /// `how` is `SHUT_RD`, `SHUT_WR` or `SHUT_RDWR`.
    pub fn shutdown(&self, how: u32) -> Result<()> {
        self.call(StreamCall::Shutdown, how.into()).map(drop)
    }

    /// Fills `buffer` with as much of the bound name as fits, and returns that length.
    pub fn name(&self, buffer: &mut [u8]) -> Result<usize> {
        self.fill(StreamCall::Name, 0, buffer)
    }

    /// As [`name`](Self::name), for the other end.
    pub fn peer_name(&self, buffer: &mut [u8]) -> Result<usize> {
        self.fill(StreamCall::PeerName, 0, buffer)
    }

    pub fn peer_credentials(&self) -> Result<PeerCredentials> {
        protocol::fetch(&self.fd, [StreamCall::PeerCredentials as u64, 0, 0])
    }

    /// As `epoll_ctl`. `number` is the program's descriptor for `target`.
    pub fn epoll_control(
        &self,
        operation: u32,
        target: &Self,
        number: u32,
        event: EpollEvent,
    ) -> Result<()> {
        let words = [
            StreamCall::EpollControl as u64,
            u64::from(operation) << 32 | u64::from(number),
        ];
        (self
            .fd
            .send_with(&target.fd, event.as_bytes(), CallFlags::empty(), &words))
        .map(drop)
    }

    /// Returns how many of `events` it filled: 0 at the deadline.
    pub fn epoll_wait(
        &self,
        events: &mut [EpollEvent],
        deadline: Option<Instant>,
    ) -> Result<usize> {
        self.fill(
            StreamCall::EpollWait,
            deadline_word(deadline),
            events.as_mut_bytes(),
        )
    }

    /// The time until an alarm next expires, or zero for never, and the interval after that.
    pub fn alarm(&self) -> Result<(Duration, Duration)> {
        protocol::fetch_durations(&self.fd, [StreamCall::Alarm as u64, 0, 0])
    }

    /// As `timerfd_settime`.
    pub fn set_alarm(&self, value: Duration, interval: Duration, absolute: bool) -> Result<()> {
        let words = [StreamCall::SetAlarm as u64, absolute.into(), 0];
        protocol::send(&self.fd, words, &[value, interval].map(duration_word)).map(drop)
    }

    /// Like the four calls after it, this fails with `ENOTTY` unless the stream is a terminal.
    pub fn termios(&self) -> Result<Termios> {
        protocol::fetch(&self.fd, [StreamCall::Termios as u64, 0, 0])
    }

    pub fn set_termios(&self, termios: &Termios) -> Result<()> {
        protocol::send(&self.fd, [StreamCall::SetTermios as u64, 0, 0], termios).map(drop)
    }

    /// `struct winsize`: rows, columns, and two zeros.
    pub fn window_size(&self) -> Result<[u16; 4]> {
        protocol::fetch(&self.fd, [StreamCall::WindowSize as u64, 0, 0])
    }

    /// The process group that Ctrl-C interrupts.
    pub fn foreground(&self) -> Result<u32> {
        self.call(StreamCall::Foreground, 0)
            .map(|group| group as u32)
    }

    pub fn set_foreground(&self, group: u32) -> Result<()> {
        self.call(StreamCall::SetForeground, group.into()).map(drop)
    }

    pub(crate) fn open(&self, what: Open) -> Result<Self> {
        Self::from_fd(protocol::open(&self.fd, what, [0; 2], &[])?)
    }

    pub(crate) fn call(&self, call: StreamCall, argument: u64) -> Result<usize> {
        protocol::send(&self.fd, [call as u64, argument, 0], &())
    }

    fn call_about(&self, call: StreamCall, file: &Name, name: &[u8]) -> Result<()> {
        let words = [call as u64, 0];
        (self.fd.send_with(&file.0, name, CallFlags::empty(), &words)).map(drop)
    }

    fn fill(&self, call: StreamCall, argument: u64, buffer: &mut [u8]) -> Result<usize> {
        self.fd
            .call(buffer, CallFlags::READ, &[call as u64, argument, 0])
    }
}
