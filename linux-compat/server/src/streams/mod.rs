//! Everything that a Linux descriptor can lead to besides a file. Its handle is also its id.

mod alarm;
mod channel;
mod console;
mod counter;
mod epoll;
mod name;
mod socket;
mod stream;

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::rc::{Rc, Weak};
use alloc::vec::Vec;
use core::cell::OnceCell;

use linux_raw_sys::general::*;
use linux_raw_sys::net::MSG_DONTWAIT;
use nova_linux_client::Poll;
use nova_linux_client::protocol::{MAX_NAME, Open, StreamCall};
use runtime::abi::time::FOREVER;
use runtime::error::*;
use runtime::scheme::{self, Operation, Request};
use runtime::time::Instant;
use runtime::{Error, Fd};
use zerocopy::{FromBytes, IntoBytes};

use self::alarm::Alarm;
use self::channel::{Channel, Side};
use self::console::{Console, Port};
use self::counter::Counter;
use self::epoll::Memberships;
use self::name::Name;
use self::socket::Socket;
use self::stream::{Object, Stream};
use crate::call::{Answer, Call, DONE, READ, Result, WRITE, fail, require};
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
    bound: BTreeMap<Vec<u8>, u64>,
    /// The key of each stream that is in one of those two.
    keys: BTreeMap<u64, Vec<u8>>,
    roots: Vec<Fd>,
    memberships: Memberships,
    /// When each alarm will next become readable, with its id.
    alarms: BTreeSet<(u64, u64)>,
    pub console: Console,
}

impl Streams {
    /// The handles of standard input, output and error.
    pub const STANDARD: [u64; 3] = [1, 2, 3];

    pub fn new(
        socket: &'static scheme::Socket,
        events: &'static Events,
        roots: Vec<Fd>,
    ) -> runtime::Result<Self> {
        let console = Console::start(socket, events)?;
        let standard = (console.standard_ports()?).map(|port| Stream::new(Object::Console(port)));
        Ok(Self {
            table: Self::STANDARD.into_iter().zip(standard).collect(),
            shares: BTreeMap::new(),
            last_id: Self::STANDARD[2],
            fifos: BTreeMap::new(),
            bound: BTreeMap::new(),
            keys: BTreeMap::new(),
            roots,
            memberships: Memberships::default(),
            alarms: BTreeSet::new(),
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
        self.table.insert(self.last_id, stream);
        Ok(Answer::Handle(self.last_id))
    }

    pub fn close(&mut self, id: u64) {
        self.shares.remove(&id);
        if let Some(stream) = self.table.remove(&id) {
            self.memberships.close(id, &stream);
            if let Ok(alarm) = stream.alarm() {
                self.alarms.remove(&(alarm.due.get(), id));
            }
        }
        if let Some(key) = self.keys.remove(&id) {
            if self.bound.get(&key) == Some(&id) {
                self.bound.remove(&key);
            }
            if (self.fifos.get(&key)).is_some_and(|channel| channel.strong_count() == 0) {
                self.fifos.remove(&key);
            }
        }
    }

    /// Has the epoll sets that hold a stream look at it again, now and when its peers act.
    fn stir(&self, id: u64) {
        if self.memberships.has(id) {
            self.table[&id].watch(id);
            epoll::stir(id);
        }
    }

    pub fn next_alarm(&self) -> Option<u64> {
        self.alarms.first().map(|&(due, _)| due)
    }

    pub fn fire_alarms(&mut self) {
        while let Some(&(due, id)) = self.alarms.first()
            && due <= Instant::now().as_nanos()
        {
            self.alarms.pop_first();
            self.stir(id);
        }
    }

    /// Makes a stream out of nothing.
    pub fn create(&mut self, what: Open, [a, b]: [u64; 2]) -> Result {
        self.add(|streams| match what {
            Open::Pipe => Ok(Object::pipe(&Channel::new()?, true, false)),
            Open::Name => Ok(Object::Name(OnceCell::new())),
            Open::Socket => Ok(Object::Socket(Socket::default())),
            Open::Epoll => Ok(Object::Epoll(Rc::default())),
            Open::Event => Ok(Object::Counter(Counter::new(a as u32, b != 0))),
            Open::Alarm => Ok(Object::Alarm(Alarm::new(a))),
            Open::Terminal => streams.console.terminal().map(Object::Console),
            _ => fail(EINVAL),
        })
    }

    pub fn learn_name(&self, id: u64, file: &Fd) -> Result {
        let Object::Name(name) = &self.get(id)?.object else {
            return fail(EINVAL);
        };
        (name.set(Name::of(file, &self.roots)?)).map_or(fail(EINVAL), |()| Ok(DONE))
    }

    pub fn open_fifo(&mut self, key: Vec<u8>, [access, at_once]: [u64; 2]) -> Result {
        let (read, write, at_once) = (access & 1 != 0, access & 2 != 0, at_once != 0);
        require(read || write, EINVAL)?;
        let channel =
            (self.fifos.get(&key).and_then(Weak::upgrade)).map_or_else(Channel::new, Ok)?;
        require(read || !at_once || channel.has(Side::Reading), ENXIO)?;
        let answer = self.add(|_| Ok(Object::pipe(&channel, read, write)))?;
        self.get(self.last_id)?.is_nonblocking.set(at_once);
        self.fifos.insert(key.clone(), Rc::downgrade(&channel));
        self.keys.insert(self.last_id, key);
        Ok(answer)
    }

    /// Makes a stream out of the one that was called.
    pub fn derive(&mut self, call: &Call, what: Open, [a, b]: [u64; 2]) -> Result {
        let stream = self.get(call.request.handle())?;
        if let Open::Fifo = what {
            let name = stream.name()?;
            require(name.is(S_IFIFO), EINVAL)?;
            name.permit(call, when(a & 1 != 0, READ) | when(a & 2 != 0, WRITE))?;
            return self.open_fifo(name.key(), [a, b]);
        }
        // A FIFO's reader may have no right to write to it.
        let is_fifo = self.keys.contains_key(&call.request.handle());
        let answer = self.add(|_| match (what, &stream.object) {
            (Open::OtherEnd, Object::Pipe(Some(input), None))
                if !input.has_met_peer() && !is_fifo =>
            {
                Ok(Object::pipe(&input.channel, false, true))
            }
            (Open::OtherEnd, _) => stream.socket()?.other_end(call).map(Object::Socket),
            (Open::Accept, _) => stream.may_wait(0, stream.socket()?.accept().map(Object::Socket)),
            _ => fail(EINVAL),
        });
        self.stir(call.request.handle());
        answer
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
        let stream = self.get(id)?;
        let due = || stream.alarm().map_or(FOREVER, |alarm| alarm.due.get());
        let before = due();
        let outcome = self.perform(call, &stream, operation, argument, other);
        if due() != before {
            self.alarms.remove(&(before, id));
            self.alarms.insert((due(), id));
            self.alarms.remove(&(FOREVER, id));
        }
        self.stir(id);
        outcome
    }

    fn perform(
        &mut self,
        call: &mut Call,
        stream: &Stream,
        operation: StreamCall,
        argument: u64,
        other: Option<u64>,
    ) -> Result {
        let (id, console) = (call.request.handle(), &mut self.console);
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

            StreamCall::Bind => self.bind(call, stream.socket()?, other, argument as usize),
            StreamCall::Listen => stream.socket()?.listen(call, argument),
            StreamCall::IsListening => value(stream.socket()?.is_listening().into()),
            StreamCall::Connect => stream.may_wait(0, self.connect(call, stream.socket()?, other)),
            StreamCall::Shutdown => stream.socket()?.shutdown(low),
            StreamCall::Name => call.give(stream.socket()?.name()),
            StreamCall::PeerName => call.give(&stream.socket()?.connection()?.peer.name[..]),
            StreamCall::PeerCredentials => {
                call.give(&stream.socket()?.connection()?.peer.credentials)
            }

            StreamCall::EpollControl => {
                let target = other.ok_or(Error::new(EBADF))?;
                let (set, member) = (stream.epoll()?, self.get(target)?);
                (self.memberships).control(call, set, high, (target, low), member)?;
                self.stir(target);
                Ok(DONE)
            }
            StreamCall::EpollWait => {
                self.memberships.spread_news();
                stream.epoll()?.wait(call, console, argument)
            }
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

    /// The key of the socket that a call names: by a file that passes `check`, or else by `key`.
    fn key(
        &self,
        file: Option<u64>,
        key: &[u8],
        check: impl FnOnce(&Name) -> Result<()>,
    ) -> Result<Vec<u8>> {
        match file {
            Some(file) => self
                .get(file)?
                .name()
                .and_then(|file| check(file).map(|()| file.key())),
            None => chosen_key(key),
        }
    }

    fn bind(
        &mut self,
        call: &Call,
        socket: &Socket,
        file: Option<u64>,
        key_length: usize,
    ) -> Result {
        let parts = call.request.payload().split_at_checked(key_length);
        let (key, name) = parts.ok_or(Error::new(EINVAL))?;
        require(name.len() <= MAX_NAME, ENAMETOOLONG)?;
        let takes_over = file.is_none() && key.first() != Some(&0);
        let key = self.key(file, key, |file| {
            require(file.is(S_IFSOCK) && file.belongs_to(call), EACCES)
        })?;
        require(takes_over || !self.bound.contains_key(&key), EADDRINUSE)?;
        socket.set_name(name)?;
        self.bound.insert(key.clone(), call.request.handle());
        self.keys.insert(call.request.handle(), key);
        Ok(DONE)
    }

    fn connect(&self, call: &Call, socket: &Socket, file: Option<u64>) -> Result {
        let key = self.key(file, call.request.payload(), |file| {
            file.permit(call, WRITE)
        })?;
        let listener = *self.bound.get(&key).ok_or(Error::new(ECONNREFUSED))?;
        self.stir(listener);
        socket.connect(call, self.get(listener)?.socket()?)
    }

    pub fn poll(&self, call: &mut Call, deadline: u64) -> Result {
        self.memberships.spread_news();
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

/// A key that a client has made up, such as an abstract name. It can never equal a file's.
pub fn chosen_key(key: &[u8]) -> Result<Vec<u8>> {
    require(key.len() <= MAX_NAME, ENAMETOOLONG)?;
    Ok([&[0], key].concat())
}
