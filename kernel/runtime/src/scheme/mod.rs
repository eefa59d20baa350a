//! Serving a scheme.
//!
//! Create a [`Socket`], give clients a descriptor from [`Socket::handle`], and have each worker thread
//! call [`Socket::serve`]:
//!
//! ```ignore
//! socket.serve(|mut request| {
//!     let result = match request.operation() {
//!         Operation::Write { .. } => Ok(request.payload().len()),
//!         _ => Err(Error::new(EOPNOTSUPP)),
//!     };
//!     Some(request.reply(result))
//! })
//! ```
//!
//! To answer later, keep the [`Request`], return `None`, and pass its reply to [`Socket::send`] from
//! any thread.
//!
//! A file that clients map is an *object*, under a number of the scheme's choosing. The kernel
//! remembers the frames granted for an object's pages for as long as anyone maps it, and sends
//! [`Operation::Fault`] only for a page that has none, or for a store to a read-only one.

mod request;

use abi::flag::{CallFlags, SchemeSocketCall};
pub use abi::memory::Run;
use abi::number::*;
pub use abi::scheme::{AWAIT_CLOSE, FaultFlags, NewFdFlags};
use abi::scheme::{Message, NO_REPLY, cqe_head};
use abi::{Error, Plain, Result};
use alloc::vec::Vec;
use core::ops::Range;
pub use request::{Operation, Reply, Request};

use crate::Fd;
use crate::raw::command;
use crate::time::{Instant, deadline_word};

/// The daemon's end of a scheme. The scheme ends when the last descriptor for this is closed.
///
/// One process at a time receives from it. If that one dies while another holds the socket, its
/// grants are revoked and its unanswered requests go to the next process that receives.
#[derive(Debug)]
pub struct Socket(Fd);

impl From<Fd> for Socket {
    fn from(fd: Fd) -> Self {
        Self(fd)
    }
}

impl Socket {
    /// Creates a scheme, which only uid 0 may do.
    pub fn create() -> Result<Self> {
        command(SYS_SCHEME_CREATE, []).map(|fd| Self(Fd::from_raw(fd)))
    }

    /// The descriptor, to pass on.
    pub fn fd(&self) -> &Fd {
        &self.0
    }

    /// A client's descriptor for the scheme's handle `number`, such as its root. Calls on it wait
    /// until someone serves the socket.
    pub fn handle(&self, number: u64, flags: NewFdFlags) -> Result<Fd> {
        // Redox's `NewFdParams`: offset, number, open flags, handle flags.
        self.0.dup([0, number, 0, flags.bits().into()].as_bytes())
    }

    /// Sends `reply`, then waits for a request until the deadline. If none is waiting, the CPU goes
    /// straight to the client that was answered.
    #[inline]
    pub fn next(&self, reply: Option<Reply>, deadline: Option<Instant>) -> Result<Request<'_>> {
        let (head, result) = match reply.and_then(|reply| reply.0) {
            Some(cqe) => (cqe_head(&cqe), cqe.result as usize),
            None => (NO_REPLY, 0),
        };
        let message = command(
            SYS_REPLY_RECEIVE,
            [self.0.raw(), head, result, deadline_word(deadline)],
        )?;
        // SAFETY: the kernel returned the address of a message that only this thread received.
        Ok(unsafe { Request::new(message as *const Message) })
    }

    /// Passes requests to `handler` until the socket fails, and returns why.
    #[inline]
    pub fn serve<'a>(&'a self, mut handler: impl FnMut(Request<'a>) -> Option<Reply>) -> Error {
        let mut reply = None;
        loop {
            match self.next(reply, None) {
                Ok(request) => reply = handler(request),
                Err(error) => return error,
            }
        }
    }

    /// Sends `reply` without waiting for a request.
    pub fn send(&self, reply: Reply) -> Result<()> {
        reply
            .0
            .map_or(Ok(()), |cqe| self.0.write_all(cqe.as_bytes()))
    }

    /// Says whether an [`Operation::Sync`] would have nothing to do. While it would, none is sent.
    pub fn set_synced(&self, is_synced: bool) -> Result<()> {
        command(SYS_SET_SYNCED, [self.0.raw(), is_synced.into()]).map(drop)
    }

    /// Saves copying the payload of a `Read` or a `Write` that is longer than
    /// [`COPY_LIMIT`](abi::scheme::COPY_LIMIT). For the rest of the scheme's life, such a payload may
    /// be the client's own pages, which its other threads can change at any time.
    ///
    /// # Safety
    ///
    /// This daemon and its successors only copy out of the payload of a long `Write`, which is
    /// read-only, and into that of a long `Read`. They never count on two loads of a byte to agree.
    pub unsafe fn borrow_long_buffers(&self) -> Result<()> {
        command(SYS_BORROW_BUFFERS, [self.0.raw()]).map(drop)
    }

    /// Puts frames behind pages of `object`. Where a page had another frame, every mapper has lost
    /// that one by the time this returns. Does nothing if nobody maps the object.
    ///
    /// Like [`write_protect`](Self::write_protect) and [`revoke`](Self::revoke), it never waits for
    /// a client or a request, so call it under the lock that keeps the frames the file's.
    pub fn grant(&self, object: u64, runs: &[Run]) -> Result<()> {
        command(
            SYS_GRANT,
            [
                self.0.raw(),
                object as usize,
                runs.as_ptr() as usize,
                runs.len(),
            ],
        )
        .map(drop)
    }

    /// Makes `pages` read-only. Once this returns, no CPU can store to them without a fault.
    pub fn write_protect(&self, object: u64, pages: Range<u64>) -> Result<()> {
        self.restrict(SYS_WRITE_PROTECT, object, pages)
    }

    /// Takes back the frames of `pages`. Once this returns, no CPU can reach them through the object.
    pub fn revoke(&self, object: u64, pages: Range<u64>) -> Result<()> {
        self.restrict(SYS_REVOKE, object, pages)
    }

    fn restrict(&self, call: usize, object: u64, pages: Range<u64>) -> Result<()> {
        let count = pages.end.saturating_sub(pages.start);
        command(
            call,
            [
                self.0.raw(),
                object as usize,
                pages.start as usize,
                count as usize,
            ],
        )
        .map(drop)
    }

    /// Collects the `count` descriptors of an [`Operation::SendFds`].
    pub fn take_fds(&self, request: &Request, count: usize) -> Result<Vec<Fd>> {
        self.0.receive_fds(
            count,
            &[SchemeSocketCall::ObtainFd as u64, request.tag().into()],
        )
    }

    /// Attaches copies of `fds` to an [`Operation::ReceiveFds`], and makes its reply.
    pub fn give_fds(&self, request: Request, fds: &[&Fd]) -> Reply {
        let numbers: Vec<u8> = fds.iter().flat_map(|fd| fd.raw().to_ne_bytes()).collect();
        let words = [SchemeSocketCall::MoveFd as u64, request.tag().into()];
        match self
            .0
            .send(&numbers, CallFlags::FD | CallFlags::FD_CLONE, &words)
        {
            Ok(count) => request.reply_with_attached_fds(count),
            Err(error) => request.reply(Err(error)),
        }
    }
}
