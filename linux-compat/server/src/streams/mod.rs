//! Everything that a Linux descriptor can lead to besides a file. Its handle is also its id.

mod alarm;
mod channel;
mod console;
mod counter;
mod epoll;
mod socket;
mod stream;

use alloc::collections::BTreeMap;
use alloc::rc::{Rc, Weak};
use alloc::vec::Vec;

use linux_raw_sys::general::*;
use linux_raw_sys::net::MSG_DONTWAIT;
use nova_linux_client::Poll;
use nova_linux_client::protocol::{MAX_NAME, Open, StreamCall};
use runtime::Error;
use runtime::error::*;
use runtime::scheme::{self, Operation, Request};
use zerocopy::{FromBytes, IntoBytes};

use self::alarm::Alarm;
use self::channel::{Channel, Side};
use self::console::{Console, Port};
use self::counter::Counter;
use self::epoll::Epoll;
use self::socket::Socket;
use self::stream::{Object, Stream};
use crate::call::{Answer, Call, DONE, Result, fail, require};
use crate::events::Events;
use crate::quota::{Quota, Share};

static STREAMS: Quota = Quota::new(1 << 14, ENFILE);

const READABLE: u32 = POLLIN | POLLRDNORM;
const WRITABLE: u32 = POLLOUT | POLLWRNORM;

fn when(condition: bool, events: u32) -> u32 {
    if condition { events } else { 0 }
}

pub struct Streams {
    table: BTreeMap<u64, Rc<Stream>>,
    shares: BTreeMap<u64, Share>,
    last_id: u64,
    /// By key, for as long as they are open.
    fifos: BTreeMap<Vec<u8>, Weak<Channel>>,
    bound: BTreeMap<Vec<u8>, Weak<Stream>>,
    /// The epoll sets and the alarms, which need more than an answer to each call.
    tended: BTreeMap<u64, Rc<Stream>>,
    pub console: Console,
}

impl Streams {
    /// The handles of standard input, output and error.
    pub const STANDARD: [u64; 3] = [1, 2, 3];

    pub fn new(socket: &'static scheme::Socket, events: &'static Events) -> runtime::Result<Self> {
        let console = Console::start(socket, events)?;
        let standard = (console.standard_ports()?).map(|port| Stream::new(Object::Console(port)));
        Ok(Self {
            table: Self::STANDARD.into_iter().zip(standard).collect(),
            shares: BTreeMap::new(),
            last_id: Self::STANDARD[2],
            fifos: BTreeMap::new(),
            bound: BTreeMap::new(),
            tended: BTreeMap::new(),
            console,
        })
    }

    fn get(&self, id: u64) -> Result<Rc<Stream>> {
        Ok(self.table.get(&id).ok_or(Error::new(EBADF))?.clone())
    }

    /// `make` is called only if there is room, since it may take a connection off a queue.
    fn add(&mut self, make: impl FnOnce(&mut Self) -> Result<Object>) -> Result {
        let share = STREAMS.take()?;
        let stream = Stream::new(make(self)?);
        self.last_id += 1;
        self.shares.insert(self.last_id, share);
        if let Object::Epoll(_) | Object::Alarm(_) = stream.object {
            self.tended.insert(self.last_id, stream.clone());
        }
        self.table.insert(self.last_id, stream);
        Ok(Answer::Handle(self.last_id))
    }

    pub fn close(&mut self, id: u64) {
        self.shares.remove(&id);
        self.tended.remove(&id);
        let stream = self.table.remove(&id);
        // Only an epoll set or a name refers to a stream weakly.
        if stream.is_some_and(|stream| Rc::weak_count(&stream) != 0) {
            self.bound.retain(|_, stream| stream.strong_count() != 0);
            let sets = self.tended.values().flat_map(|stream| stream.epoll());
            sets.for_each(Epoll::prune);
        }
    }

    /// When each alarm becomes readable, if that is later than `time`.
    pub fn alarms_after(&self, time: u64) -> impl Iterator<Item = u64> {
        let alarms = self.tended.values().flat_map(|stream| stream.alarm());
        (alarms.map(|alarm| alarm.due.get())).filter(move |&due| due > time)
    }

    /// Makes a stream out of nothing.
    pub fn create(&mut self, what: Open, [a, b]: [u64; 2], key: &[u8]) -> Result {
        let answer = self.add(|streams| match what {
            Open::Pipe => Ok(Object::pipe(&Channel::new()?, true, false)),
            Open::Fifo => streams.open_fifo(key, a & 1 != 0, a & 2 != 0, b != 0),
            Open::Socket => Ok(Object::Socket(Socket::default())),
            Open::Epoll => Ok(Object::Epoll(Epoll::default())),
            Open::Event => Ok(Object::Counter(Counter::new(a as u32, b != 0))),
            Open::Alarm => Ok(Object::Alarm(Alarm::new(a))),
            Open::Terminal => streams.console.terminal().map(Object::Console),
            _ => fail(EINVAL),
        })?;
        let is_nonblocking = matches!(what, Open::Fifo) && b != 0;
        self.get(self.last_id)?.is_nonblocking.set(is_nonblocking);
        Ok(answer)
    }

    fn open_fifo(&mut self, key: &[u8], read: bool, write: bool, at_once: bool) -> Result<Object> {
        require(read || write, EINVAL)?;
        self.fifos.retain(|_, channel| channel.strong_count() != 0);
        let channel =
            (self.fifos.get(key).and_then(Weak::upgrade)).map_or_else(Channel::new, Ok)?;
        require(read || !at_once || channel.has(Side::Reading), ENXIO)?;
        self.fifos.insert(key.into(), Rc::downgrade(&channel));
        Ok(Object::pipe(&channel, read, write))
    }

    /// Makes a stream out of the one that was called.
    pub fn derive(&mut self, call: &Call, what: Open) -> Result {
        let stream = self.get(call.request.handle())?;
        self.add(|_| match (what, &stream.object) {
            (Open::OtherEnd, Object::Pipe(Some(input), None)) if !input.has_met_peer() => {
                Ok(Object::pipe(&input.channel, false, true))
            }
            (Open::OtherEnd, _) => stream.socket()?.other_end(call).map(Object::Socket),
            (Open::Accept, _) => stream.may_wait(0, stream.socket()?.accept().map(Object::Socket)),
            _ => fail(EINVAL),
        })
    }

    /// Takes a write to the host's output, and gives any other request back.
    pub fn pass_to_host(&self, request: Request<'static>) -> Option<Request<'static>> {
        let stream = self.table.get(&request.handle());
        let output = stream.and_then(|stream| match stream.object {
            Object::Console(Port { output, .. }) => output,
            _ => None,
        });
        match (request.operation(), output) {
            (Operation::Write { .. }, Some(output)) => Console::write(request, output),
            _ => return Some(request),
        }
        None
    }

    pub fn call(
        &mut self,
        call: &mut Call,
        operation: StreamCall,
        argument: u64,
        other: Option<u64>,
    ) -> Result {
        let id = call.request.handle();
        let (stream, console) = (self.get(id)?, &mut self.console);
        let value = |value| Ok(Answer::Value(value));
        let (high, low) = ((argument >> 32) as u32, argument as u32);
        match operation {
            StreamCall::Describe => value((id as usize) << 8 | stream.kind() as usize),
            StreamCall::SetNonblocking => {
                stream.is_nonblocking.set(argument != 0);
                Ok(DONE)
            }
            StreamCall::IsNonblocking => value(stream.is_nonblocking.get().into()),
            StreamCall::Available => value(stream.available(console)?),
            StreamCall::Send => stream.may_wait(low & MSG_DONTWAIT, stream.write(call)),
            StreamCall::Receive => {
                stream.may_wait(low & MSG_DONTWAIT, stream.read(call, console, low))
            }
            StreamCall::AwaitPeer => stream.await_peer(),

            StreamCall::Bind => self.bind(&stream, call.request.payload(), argument as usize),
            StreamCall::Listen => stream.socket()?.listen(call, argument),
            StreamCall::IsListening => value(stream.socket()?.is_listening().into()),
            StreamCall::Connect => {
                let listener = self
                    .bound
                    .get(call.request.payload())
                    .and_then(Weak::upgrade);
                let listener = listener.ok_or(Error::new(ECONNREFUSED))?;
                stream.may_wait(0, stream.socket()?.connect(call, listener.socket()?))
            }
            StreamCall::Shutdown => stream.socket()?.shutdown(low),
            StreamCall::Name => call.give(stream.socket()?.name()),
            StreamCall::PeerName => call.give(&stream.socket()?.connection()?.peer.name[..]),
            StreamCall::PeerCredentials => {
                call.give(&stream.socket()?.connection()?.peer.credentials)
            }

            StreamCall::EpollControl => {
                let target = other.ok_or(Error::new(EBADF))?;
                (stream.epoll()?).control(call, high, (target, low), &self.get(target)?)
            }
            StreamCall::EpollWait => stream.epoll()?.wait(call, console, argument),
            StreamCall::Alarm => call.give(&stream.alarm()?.get()),
            StreamCall::SetAlarm => stream.alarm()?.set(call.record()?, argument != 0),

            _ if !stream.is_terminal() => fail(ENOTTY),
            StreamCall::Termios => call.give(console.termios()),
            StreamCall::SetTermios => console.set_termios(call.record()?),
            StreamCall::WindowSize => call.give(&console.window_size()?),
            StreamCall::Foreground => value(console.foreground as usize),
            StreamCall::SetForeground => {
                require(low as i32 > 0, EINVAL)?;
                console.foreground = low;
                Ok(DONE)
            }
        }
    }

    fn bind(&mut self, stream: &Rc<Stream>, payload: &[u8], key_length: usize) -> Result {
        let (key, name) = (payload.split_at_checked(key_length)).ok_or(Error::new(EINVAL))?;
        require(key.len().max(name.len()) <= MAX_NAME, ENAMETOOLONG)?;
        let is_abstract = key.first() == Some(&0);
        require(!is_abstract || !self.bound.contains_key(key), EADDRINUSE)?;
        stream.socket()?.set_name(name)?;
        self.bound.insert(key.into(), Rc::downgrade(stream));
        Ok(DONE)
    }

    pub fn poll(&self, call: &mut Call, deadline: u64) -> Result {
        let mut ready = 0;
        for slot in (call.request.payload_mut()).chunks_exact_mut(size_of::<Poll>()) {
            let mut poll = Poll::read_from_bytes(slot).or(fail(EINVAL))?;
            let events = |stream: &Rc<Stream>| stream.events(&self.console, poll.events);
            poll.revents = self.table.get(&poll.id).map_or(POLLNVAL, events);
            slot.copy_from_slice(poll.as_bytes());
            ready += usize::from(poll.revents != 0);
        }
        if ready == 0 {
            call.wait_until(deadline)?;
        }
        Ok(Answer::Value(ready))
    }
}
