//! The scheme protocol: Redox's `Sqe` and `Cqe`, and what we add to them.
//!
//! A request reaches the daemon as a [`Message`] in the scheme's window, a part of the daemon's
//! address space that the kernel manages. Its buffer is in the window too.

pub use syscall::schemev2::{Cqe, CqeOpcode, NewFdFlags, Opcode, Sqe, SqeFlags};

use crate::process::Credentials;

/// A buffer up to this long is copied, so the client cannot change it during the request.
pub const COPY_LIMIT: usize = 64 << 10;
/// The longest buffer. A longer read or write is cut short, and a longer call fails with `E2BIG`.
pub const BUFFER_LIMIT: usize = 256 << 20;
/// The most descriptors that one request carries.
pub const MAX_PASSED_FDS: usize = 16;

/// Opcode `(handle, offset, whence) -> offset`: `lseek` on a handle that is not `POSITIONED`.
pub const OP_SEEK: u8 = 128;
/// Opcode `(handle, object, page, pages, FaultFlags)`: a mapper needs `page`, and its mapping goes
/// on for `pages`. Grant at least that page and answer 0, or answer an error, which kills the mapper.
/// The `Sqe`'s reserved field counts the mapping's pages before `page`, as far as 16 bits can.
pub const OP_FAULT: u8 = 129;

/// `Cqe` opcode that answers `MmapPrep`. The result names the object, and the first extra byte
/// holds the most `Rights` that the mapping may ever have.
pub const RESPOND_WITH_OBJECT: u8 = 6;
/// The bits of `Cqe::flags` that hold its opcode.
pub const CQE_OPCODE_MASK: u8 = 7;
/// `Cqe` flag: copy only the first `Cqe::extra` bytes of a call's payload back to the client.
pub const CQE_SHORT_PAYLOAD: u8 = 8;
/// In place of a `Cqe`'s first word: there is nothing to answer.
pub const NO_REPLY: usize = usize::MAX;

/// Flag of a new handle: its last close sends `Close` and waits for the answer, unless the client
/// was killed, in which case it sends `CloseMsg` as usual.
pub const AWAIT_CLOSE: NewFdFlags = NewFdFlags::from_bits_retain(0x80);

bitflags::bitflags! {
    /// What a mapper was doing when it faulted.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct FaultFlags: u64 {
        /// Storing to a shared mapping.
        const WRITE = 1;
        /// Populating its mapping: it wants all of the pages, and an error does not kill it.
        const PREFAULT = 2;
    }
}

/// A request as the daemon finds it. It stays valid until it is answered; one that takes no answer
/// stays until the same thread receives again.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Message {
    /// The request.
    pub sqe: Sqe,
    /// Unique in the life of the scheme, and kept when the request is delivered again. Its low half
    /// is the tag, except in a `Cancel`. Its low 16 bits are a slot, which no other unanswered request has.
    pub id: u64,
    /// How many daemons have died after receiving this request.
    pub attempt: u32,
    /// The caller's credentials; root's if the kernel sent it on its own.
    pub credentials: Credentials,
}
crate::plain!(Message, 76 + size_of::<Credentials>());

/// The first word of `cqe`, as `SYS_REPLY_RECEIVE` takes it.
#[inline]
pub fn cqe_head(cqe: &Cqe) -> usize {
    let [a, b, c] = cqe.extra_raw;
    u32::from_le_bytes([cqe.flags, a, b, c]) as usize | (cqe.tag as usize) << 32
}

/// The inverse of [`cqe_head`].
#[inline]
pub fn cqe_from_words(head: usize, result: usize) -> Cqe {
    let [flags, extra_raw @ ..] = (head as u32).to_le_bytes();
    Cqe {
        flags,
        extra_raw,
        tag: (head >> 32) as u32,
        result: result as u64,
    }
}
