//! The client's side of a request: take a slot, attach a buffer, send, wait, copy back.

#![forbid(unsafe_code)]

use abi::Result;
use abi::capability::Rights;
use abi::error::{ECANCELED, EINTR, ENODEV};
use abi::scheme::{OP_FAULT, Opcode, Sqe, SqeFlags};
use abi::time::FOREVER;
use alloc::boxed::Box;
use alloc::vec::Vec;

use super::slot::{Answer, Client, Slot, Stage};
use super::{Item, Receiver, Scheme, polling};
use crate::fail;
use crate::file::File;
use crate::memory::user::UserSlice;
use crate::task::scheduler;
use crate::task::thread::{self, Thread};

/// What the daemon does with a buffer.
#[derive(Clone, Copy)]
pub enum Payload {
    /// It takes the bytes, reading each once.
    Data,
    /// It fills as many bytes as it then answers.
    Room,
    /// It gets a copy, which it may change.
    Copy,
    /// It gets as many zeros, which it may change.
    Zeros,
}

pub struct Request<'a> {
    scheme: &'a Scheme,
    /// Missing while the scheme has it, and for good if the client was killed meanwhile.
    slot: Option<Box<Slot>>,
    opcode: u8,
    /// The second handle of a call on two.
    pub other: Option<u64>,
    /// For a fault: the pages of the mapping before the one that it needs.
    pub pages_before: u16,
}

impl<'a> Request<'a> {
    #[inline]
    pub fn new(scheme: &'a Scheme, opcode: u8) -> Result<Self> {
        Ok(Self {
            scheme,
            slot: Some(scheme.take_slot()?),
            opcode,
            other: None,
            pages_before: 0,
        })
    }

    #[inline]
    fn slot(&mut self) -> &mut Slot {
        self.slot.as_mut().expect("the request has not been sent")
    }

    /// Returns the address at which the daemon will find `buffer`, which is within `BUFFER_LIMIT`.
    #[inline]
    pub fn attach(&mut self, buffer: UserSlice, payload: Payload) -> Result<u64> {
        let (filled, lend) = match payload {
            Payload::Data => (true, Some(Rights::READ)),
            Payload::Room => (false, Some(Rights::WRITE)),
            Payload::Copy => (true, None),
            Payload::Zeros => (false, None),
        };
        let scheme = self.scheme;
        let address = self.slot().attach(scheme, buffer, filled, lend)?;
        if let Payload::Zeros = payload {
            self.slot().wipe(buffer.len());
        }
        Ok(address as u64)
    }

    pub fn attach_files(&mut self, files: Vec<File>) {
        self.slot().answer.files = files;
    }

    /// Copies back the first `count` bytes of the buffer that was attached.
    #[inline]
    pub fn copy_back(&self, buffer: UserSlice, count: usize) -> Result<()> {
        self.slot
            .as_ref()
            .map_or(Ok(()), |slot| slot.copy_back(buffer, count))
    }

    /// Sends it, waits, and returns what `finish` makes of the answer.
    ///
    /// A killed client does not wait. Then a copy of `subject` keeps the handles open until the answer
    /// comes, and `finish` still runs, so that whatever the daemon has opened is closed again.
    #[inline]
    pub fn send<S: Clone + Send + 'static, T: 'static>(
        &mut self,
        args: [u64; 6],
        subject: &S,
        finish: fn(&S, &mut Answer) -> Result<T>,
    ) -> Result<T> {
        match self.exchange(args) {
            Ok(()) => finish(subject, &mut self.slot().answer),
            Err(index) => {
                let subject = subject.clone();
                self.abandon(
                    index,
                    Box::new(move |answer| drop(finish(&subject, answer))),
                );
                fail(EINTR)
            }
        }
    }

    /// As [`send`](Self::send), when the answer is a number.
    #[inline]
    pub fn ask<S: Clone + Send + 'static>(&mut self, args: [u64; 6], subject: &S) -> Result<usize> {
        self.send(args, subject, |_, answer| answer.result())
    }

    /// Gets the slot back answered, or gives its index if the thread is killed first.
    fn exchange(&mut self, args: [u64; 6]) -> Result<(), usize> {
        let thread = thread::current();
        let mut slot = self.slot.take().expect("the request has not been sent");
        let sqe = self.sqe(slot.tag(), args, thread);
        slot.write(&sqe, Some(&thread.process.identity));
        let index = slot.index();

        let mut state = self.scheme.state.lock();
        if state.closed {
            slot.answer.cqe = Answer::failure(ENODEV);
            self.slot = Some(slot);
            return Ok(());
        }
        (slot.stage, slot.client) = (Stage::Queued, Client::Waiting(thread.share()));
        state.sent[index] = Some(slot);
        let (mut receiver, mut patience) = match state.post(Item::Sent(index)) {
            Receiver::Parked(ready)
                if scheduler::has_idle_neighbour() && thread.pace.is_brisk() =>
            {
                ready.enqueue_nearby();
                (None, Some(polling::FIRST_PATIENCE))
            }
            Receiver::Parked(ready) => (Some(ready), None),
            Receiver::Awake => (None, Some(polling::PATIENCE)),
            Receiver::Busy => (None, None),
        };
        loop {
            if self.is_interruptible()
                && thread.take_interruption()
                && !state.slot(index).is_cancelled
            {
                state.slot(index).is_cancelled = true;
                state.cancel(sqe.tag);
            }
            drop(state);
            if receiver.is_none() && thread.is_killed() {
                return Err(index);
            }
            patience = patience.filter(|&patience| polling::await_answer(thread, patience));
            thread.park(FOREVER, receiver.take());
            state = self.scheme.state.lock();
            if state.slot(index).stage == Stage::Answered {
                break;
            }
        }
        let slot = self.slot.insert(state.take(index));
        if slot.is_cancelled
            && slot
                .answer
                .result()
                .is_err_and(|error| error.errno == ECANCELED)
        {
            slot.answer.cqe = Answer::failure(EINTR);
        }
        Ok(())
    }

    #[inline]
    fn sqe(&self, tag: u32, mut args: [u64; 6], thread: &Thread) -> Sqe {
        let mut sqe_flags = SqeFlags::empty();
        if let Some(other) = self.other {
            (sqe_flags, args[5]) = (SqeFlags::MULTIPLE_IDS, other);
        } else if self.opcode != Opcode::Call as u8
            && self.opcode != Opcode::StdFsCall as u8
            && self.opcode != Opcode::Munmap as u8
        {
            args[5] = thread.process.identity.ids();
        }
        Sqe {
            opcode: self.opcode,
            sqe_flags,
            _rsvd: self.pages_before,
            tag,
            args,
            caller: thread.process.pid,
        }
    }

    /// Whether the daemon must get it, whatever becomes of the client.
    fn is_farewell(&self) -> bool {
        self.opcode == Opcode::Close as u8 || self.opcode == Opcode::Munmap as u8
    }

    #[inline]
    fn is_interruptible(&self) -> bool {
        !self.is_farewell() && self.opcode != OP_FAULT
    }

    #[cold]
    fn abandon(&self, index: usize, finish: Box<dyn FnOnce(&mut Answer) + Send>) {
        let mut state = self.scheme.state.lock();
        let slot = state.slot(index);
        slot.client = Client::Gone(finish);
        if slot.stage != Stage::Answered {
            if self.is_farewell() {
                return;
            }
            if slot.stage == Stage::Received || slot.attempt > 0 {
                let tag = slot.tag();
                if !core::mem::replace(&mut slot.is_cancelled, true) {
                    state.cancel(tag);
                }
                return;
            }
            // No daemon has seen it, so it can be withdrawn.
            slot.answer.cqe = Answer::failure(EINTR);
            state
                .queue
                .retain(|item| !matches!(item, Item::Sent(sent) if *sent == index));
        }
        let slot = state.take(index);
        drop(state);
        self.scheme.tidy(slot);
    }
}

impl Drop for Request<'_> {
    #[inline]
    fn drop(&mut self) {
        if let Some(slot) = self.slot.take() {
            self.scheme.return_slot(slot);
        }
    }
}
