//! One request to a scheme, and the ways to answer it.

use abi::capability::Rights;
use abi::flag::MapFlags;
use abi::process::Credentials;
use abi::scheme::*;
use abi::{Error, Result, encode_result};
use core::marker::PhantomData;
use core::slice;

use super::Socket;
use crate::Fd;

/// What a request asks for. All but `Cancel` concern [`Request::handle`].
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
#[expect(missing_docs, reason = "each variant describes its fields")]
pub enum Operation {
    /// Open the path in the payload. Answer with [`Request::reply_with_handle`].
    Open { flags: usize },
    /// Make the new handle that the payload describes. Answer as for `Open`.
    Dup,
    /// The handle's last descriptor and mapping are gone.
    Close,
    /// Fill the payload, and answer the count. Without an offset, use the handle's own.
    Read { offset: Option<u64>, flags: usize },
    /// Take the payload, and answer the count. Without an offset, use the handle's own.
    Write { offset: Option<u64>, flags: usize },
    /// Move the handle's own offset, and answer the new one.
    Seek { offset: i64, whence: usize },
    /// Answer the size of a `POSITIONED` handle's file.
    Size,
    /// Make the file durable.
    Sync,
    /// Fill the payload with the file's path, and answer the length.
    Path,
    /// Change the file's owner.
    Chown { uid: u32, gid: u32 },
    /// An `F_` command.
    Fcntl { command: usize, argument: usize },
    /// A general request. `other` is the second handle of a call on two, and replaces the last word.
    Call { words: [u64; 3], other: Option<u64> },
    /// As `Call`, but a standard one: the low byte of the first word is a `StdFsCallKind`.
    StdFsCall { words: [u64; 3], other: Option<u64> },
    /// Descriptors have arrived: see [`Socket::take_fds`].
    SendFds { count: usize, word: u64 },
    /// The client wants descriptors: see [`Socket::give_fds`].
    ReceiveFds { count: usize, words: [u64; 2] },
    /// Map the file. Answer with [`Request::reply_with_object`] or [`Request::reply_with_fd`].
    Map {
        offset: u64,
        len: u64,
        flags: MapFlags,
    },
    /// The last page of what one `Map` began is unmapped, however it was split, moved or inherited.
    /// The range is that of the `Map`. `writable` says that it was shared and allowed to be written.
    Unmap {
        object: u64,
        offset: u64,
        len: u64,
        writable: bool,
    },
    /// Make this part of a shared mapping durable.
    Msync { object: u64, offset: u64, len: u64 },
    /// A mapper needs `page`, and its mapping goes on for `pages`. Grant at least that page and
    /// answer 0, or answer an error, which kills the mapper.
    Fault {
        object: u64,
        page: u64,
        pages: u64,
        flags: FaultFlags,
    },
    /// The client of the request with this [`Request::tag`] was interrupted or killed. That request
    /// still needs its answer, which may be `ECANCELED`.
    Cancel { tag: u32 },
    /// Anything else.
    Other { opcode: u8 },
}

/// A request that has not been answered. Each way of answering consumes it.
#[derive(Debug)]
#[must_use = "the client waits until it is answered"]
pub struct Request<'socket> {
    sqe: Sqe,
    message: *const Message,
    socket: PhantomData<&'socket Socket>,
}

// SAFETY: the message and its buffer belong to the request, whichever thread holds it.
unsafe impl Send for Request<'_> {}

/// An answer, to pass to [`Socket::next`] or [`Socket::send`]. It is empty if the request takes none.
#[derive(Debug)]
#[must_use = "the client waits until it is sent"]
pub struct Reply(pub(super) Option<Cqe>);

impl Request<'_> {
    /// # Safety
    ///
    /// `message` was just received.
    #[inline]
    pub(super) unsafe fn new(message: *const Message) -> Self {
        // SAFETY: a received message is mapped.
        let sqe = unsafe { (*message).sqe };
        Self {
            sqe,
            message,
            socket: PhantomData,
        }
    }

    /// What it asks for.
    #[inline]
    pub fn operation(&self) -> Operation {
        let [_, a, b, c, d, e] = self.sqe.args;
        let position = (c != u64::MAX).then_some(c);
        let other = self
            .sqe
            .sqe_flags
            .contains(SqeFlags::MULTIPLE_IDS)
            .then_some(e);
        match Opcode::try_from_raw(self.sqe.opcode) {
            Some(Opcode::OpenAt) => Operation::Open {
                flags: (c | d) as usize,
            },
            Some(Opcode::Dup) => Operation::Dup,
            Some(Opcode::Close | Opcode::CloseMsg) => Operation::Close,
            Some(Opcode::Read) => Operation::Read {
                offset: position,
                flags: d as usize,
            },
            Some(Opcode::Write) => Operation::Write {
                offset: position,
                flags: d as usize,
            },
            Some(Opcode::Fsize) => Operation::Size,
            Some(Opcode::Fsync) => Operation::Sync,
            Some(Opcode::Fpath) => Operation::Path,
            Some(Opcode::Fchown) => Operation::Chown {
                uid: a as u32,
                gid: b as u32,
            },
            Some(Opcode::Fcntl) => Operation::Fcntl {
                command: a as usize,
                argument: b as usize,
            },
            Some(Opcode::Call) => Operation::Call {
                words: [c, d, e],
                other,
            },
            Some(Opcode::StdFsCall) => Operation::StdFsCall {
                words: [c, d, e],
                other,
            },
            Some(Opcode::Sendfd) => Operation::SendFds {
                count: c as usize,
                word: b,
            },
            Some(Opcode::Recvfd) => Operation::ReceiveFds {
                count: b as usize,
                words: [c, d],
            },
            Some(Opcode::MmapPrep) => Operation::Map {
                offset: c,
                len: a,
                flags: MapFlags::from_bits_retain(b as usize),
            },
            Some(Opcode::Munmap) => Operation::Unmap {
                object: d,
                offset: c,
                len: a,
                writable: b != 0,
            },
            Some(Opcode::Msync) => Operation::Msync {
                object: d,
                offset: c,
                len: a,
            },
            Some(Opcode::Cancel) => Operation::Cancel { tag: self.sqe.tag },
            _ => match self.sqe.opcode {
                OP_SEEK => Operation::Seek {
                    offset: a as i64,
                    whence: b as usize,
                },
                OP_FAULT => {
                    let flags = FaultFlags::from_bits_retain(d);
                    Operation::Fault {
                        object: a,
                        page: b,
                        pages: c,
                        flags,
                    }
                }
                opcode => Operation::Other { opcode },
            },
        }
    }

    /// The request as the kernel sent it.
    #[inline]
    pub fn sqe(&self) -> &Sqe {
        &self.sqe
    }

    /// The scheme's number for the handle that the client used.
    #[inline]
    pub fn handle(&self) -> u64 {
        self.sqe.args[0]
    }

    /// Tells it from the other unanswered requests.
    #[inline]
    pub fn tag(&self) -> u32 {
        self.sqe.tag
    }

    /// The client's process id.
    #[inline]
    pub fn pid(&self) -> u64 {
        self.sqe.caller
    }

    /// Whether the kernel sent it on its own, and nobody waits for an answer. Such a request has root's
    /// credentials and process id 0. It is done with when its thread receives again; if the daemon
    /// dies before that, it is delivered again like any other.
    #[inline]
    pub fn is_notice(&self) -> bool {
        self.sqe.sqe_flags.contains(SqeFlags::ONEWAY)
    }

    /// Who the client acts as.
    #[inline]
    pub fn credentials(&self) -> &Credentials {
        &self.message().credentials
    }

    /// Unique in the life of the scheme, and kept when the request is delivered again. No other
    /// unanswered request has the same low 16 bits.
    #[inline]
    pub fn id(&self) -> u64 {
        self.message().id
    }

    /// How many daemons have died after receiving it.
    #[inline]
    pub fn attempt(&self) -> u32 {
        self.message().attempt
    }

    #[inline]
    fn message(&self) -> &Message {
        // SAFETY: the kernel leaves the message alone until the request is answered.
        unsafe { &*self.message }
    }

    /// For a `Fault`: how many pages of the same mapping, with the same rights, lie before its page.
    /// It counts no further than 65,535.
    #[inline]
    pub fn pages_before_fault(&self) -> u64 {
        self.sqe._rsvd.into()
    }

    /// For an `Unmap`: the most bytes by which the mapping ever grew past its first end.
    #[inline]
    pub fn growth_before_unmap(&self) -> u64 {
        self.sqe.args[5]
    }

    /// A private copy of the client's buffer; empty for an operation that has none. But see
    /// [`Socket::borrow_long_buffers`].
    #[inline]
    pub fn payload(&self) -> &[u8] {
        let (start, len) = self.buffer();
        // SAFETY: the kernel keeps the buffer mapped until the request is answered. Only this
        // request reaches it, unless the caller of `borrow_long_buffers` has taken that on.
        unsafe { slice::from_raw_parts(start, len) }
    }

    /// The same, to fill.
    #[inline]
    pub fn payload_mut(&mut self) -> &mut [u8] {
        let (start, len) = self.buffer();
        // SAFETY: as in `payload`, and a copy is writable.
        unsafe { slice::from_raw_parts_mut(start, len) }
    }

    #[inline]
    fn buffer(&self) -> (*mut u8, usize) {
        use Opcode::*;
        match Opcode::try_from_raw(self.sqe.opcode) {
            Some(OpenAt | Dup | Read | Write | Fpath | Call | StdFsCall) => {
                (self.sqe.args[1] as *mut u8, self.sqe.args[2] as usize)
            }
            _ => (core::ptr::dangling_mut(), 0),
        }
    }

    /// Answers with a number or an error.
    #[inline]
    pub fn reply(self, result: Result<usize>) -> Reply {
        self.respond(
            CqeOpcode::RespondRegular as u8,
            0,
            encode_result(result) as u64,
        )
    }

    /// Answers with an error.
    #[inline]
    pub fn fail(self, errno: i32) -> Reply {
        self.reply(Err(Error::new(errno)))
    }

    /// Answers a call, of whose payload only the first `filled` bytes need to go back.
    #[inline]
    pub fn reply_with_payload(self, result: usize, filled: usize) -> Reply {
        let flags = if filled < 1 << 24 {
            CQE_SHORT_PAYLOAD
        } else {
            0
        };
        self.respond(flags, filled as u32, result as u64)
    }

    /// Answers an `Open` or a `Dup` with a new handle.
    #[inline]
    pub fn reply_with_handle(self, number: u64, flags: NewFdFlags) -> Reply {
        self.respond(CqeOpcode::RespondRegular as u8, flags.bits().into(), number)
    }

    /// Answers an `Open` or a `Dup` by handing over `fd`, or a `Map` with a memory capability to map.
    pub fn reply_with_fd(self, fd: Fd) -> Reply {
        self.respond(CqeOpcode::RespondWithFd as u8, 0, fd.into_raw() as u64)
    }

    /// Answers a `Map` with the object's number, and the most rights over it that the mapping may
    /// ever have. A private mapping needs no `WRITE`, since it stores to copies.
    ///
    /// Exactly one `Unmap` follows, even if the kernel then fails to make the mapping.
    pub fn reply_with_object(self, object: u64, ceiling: Rights) -> Reply {
        self.respond(RESPOND_WITH_OBJECT, ceiling.bits(), object)
    }

    pub(super) fn reply_with_attached_fds(self, count: usize) -> Reply {
        self.respond(CqeOpcode::RespondWithMultipleFds as u8, 0, count as u64)
    }

    #[inline]
    fn respond(self, flags: u8, extra: u32, result: u64) -> Reply {
        let [extra_raw @ .., _] = extra.to_le_bytes();
        Reply((!self.is_notice()).then_some(Cqe {
            flags,
            extra_raw,
            tag: self.sqe.tag,
            result,
        }))
    }
}
