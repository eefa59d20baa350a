//! A handle: something that a scheme has opened, as all the descriptors for it share it.

#![forbid(unsafe_code)]

use abi::error::EIO;
use abi::scheme::{AWAIT_CLOSE, CqeOpcode, NewFdFlags, Opcode};
use abi::{Error, Result};
use alloc::sync::Arc;
use core::sync::atomic::{AtomicU64, AtomicUsize};

use super::slot::Answer;
use super::{Request, Scheme};
use crate::file::File;
use crate::task::thread;

/// Dropping it tells the daemon.
pub struct Handle {
    pub scheme: Arc<Scheme>,
    /// The daemon's name for it.
    pub number: u64,
    /// Redox's `O_` flags.
    pub flags: AtomicUsize,
    /// Only if the daemon leaves the offset to the kernel.
    pub offset: Option<AtomicU64>,
    awaits_close: bool,
    is_closed: bool,
}

impl Handle {
    pub fn new(
        scheme: Arc<Scheme>,
        number: u64,
        flags: usize,
        kind: NewFdFlags,
        offset: u64,
    ) -> Arc<Self> {
        Arc::new(Self {
            scheme,
            number,
            flags: flags.into(),
            offset: kind.contains(NewFdFlags::POSITIONED).then(|| offset.into()),
            awaits_close: kind.contains(AWAIT_CLOSE),
            is_closed: false,
        })
    }

    #[inline]
    pub fn request(&self, opcode: u8) -> Result<Request<'_>> {
        Request::new(&self.scheme, opcode)
    }

    /// Sends a request that is only a few words.
    #[inline]
    pub fn ask(self: &Arc<Self>, opcode: u8, [a, b]: [u64; 2]) -> Result<usize> {
        self.request(opcode)?
            .ask([self.number, a, b, 0, 0, 0], self)
    }

    /// What the answer to an `OpenAt` or a `Dup` has opened, given the handle asked and the flags.
    pub fn opened((asked, flags): &(Arc<Self>, usize), answer: &mut Answer) -> Result<File> {
        let number = answer.result()? as u64;
        if answer.opcode() == CqeOpcode::RespondRegular as u8 {
            let kind = NewFdFlags::from_bits_retain(answer.cqe.extra_raw[0]);
            return Ok(File::Handle(Self::new(
                asked.scheme.clone(),
                number,
                *flags,
                kind,
                0,
            )));
        }
        answer.files.pop().ok_or(Error::new(EIO))
    }

    /// Drops a reference. If it is the last, waits for a daemon that has asked for that.
    pub fn close(this: Arc<Self>) -> Result<()> {
        let Some(mut handle) = Arc::into_inner(this).filter(|handle| handle.awaits_close) else {
            return Ok(());
        };
        // Without a slot, or a thread that can wait, dropping the handle sends a notice instead.
        if thread::current().is_killed() {
            return Ok(());
        }
        let Ok(mut request) = Request::new(&handle.scheme, Opcode::Close as u8) else {
            return Ok(());
        };
        handle.is_closed = true;
        request.ask([handle.number, 0, 0, 0, 0, 0], &()).map(drop)
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        if !self.is_closed {
            self.scheme
                .notify(Opcode::CloseMsg, [self.number, 0, 0, 0, 0, 0], None);
        }
    }
}
