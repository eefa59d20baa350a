//! A client's request while the server works on it, and what an attempt at it comes to.

use runtime::abi::time::FOREVER;
use runtime::error::{EACCES, ECANCELED, EINVAL};
use runtime::scheme::{NewFdFlags, Reply, Request};
use runtime::time::Instant;
use runtime::{Error, Fd};
use zerocopy::{FromBytes, Immutable, IntoBytes, TryFromBytes};

pub type Result<T = Answer> = core::result::Result<T, Unanswered>;

pub enum Answer {
    Value(usize),
    /// A value, and how many bytes of the payload go back.
    Filled(usize, usize),
    Handle(u64),
    Descriptor(Fd),
}

pub const DONE: Answer = Answer::Value(0);

/// Permissions, as in one digit of a mode.
pub const READ: u32 = 4;
pub const WRITE: u32 = 2;

pub enum Unanswered {
    Failed(Error),
    /// Try again after the next change.
    Wait,
}

impl From<Error> for Unanswered {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

pub fn fail<T>(errno: i32) -> Result<T> {
    Err(Error::new(errno).into())
}

pub fn require(condition: bool, errno: i32) -> Result<()> {
    if condition { Ok(()) } else { fail(errno) }
}

/// The operation with this number.
pub fn decode<T: TryFromBytes>(word: u64) -> Result<T> {
    T::try_read_from_bytes(word.as_bytes()).or(fail(EINVAL))
}

pub struct Call {
    pub request: Request<'static>,
    /// The bytes that earlier attempts have moved.
    pub moved: usize,
    /// When to try again, whatever has changed.
    pub deadline: u64,
}

impl Call {
    pub fn new(request: Request<'static>) -> Self {
        Self {
            request,
            moved: 0,
            deadline: FOREVER,
        }
    }

    /// Checks that the client has the `wanted` permissions on something with this owner and mode.
    pub fn permit(&self, uid: u32, gid: u32, mode: u32, wanted: u32) -> Result<()> {
        let who = self.request.credentials();
        let granted = match who.uid {
            0 => wanted,
            user if user == uid => mode >> 6,
            _ if who.gid == gid || who.groups().contains(&gid) => mode >> 3,
            _ => mode,
        };
        require(wanted & !granted == 0, EACCES)
    }

    /// The record that the client sent.
    pub fn record<T: FromBytes>(&self) -> Result<T> {
        T::read_from_bytes(self.request.payload()).or(fail(EINVAL))
    }

    /// Answers with as much of `record` as the client has room for.
    pub fn give(&mut self, record: &(impl IntoBytes + Immutable + ?Sized)) -> Result {
        let (bytes, room) = (record.as_bytes(), self.request.payload_mut());
        let length = bytes.len().min(room.len());
        room[..length].copy_from_slice(&bytes[..length]);
        Ok(Answer::Filled(length, length))
    }

    /// Waits, unless `deadline` has passed.
    pub fn wait_until(&mut self, deadline: u64) -> Result<()> {
        if Instant::now().as_nanos() >= deadline {
            return Ok(());
        }
        self.deadline = deadline;
        Err(Unanswered::Wait)
    }

    /// The reply, or the call back if it must wait. Bytes already moved outrank an error.
    pub fn settle(self, outcome: Result) -> core::result::Result<Reply, Self> {
        let request = match outcome {
            Err(Unanswered::Wait) => return Err(self),
            _ => self.request,
        };
        Ok(match outcome {
            Ok(Answer::Value(value)) => request.reply(Ok(value)),
            Ok(Answer::Filled(value, bytes)) => request.reply_with_payload(value, bytes),
            Ok(Answer::Handle(number)) => request.reply_with_handle(number, NewFdFlags::empty()),
            Ok(Answer::Descriptor(fd)) => request.reply_with_fd(fd),
            Err(Unanswered::Failed(error)) if self.moved == 0 => request.reply(Err(error)),
            Err(_) => request.reply(Ok(self.moved)),
        })
    }

    pub fn cancel(self) -> Reply {
        match self.moved {
            0 => self.request.fail(ECANCELED),
            moved => self.request.reply(Ok(moved)),
        }
    }
}
