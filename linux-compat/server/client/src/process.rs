//! A Linux process's own handle on the server. Its process id is the kernel's.

use runtime::flag::CallFlags;
use runtime::process::Child;
use runtime::time::{Duration, Instant};
use runtime::{Fd, Result};
use zerocopy::IntoBytes;

use crate::protocol::{self, Open, ProcessCall, StreamCall, deadline_word, duration_word};
use crate::{Name, Poll, SegmentStatus, Signal, Stream};

/// The right to act as one Linux process.
#[derive(Debug)]
pub struct Process(Fd);

impl From<Fd> for Process {
    fn from(fd: Fd) -> Self {
        Self(fd)
    }
}

/// Streams.
impl Process {
    /// The reading end, then the writing end.
    pub fn pipe(&self) -> Result<(Stream, Stream)> {
        self.pair(Open::Pipe)
    }

    pub fn socket(&self) -> Result<Stream> {
        self.stream(Open::Socket, [0; 2], &[])
    }

    pub fn socket_pair(&self) -> Result<(Stream, Stream)> {
        self.pair(Open::Socket)
    }

    pub fn epoll(&self) -> Result<Stream> {
        self.stream(Open::Epoll, [0; 2], &[])
    }

    /// As `eventfd`.
    pub fn event(&self, initial: u32, semaphore: bool) -> Result<Stream> {
        self.stream(Open::Event, [initial.into(), semaphore.into()], &[])
    }

    /// As `timerfd_create`, for the clock that read `epoch` at the boot.
    pub fn alarm(&self, epoch: Duration) -> Result<Stream> {
        self.stream(Open::Alarm, [duration_word(epoch), 0], &[])
    }

    /// Shows the server a handle on a file of `/scheme/nova` or `/tmp`.
    pub fn name(&self, file: &Fd) -> Result<Name> {
        let name = protocol::open(&self.0, Open::Name, [0; 2], &[])?;
        name.send_fds(&[file], 0).map(|_| Name(name))
    }

    /// Opens the FIFO that `key` stands for, and unless `nonblocking` waits for its other end.
    /// No key leads to a file's FIFO, which takes a [`Name`].
    pub fn fifo(&self, key: &[u8], read: bool, write: bool, nonblocking: bool) -> Result<Stream> {
        let access = u64::from(read) | u64::from(write) << 1;
        let stream = self.stream(Open::Fifo, [access, nonblocking.into()], key)?;
        if !nonblocking {
            stream.call(StreamCall::AwaitPeer, 0)?;
        }
        Ok(stream)
    }

    /// Opens `/dev/tty`. Fails with `ENXIO` if the host has no terminal.
    pub fn terminal(&self) -> Result<Stream> {
        self.stream(Open::Terminal, [0; 2], &[])
    }

    /// Waits until some of `streams` are ready, and returns how many: 0 at the deadline.
    pub fn poll(&self, streams: &mut [Poll], deadline: Option<Instant>) -> Result<usize> {
        let words = [ProcessCall::Poll as u64, deadline_word(deadline), 0];
        (self.0).call(
            streams.as_mut_bytes(),
            CallFlags::READ | CallFlags::WRITE,
            &words,
        )
    }

    fn stream(&self, what: Open, arguments: [u64; 2], key: &[u8]) -> Result<Stream> {
        Stream::from_fd(protocol::open(&self.0, what, arguments, key)?)
    }

    fn pair(&self, what: Open) -> Result<(Stream, Stream)> {
        let first = self.stream(what, [0; 2], &[])?;
        let second = first.open(Open::OtherEnd)?;
        Ok((first, second))
    }
}

/// Processes and signals. A `selector` is the first argument of `wait4` or `kill`, and a `pid` of 0
/// means this process.
impl Process {
    /// The handle for a process about to be forked. Calls on it wait for [`attach`](Self::attach).
    pub fn prepare_child(&self) -> Result<Self> {
        protocol::open(&self.0, Open::Child, [0; 2], &[]).map(Self)
    }

    /// Says which process a prepared handle stands for.
    pub fn attach(&self, child: &Child) -> Result<()> {
        self.0.send_fds(&[child.fd()], 0).map(drop)
    }

    /// Gives the status that the parent's `wait` is to see, once this process has ended.
    pub fn exiting(&self, wait_status: u32) -> Result<()> {
        self.call(ProcessCall::Exiting, wait_status.into(), 0)
            .map(drop)
    }

    /// The id and wait status of a child that has ended. Heeds `WNOHANG` and `WNOWAIT`.
    pub fn wait(&self, selector: i32, options: u32) -> Result<Option<(u32, u32)>> {
        let words = [ProcessCall::Wait as u64, selector as u64, options.into()];
        let [pid, status] = protocol::fetch::<[u32; 2]>(&self.0, words)?;
        Ok((pid != 0).then_some((pid, status)))
    }

    /// Queues `signal` for the selected processes. `SIGKILL` ends them at once, and 0 sends nothing.
    pub fn kill(&self, selector: i32, signal: u32) -> Result<()> {
        self.call(ProcessCall::Kill, selector as u64, signal.into())
            .map(drop)
    }

    /// Waits until there is a [`next_signal`](Self::next_signal).
    pub fn await_signal(&self) -> Result<()> {
        self.call(ProcessCall::AwaitSignal, 0, 0).map(drop)
    }

    /// Takes a signal from outside this process, if there is one.
    pub fn next_signal(&self) -> Result<Option<Signal>> {
        let signal: Signal = protocol::fetch(&self.0, [ProcessCall::NextSignal as u64, 0, 0])?;
        Ok((signal.number != 0).then_some(signal))
    }

    /// While on, children that end leave nothing to wait for.
    pub fn ignore_children(&self, on: bool) -> Result<()> {
        self.call(ProcessCall::IgnoreChildren, on.into(), 0)
            .map(drop)
    }

    /// The time until the next `SIGALRM`, or zero for none, and the interval after that.
    pub fn timer(&self) -> Result<(Duration, Duration)> {
        protocol::fetch_durations(&self.0, [ProcessCall::Timer as u64, 0, 0])
    }

    /// Sets the [`timer`](Self::timer), and returns what it was.
    pub fn set_timer(&self, value: Duration, interval: Duration) -> Result<(Duration, Duration)> {
        let [value, interval] = [value, interval].map(duration_word);
        protocol::fetch_durations(&self.0, [ProcessCall::SetTimer as u64, value, interval])
    }

    /// The parent's id: 1 for the first process and for orphans.
    pub fn parent(&self) -> Result<u32> {
        self.call(ProcessCall::Parent, 0, 0)
    }

    pub fn group(&self, pid: u32) -> Result<u32> {
        self.call(ProcessCall::Group, pid.into(), 0)
    }

    pub fn set_group(&self, pid: u32, group: u32) -> Result<()> {
        self.call(ProcessCall::SetGroup, pid.into(), group.into())
            .map(drop)
    }

    pub fn session(&self, pid: u32) -> Result<u32> {
        self.call(ProcessCall::Session, pid.into(), 0)
    }

    pub fn new_session(&self) -> Result<u32> {
        self.call(ProcessCall::NewSession, 0, 0)
    }

    fn call(&self, call: ProcessCall, a: u64, b: u64) -> Result<u32> {
        protocol::send(&self.0, [call as u64, a, b], &()).map(|value| value as u32)
    }
}

/// System V shared memory. A forked child inherits attachments, and they end with their process.
impl Process {
    pub fn shm_get(&self, key: i32, size: u64, flags: u32) -> Result<u32> {
        self.call(
            ProcessCall::ShmGet,
            u64::from(flags) << 32 | u64::from(key as u32),
            size,
        )
    }

    /// Counts an attachment, and returns the memory to map and its size in whole pages.
    pub fn shm_attach(&self, id: u32, read_only: bool) -> Result<(Fd, u64)> {
        let memory = protocol::open(&self.0, Open::Segment, [id.into(), read_only.into()], &[])?;
        let size = self.shm_stat(id)?.size;
        Ok((
            memory,
            size.next_multiple_of(runtime::abi::PAGE_SIZE as u64),
        ))
    }

    pub fn shm_detach(&self, id: u32) -> Result<()> {
        self.call(ProcessCall::ShmDetach, id.into(), 0).map(drop)
    }

    pub fn shm_stat(&self, id: u32) -> Result<SegmentStatus> {
        protocol::fetch(&self.0, [ProcessCall::ShmStat as u64, id.into(), 0])
    }

    /// Frees the key now, and the memory at the last detach.
    pub fn shm_remove(&self, id: u32) -> Result<()> {
        self.call(ProcessCall::ShmRemove, id.into(), 0).map(drop)
    }
}
