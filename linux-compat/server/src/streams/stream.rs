//! One open stream, and what its kinds have in common.

use alloc::rc::Rc;
use core::cell::{Cell, OnceCell};

use linux_raw_sys::general::{POLLERR, POLLHUP};
use nova_linux_client::Kind;
use runtime::error::{EAGAIN, EBADF, EINVAL, ENOTSOCK};

use super::alarm::Alarm;
use super::channel::{Channel, End, Side};
use super::console::{Console, Port};
use super::counter::Counter;
use super::epoll::Epoll;
use super::name::Name;
use super::socket::Socket;
use super::{READABLE, when};
use crate::call::{Call, DONE, Result, Unanswered, fail};

pub enum Object {
    /// The reading end and the writing end. Only a FIFO can have both.
    Pipe(Option<End>, Option<End>),
    Socket(Socket),
    Epoll(Rc<Epoll>),
    Counter(Counter),
    Alarm(Alarm),
    Console(Port),
    /// Empty until its file has been sent.
    Name(OnceCell<Name>),
}

impl Object {
    pub fn pipe(channel: &Rc<Channel>, read: bool, write: bool) -> Self {
        let input = read.then(|| channel.end(Side::Reading));
        Self::Pipe(input, write.then(|| channel.end(Side::Writing)))
    }
}

pub struct Stream {
    pub object: Object,
    pub is_nonblocking: Cell<bool>,
}

impl Stream {
    pub fn new(object: Object) -> Rc<Self> {
        Rc::new(Self {
            object,
            is_nonblocking: Cell::new(false),
        })
    }

    pub fn kind(&self) -> Kind {
        match self.object {
            Object::Console(port) if port.is_terminal => Kind::Terminal,
            Object::Pipe(..) | Object::Console(_) => Kind::Pipe,
            Object::Socket(_) => Kind::Socket,
            Object::Epoll(_) => Kind::Epoll,
            Object::Counter(_) | Object::Alarm(_) | Object::Name(_) => Kind::Event,
        }
    }

    pub fn is_terminal(&self) -> bool {
        self.kind() == Kind::Terminal
    }

    pub fn socket(&self) -> Result<&Socket> {
        match &self.object {
            Object::Socket(socket) => Ok(socket),
            _ => fail(ENOTSOCK),
        }
    }

    pub fn epoll(&self) -> Result<&Rc<Epoll>> {
        match &self.object {
            Object::Epoll(epoll) => Ok(epoll),
            _ => fail(EINVAL),
        }
    }

    pub fn alarm(&self) -> Result<&Alarm> {
        match &self.object {
            Object::Alarm(alarm) => Ok(alarm),
            _ => fail(EINVAL),
        }
    }

    pub fn name(&self) -> Result<&Name> {
        match &self.object {
            Object::Name(name) => name.get().map_or(fail(EINVAL), Ok),
            _ => fail(EINVAL),
        }
    }

    /// Has what its peers do [stir](super::epoll::stir) it, as `id`.
    pub fn watch(&self, id: u64) {
        match &self.object {
            Object::Pipe(input, output) => input.iter().chain(output).for_each(|end| end.watch(id)),
            Object::Socket(socket) => {
                if let Ok(connection) = socket.connection() {
                    connection.input.watch(id);
                    connection.output.watch(id);
                }
            }
            _ => {}
        }
    }

    /// Turns a wait into `EAGAIN`, if the stream or the call's own flag says so.
    pub fn may_wait<T>(&self, dont_wait: u32, outcome: Result<T>) -> Result<T> {
        match outcome {
            Err(Unanswered::Wait) if dont_wait != 0 || self.is_nonblocking.get() => fail(EAGAIN),
            outcome => outcome,
        }
    }

    pub fn read(&self, call: &mut Call, console: &mut Console, flags: u32) -> Result {
        match &self.object {
            Object::Pipe(Some(input), _) => input.read(call, flags),
            Object::Socket(socket) => socket.connection()?.input.read(call, flags),
            Object::Counter(counter) => counter.read(call),
            Object::Alarm(alarm) => alarm.read(call),
            Object::Console(port) if port.reads => console.read(call, *port),
            Object::Epoll(_) => fail(EINVAL),
            _ => fail(EBADF),
        }
    }

    pub fn write(&self, call: &mut Call) -> Result {
        match &self.object {
            Object::Pipe(_, Some(output)) => output.write(call),
            Object::Socket(socket) => socket.connection()?.output.write(call),
            Object::Counter(counter) => counter.write(call),
            Object::Epoll(_) | Object::Alarm(_) => fail(EINVAL),
            _ => fail(EBADF),
        }
    }

    pub fn available(&self, console: &Console) -> Result<usize> {
        match &self.object {
            Object::Pipe(Some(end), _) | Object::Pipe(_, Some(end)) => Ok(end.available()),
            Object::Socket(socket) if !socket.is_listening() => {
                Ok((socket.connection()).map_or(0, |connection| connection.input.available()))
            }
            Object::Console(_) => Ok(console.available()),
            _ => fail(EINVAL),
        }
    }

    pub fn await_peer(&self) -> Result {
        match &self.object {
            Object::Pipe(input, output) if input.iter().chain(output).all(End::has_met_peer) => {
                Ok(DONE)
            }
            Object::Pipe(..) => Err(Unanswered::Wait),
            _ => fail(EINVAL),
        }
    }

    /// What `poll` reports to one that has asked for `wanted`.
    pub fn events(&self, console: &Console, wanted: u32) -> u32 {
        let events = match &self.object {
            Object::Pipe(input, output) => {
                (input.iter().chain(output)).fold(0, |events, end| events | end.events())
            }
            Object::Socket(socket) => socket.events(),
            Object::Epoll(epoll) => when(epoll.is_ready(console), READABLE),
            Object::Counter(counter) => counter.events(),
            Object::Alarm(alarm) => when(alarm.has_expired(), READABLE),
            Object::Console(port) => console.events(*port, wanted),
            Object::Name(_) => 0,
        };
        events & (wanted | POLLERR | POLLHUP)
    }

    /// A number that changes with each edge that an epoll set may be waiting for.
    pub fn news(&self, console: &Console) -> u64 {
        match &self.object {
            Object::Pipe(input, output) => input.iter().chain(output).map(End::news).sum(),
            Object::Socket(socket) => socket.news(),
            Object::Epoll(_) | Object::Name(_) => 0,
            Object::Counter(counter) => counter.news.get(),
            Object::Alarm(alarm) => alarm.due.get(),
            Object::Console(_) => console.news,
        }
    }
}
