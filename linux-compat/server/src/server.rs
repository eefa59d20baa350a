//! The loop that takes each request to its keeper, and holds the calls that must wait.

use alloc::boxed::Box;
use alloc::collections::VecDeque;
use alloc::vec::Vec;

use linux_raw_sys::general::SIGINT;
use nova_linux_client::protocol::{Open, ProcessCall, StreamCall};
use runtime::abi::time::FOREVER;
use runtime::error::{EBADF, EOPNOTSUPP, ESPIPE, ETIMEDOUT};
use runtime::process::Child;
use runtime::scheme::{NewFdFlags, Operation, Reply, Request, Socket};
use runtime::time::{Duration, Instant};
use runtime::{Error, Fd, log};

use crate::board::Board;
use crate::call::{Answer, Call, DONE, Result, decode, fail};
use crate::events::{Event, Events};
use crate::processes::{self, Processes, WaitStatus};
use crate::quota;
use crate::segments::Segments;
use crate::streams::{Streams, chosen_key};

/// The handle of the [`Events`]. Those of processes and streams are above it.
const DOORBELL: u64 = 0;

/// What a waiting call waits for. Every process always has one call that waits for a signal, and
/// traffic on streams need not retry those.
#[derive(Clone, Copy)]
enum Topic {
    Streams,
    Processes,
}

pub struct Server {
    socket: &'static Socket,
    events: &'static Events,
    streams: Streams,
    processes: Processes,
    segments: Segments,
    waiting: [VecDeque<Call>; 2],
}

impl Server {
    /// `roots` has a handle of each file system that may hold FIFOs and sockets.
    pub fn new(socket: &'static Socket, board: Board, roots: Vec<Fd>) -> runtime::Result<Self> {
        let doorbell = socket.handle(DOORBELL, NewFdFlags::empty())?;
        let events = Box::leak(Box::new(Events::new(doorbell)));
        Ok(Self {
            socket,
            events,
            streams: Streams::new(socket, events, roots)?,
            processes: Processes::new(events, board),
            segments: Segments::default(),
            waiting: Default::default(),
        })
    }

    /// The first process's standard streams, and its own handle.
    pub fn first_handles(&self) -> runtime::Result<([Fd; 3], Fd)> {
        let handle = |number| self.socket.handle(number, NewFdFlags::empty());
        let [stdin, stdout, stderr] = Streams::STANDARD.map(handle);
        Ok(([stdin?, stdout?, stderr?], handle(processes::FIRST_HANDLE)?))
    }

    /// Serves until the first process has ended, and the others have been ended with it.
    pub fn run(&mut self, first: Child) -> runtime::Result<WaitStatus> {
        self.streams.console.foreground = self.processes.adopt_first(first)?;
        let mut reply = None;
        loop {
            if let Some(status) = self.processes.outcome() {
                reply.into_iter().for_each(|reply| self.send(reply));
                return Ok(status);
            }
            reply = match self.socket.next(reply, self.deadline()) {
                Ok(request) => self.receive(request),
                Err(Error { errno: ETIMEDOUT }) => None,
                Err(error) => return Err(error),
            };
            self.processes.fire_timers();
            if self.processes.take_changed() {
                self.retry(Topic::Processes);
            }
            self.streams.fire_alarms();
            while self.retry(Topic::Streams) {}
        }
    }

    fn deadline(&self) -> Option<Instant> {
        let calls = self.waiting[Topic::Streams as usize].iter();
        let first = (calls.map(|call| call.deadline))
            .chain(self.streams.next_alarm())
            .fold(self.processes.next_timer(), u64::min);
        (first != FOREVER).then(|| Instant::BOOT + Duration::from_nanos(first))
    }

    fn receive(&mut self, request: Request<'static>) -> Option<Reply> {
        let handle = request.handle();
        match request.operation() {
            Operation::Cancel { tag } => self.cancel(tag),
            Operation::Close if processes::owns(handle) => self.processes.close(handle),
            Operation::Close => self.streams.close(handle),
            Operation::Sync if handle == DOORBELL => self.take_events(),
            _ if request.is_notice() => {}
            _ => return self.begin(self.streams.pass_to_host(request)?),
        }
        Some(request.reply(Ok(0)))
    }

    fn begin(&mut self, request: Request<'static>) -> Option<Reply> {
        let topic = match request.operation() {
            Operation::Call { words, .. } if words[0] == ProcessCall::Poll as u64 => Topic::Streams,
            _ if processes::owns(request.handle()) => Topic::Processes,
            _ => Topic::Streams,
        };
        self.attempt(Call::new(request), topic)
    }

    fn attempt(&mut self, mut call: Call, topic: Topic) -> Option<Reply> {
        quota::charge_to(call.request.pid(), call.request.credentials().uid);
        let outcome = self.perform(&mut call);
        let wait = |call| self.waiting[topic as usize].push_back(call);
        call.settle(outcome).map_err(wait).ok()
    }

    /// Tries each waiting call once, oldest first. Returns whether any got further.
    fn retry(&mut self, topic: Topic) -> bool {
        let mut progress = false;
        for _ in 0..self.waiting[topic as usize].len() {
            let Some(call) = self.waiting[topic as usize].pop_front() else {
                break;
            };
            let moved = call.moved;
            let reply = self.attempt(call, topic);
            let kept = self.waiting[topic as usize].back();
            progress |= reply.is_some() || kept.is_some_and(|call| call.moved != moved);
            reply.into_iter().for_each(|reply| self.send(reply));
        }
        progress
    }

    fn cancel(&mut self, tag: u32) {
        let found = self.waiting.iter_mut().find_map(|calls| {
            let index = calls.iter().position(|call| call.request.tag() == tag)?;
            calls.remove(index)
        });
        found.into_iter().for_each(|call| self.send(call.cancel()));
    }

    fn send(&self, reply: Reply) {
        if let Err(error) = self.socket.send(reply) {
            log!("the kernel refused a reply: {error}");
        }
    }

    fn take_events(&mut self) {
        while let Some(event) = self.events.take() {
            match event {
                Event::Ended(pid, status) => {
                    self.segments.detach_all(pid);
                    self.processes.end(pid, status);
                }
                Event::Input(bytes) => self.streams.console.arrive(&bytes),
                Event::Interrupt => {
                    if let Some(group) = self.streams.console.interrupt() {
                        self.processes.signal_from_terminal(group, SIGINT);
                    }
                }
            }
        }
    }

    fn perform(&mut self, call: &mut Call) -> Result {
        let handle = call.request.handle();
        if processes::owns(handle) {
            return self.perform_for_process(call);
        }
        match call.request.operation() {
            Operation::Read { .. } => self.streams.call(call, StreamCall::Receive, 0, None),
            Operation::Write { .. } => self.streams.call(call, StreamCall::Send, 0, None),
            Operation::Call { words, other } => {
                (self.streams).call(call, decode(words[0])?, words[1], other)
            }
            Operation::Dup => {
                let (what, arguments, _) = opening(call)?;
                self.streams.derive(call, what, arguments)
            }
            Operation::SendFds { count: 1, .. } => {
                self.streams.learn_name(handle, &self.take_fd(call)?)
            }
            Operation::Seek { .. } => fail(ESPIPE),
            _ => fail(EOPNOTSUPP),
        }
    }

    fn take_fd(&self, call: &Call) -> Result<Fd> {
        let fd = self.socket.take_fds(&call.request, 1)?.pop();
        Ok(fd.ok_or(Error::new(EBADF))?)
    }

    fn perform_for_process(&mut self, call: &mut Call) -> Result {
        let handle = call.request.handle();
        match call.request.operation() {
            Operation::SendFds { count: 1, .. } => {
                let child = Child::from(self.take_fd(call)?);
                let (parent, child) = self.processes.attach(handle, child)?;
                self.segments.inherit(parent, child);
                Ok(DONE)
            }
            Operation::Dup => {
                let pid = self.processes.pid(handle)?;
                match opening(call)? {
                    (Open::Child, ..) => self.processes.prepare(pid).map(Answer::Handle),
                    (Open::Segment, [id, read_only], _) => {
                        (self.segments).attach(call, pid, id, read_only != 0)
                    }
                    (Open::Fifo, arguments, key) => {
                        self.streams.open_fifo(chosen_key(key)?, arguments)
                    }
                    (what, arguments, _) => self.streams.create(what, arguments),
                }
            }
            Operation::Call { words, .. } => {
                let (pid, [operation, a, b]) = (self.processes.pid(handle)?, words);
                match decode(operation)? {
                    ProcessCall::Poll => self.streams.poll(call, a),
                    ProcessCall::ShmGet => self.segments.get(call, pid, a, b),
                    ProcessCall::ShmDetach => self.segments.detach(pid, a),
                    ProcessCall::ShmStat => self.segments.status(call, a),
                    ProcessCall::ShmRemove => self.segments.remove(call, a),
                    operation => self.processes.call(call, pid, operation, [a, b]),
                }
            }
            _ => fail(EOPNOTSUPP),
        }
    }
}

/// What a `dup` asks for, with its arguments and its key.
fn opening(call: &Call) -> Result<(Open, [u64; 2], &[u8])> {
    let (words, key) = <[u64; 3] as zerocopy::FromBytes>::read_from_prefix(call.request.payload())
        .or(fail(runtime::error::EINVAL))?;
    Ok((decode(words[0])?, [words[1], words[2]], key))
}
