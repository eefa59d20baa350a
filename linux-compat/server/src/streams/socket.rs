//! Unix stream sockets.

use alloc::collections::VecDeque;
use alloc::vec::Vec;
use core::cell::{OnceCell, RefCell};

use linux_raw_sys::general::{POLLHUP, POLLRDHUP};
use linux_raw_sys::net::{SHUT_RD, SHUT_RDWR, SHUT_WR};
use nova_linux_client::PeerCredentials;
use runtime::Error;
use runtime::error::{ECONNREFUSED, EINVAL, EISCONN, ENOTCONN};

use super::channel::{Channel, End, Side};
use super::{READABLE, WRITABLE, when};
use crate::call::{Call, DONE, Result, Unanswered, fail, require};

const MAX_BACKLOG: u64 = 4096;

/// What one socket may learn of the one that it is connected to.
#[derive(Clone)]
pub struct Peer {
    pub name: Vec<u8>,
    pub credentials: PeerCredentials,
}

pub struct Connection {
    pub input: End,
    pub output: End,
    pub peer: Peer,
}

impl Connection {
    /// The connection of the first, and that of the second.
    fn pair(first: Peer, second: Peer) -> Result<(Self, Self)> {
        let (there, back) = (Channel::new()?, Channel::new()?);
        let connection = |from, to, peer| Self {
            input: Channel::end(from, Side::Reading),
            output: Channel::end(to, Side::Writing),
            peer,
        };
        let near = connection(&back, &there, second);
        Ok((near, connection(&there, &back, first)))
    }
}

struct Listener {
    identity: Peer,
    backlog: usize,
    pending: VecDeque<Connection>,
    arrivals: u64,
}

#[derive(Default)]
pub struct Socket {
    name: OnceCell<Vec<u8>>,
    connection: OnceCell<Connection>,
    listener: RefCell<Option<Listener>>,
}

impl Socket {
    pub fn name(&self) -> &[u8] {
        self.name.get().map_or(&[], Vec::as_slice)
    }

    pub fn set_name(&self, name: &[u8]) -> Result<()> {
        self.name.set(name.into()).or(fail(EINVAL))
    }

    pub fn connection(&self) -> Result<&Connection> {
        Ok(self.connection.get().ok_or(Error::new(ENOTCONN))?)
    }

    pub fn is_listening(&self) -> bool {
        self.listener.borrow().is_some()
    }

    fn identity(&self, call: &Call) -> Peer {
        let who = call.request.credentials();
        Peer {
            name: self.name().into(),
            credentials: PeerCredentials {
                pid: call.request.pid() as u32,
                uid: who.uid,
                gid: who.gid,
            },
        }
    }

    pub fn listen(&self, call: &Call, backlog: u64) -> Result {
        let is_ready = self.name.get().is_some() && self.connection.get().is_none();
        require(is_ready, EINVAL)?;
        let mut listener = self.listener.borrow_mut();
        let listener = listener.get_or_insert_with(|| Listener {
            identity: self.identity(call),
            backlog: 0,
            pending: VecDeque::new(),
            arrivals: 0,
        });
        listener.backlog = backlog.min(MAX_BACKLOG) as usize;
        Ok(DONE)
    }

    fn require_idle(&self) -> Result<()> {
        require(self.connection.get().is_none(), EISCONN)?;
        require(!self.is_listening(), EINVAL)
    }

    pub fn connect(&self, call: &Call, to: &Self) -> Result {
        self.require_idle()?;
        let mut listener = to.listener.borrow_mut();
        let listener = listener.as_mut().ok_or(Error::new(ECONNREFUSED))?;
        if listener.pending.len() > listener.backlog {
            return Err(Unanswered::Wait);
        }
        let (near, far) = Connection::pair(self.identity(call), listener.identity.clone())?;
        listener.pending.push_back(far);
        listener.arrivals += 1;
        self.connection.get_or_init(|| near);
        Ok(DONE)
    }

    pub fn accept(&self) -> Result<Self> {
        let mut listener = self.listener.borrow_mut();
        let listener = listener.as_mut().ok_or(Error::new(EINVAL))?;
        Ok(Self {
            connection: listener.pending.pop_front().ok_or(Unanswered::Wait)?.into(),
            name: self.name.clone(),
            ..Self::default()
        })
    }

    /// Connects it to a new socket.
    pub fn other_end(&self, call: &Call) -> Result<Self> {
        self.require_idle()?;
        let (near, far) = Connection::pair(self.identity(call), self.identity(call))?;
        self.connection.get_or_init(|| near);
        Ok(Self {
            connection: far.into(),
            ..Self::default()
        })
    }

    pub fn shutdown(&self, how: u32) -> Result {
        require(how <= SHUT_RDWR, EINVAL)?;
        let connection = self.connection()?;
        if how != SHUT_WR {
            connection.input.close();
        }
        if how != SHUT_RD {
            connection.output.close();
        }
        Ok(DONE)
    }

    pub fn events(&self) -> u32 {
        match (self.connection.get(), &*self.listener.borrow()) {
            (Some(Connection { input, output, .. }), _) => {
                when(input.available() != 0, READABLE)
                    | when(input.is_cut(), READABLE | POLLRDHUP)
                    | when(output.events() != 0, WRITABLE)
                    | when(input.is_cut() && output.is_cut(), POLLHUP)
            }
            (_, Some(listener)) => when(!listener.pending.is_empty(), READABLE),
            _ => WRITABLE | POLLHUP,
        }
    }

    pub fn news(&self) -> u64 {
        match (self.connection.get(), &*self.listener.borrow()) {
            (Some(connection), _) => 1 + connection.input.news() + connection.output.news(),
            (_, Some(listener)) => listener.arrivals,
            _ => 0,
        }
    }
}
