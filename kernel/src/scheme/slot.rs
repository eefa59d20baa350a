//! A slot: the place in a window for one message and its buffer, and what the kernel knows of it.

#![forbid(unsafe_code)]

use abi::capability::Rights;
use abi::error::{EFAULT, ENOMEM};
use abi::memory::USER_END;
use abi::process::Credentials;
use abi::scheme::{COPY_LIMIT, CQE_OPCODE_MASK, Cqe, Message, Sqe};
use abi::{PAGE_SIZE, Plain, Result, decode_result, encode_result};
use alloc::boxed::Box;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::mem::offset_of;
use core::sync::atomic::Ordering::Relaxed;

use super::Scheme;
use super::window::Window;
use crate::ensure;
use crate::file::File;
use crate::memory::frame::{self, Frame};
use crate::memory::user::UserSlice;
use crate::memory::{page_start, pieces};
use crate::task::identity::Identity;
use crate::task::thread::Thread;
use crate::task::{pressure, scheduler, thread};

pub const MAX_SLOTS: usize = 1 << 16;
pub const SLOT_SPAN: usize = 2 * COPY_LIMIT;
/// Where a buffer starts if it fits in the message's page, which saves the daemon a TLB miss.
const SHORT_BUFFER: usize = size_of::<Message>().next_multiple_of(64);
/// No process is ended to make room for more copied pages of one buffer than these.
const FEW_COPIES: usize = 256;
const READ_WRITE: Rights = Rights::READ.union(Rights::WRITE);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    Queued,
    Received,
    Answered,
}

/// Who deals with the answer.
#[derive(Default)]
pub enum Client {
    #[default]
    None,
    Waiting(Arc<Thread>),
    /// There is no client, or none any more, and this tidies up in its place.
    Gone(Box<dyn FnOnce(&mut Answer) + Send>),
}

#[derive(Default)]
pub struct Answer {
    pub cqe: Cqe,
    /// The descriptors that travel with the request or with the answer.
    pub files: Vec<File>,
}

impl Answer {
    #[inline]
    pub fn result(&self) -> Result<usize> {
        decode_result(self.cqe.result as usize)
    }

    #[inline]
    pub fn opcode(&self) -> u8 {
        self.cqe.flags & CQE_OPCODE_MASK
    }

    /// What the kernel answers in the daemon's place.
    pub fn failure(errno: i32) -> Cqe {
        Cqe {
            result: encode_result(crate::fail(errno)) as u64,
            ..Cqe::default()
        }
    }
}

/// A buffer that is too long for a slot, in a lane of the window.
struct Loan {
    lane: usize,
    /// The pieces that are copies and not the client's own pages, with their offsets in the buffer.
    copies: Vec<(usize, usize, Frame)>,
}

pub struct Slot {
    /// Its index in the low 16 bits, and above them how often it has been used.
    pub id: u64,
    pub address: usize,
    pub stage: Stage,
    pub attempt: u32,
    pub is_notice: bool,
    pub is_cancelled: bool,
    pub client: Client,
    pub answer: Answer,
    /// The message's page.
    first: Frame,
    /// The pages after it, as many as a buffer has needed so far.
    more: Vec<Frame>,
    loan: Option<Loan>,
    /// The stamp of the credentials that the message holds, or 0.
    stamp: u64,
}

impl Scheme {
    #[inline]
    pub(super) fn take_slot(&self) -> Result<Box<Slot>> {
        let spare = self.state.lock().spare.pop();
        let mut slot = spare.map_or_else(|| self.add_slot(), Ok)?;
        slot.id += MAX_SLOTS as u64;
        (slot.attempt, slot.is_notice, slot.is_cancelled) = (0, false, false);
        Ok(slot)
    }

    #[cold]
    fn add_slot(&self) -> Result<Box<Slot>> {
        let first = pressure::with_room(Frame::new)?;
        let mut state = self.state.lock();
        let index = state.sent.len();
        ensure(index < MAX_SLOTS, ENOMEM)?;
        state.sent.push(None);
        drop(state);
        let address = self.window.start + index * SLOT_SPAN;
        self.window.map(address, &first, READ_WRITE)?;
        Ok(Box::new(Slot {
            id: index as u64,
            address,
            stage: Stage::Queued,
            attempt: 0,
            is_notice: false,
            is_cancelled: false,
            client: Client::None,
            answer: Answer::default(),
            first,
            more: Vec::new(),
            loan: None,
            stamp: 0,
        }))
    }

    #[inline]
    pub(super) fn return_slot(&self, mut slot: Box<Slot>) {
        if slot.loan.is_some() || !slot.answer.files.is_empty() {
            slot.empty(&self.window);
        }
        self.state.lock().spare.push(slot);
    }

    /// Finishes with a slot whose client is gone.
    pub(super) fn tidy(&self, mut slot: Box<Slot>) {
        if let Client::Gone(finish) = core::mem::take(&mut slot.client) {
            finish(&mut slot.answer);
        }
        self.return_slot(slot);
    }
}

impl Slot {
    #[inline]
    pub fn index(&self) -> usize {
        self.id as usize % MAX_SLOTS
    }

    #[inline]
    pub fn tag(&self) -> u32 {
        self.id as u32
    }

    /// Writes the message. Without an identity it is the kernel's own.
    #[inline]
    pub fn write(&mut self, sqe: &Sqe, identity: Option<&Identity>) {
        self.first.write(offset_of!(Message, sqe), sqe.as_bytes());
        self.first
            .write(offset_of!(Message, id), self.id.as_bytes());
        self.set_attempt(0);
        let stamp = identity.map_or(u64::MAX, Identity::stamp);
        if core::mem::replace(&mut self.stamp, stamp) != stamp {
            self.write_credentials(identity);
        }
    }

    #[cold]
    fn write_credentials(&self, identity: Option<&Identity>) {
        let credentials = identity.map_or(Credentials::ROOT, Identity::credentials);
        self.first
            .write(offset_of!(Message, credentials), credentials.as_bytes());
    }

    #[inline]
    pub fn set_attempt(&mut self, attempt: u32) {
        self.attempt = attempt;
        self.first
            .write(offset_of!(Message, attempt), attempt.as_bytes());
    }

    /// Gives the daemon a stand-in for `buffer`, and returns its address. It starts with the buffer's
    /// bytes if `filled`. With `lend`, it may be the buffer's own pages, with that right over them.
    #[inline]
    pub fn attach(
        &mut self,
        scheme: &Scheme,
        buffer: UserSlice,
        filled: bool,
        lend: Option<Rights>,
    ) -> Result<usize> {
        if buffer.len() <= PAGE_SIZE - SHORT_BUFFER {
            if filled {
                buffer.transfer(&self.first, SHORT_BUFFER, Rights::READ)?;
            }
            return Ok(self.address + SHORT_BUFFER);
        }
        if buffer.len() > COPY_LIMIT {
            let lend = lend.filter(|_| scheme.borrows.load(Relaxed));
            return self.attach_long(&scheme.window, buffer, filled, lend);
        }
        if self.more.len() * PAGE_SIZE < buffer.len() {
            self.grow(&scheme.window, buffer.len())?;
        }
        if filled {
            self.transfer_pages(buffer, Rights::READ)?;
        }
        Ok(self.address + PAGE_SIZE)
    }

    /// Zeroes the stand-in for a buffer of `len` bytes, where another client's may have been.
    pub fn wipe(&self, len: usize) {
        if len <= PAGE_SIZE - SHORT_BUFFER {
            self.first.clear(SHORT_BUFFER, len);
        } else if len <= COPY_LIMIT {
            self.more[..len.div_ceil(PAGE_SIZE)]
                .iter()
                .for_each(|frame| frame.clear(0, PAGE_SIZE));
        }
    }

    /// Copies the first `count` bytes of the stand-in back to `buffer`.
    #[inline]
    pub fn copy_back(&self, buffer: UserSlice, count: usize) -> Result<()> {
        let wanted = buffer.part(0, count);
        if buffer.len() <= PAGE_SIZE - SHORT_BUFFER {
            return wanted.transfer(&self.first, SHORT_BUFFER, Rights::WRITE);
        }
        let Some(loan) = &self.loan else {
            return self.transfer_pages(wanted, Rights::WRITE);
        };
        loan.copies.iter().try_for_each(|(offset, len, frame)| {
            let piece = wanted.part(*offset, *len);
            piece.transfer(frame, piece.range().start % PAGE_SIZE, Rights::WRITE)
        })
    }

    #[inline]
    fn transfer_pages(&self, mut buffer: UserSlice, access: Rights) -> Result<()> {
        for frame in &self.more {
            buffer.part(0, PAGE_SIZE).transfer(frame, 0, access)?;
            if buffer.len() <= PAGE_SIZE {
                break;
            }
            buffer = buffer.part(PAGE_SIZE, usize::MAX);
        }
        Ok(())
    }

    #[cold]
    fn grow(&mut self, window: &Window, len: usize) -> Result<()> {
        for page in self.more.len()..len.div_ceil(PAGE_SIZE) {
            let frame = pressure::with_room(Frame::new)?;
            window.map(self.address + (1 + page) * PAGE_SIZE, &frame, READ_WRITE)?;
            self.more.push(frame);
        }
        Ok(())
    }

    /// A partial page is copied, to hide its neighbours. So is a page of a file: if it were lent, the
    /// file's scheme could not revoke it.
    #[cold]
    fn attach_long(
        &mut self,
        window: &Window,
        buffer: UserSlice,
        filled: bool,
        lend: Option<Rights>,
    ) -> Result<usize> {
        // Rather than find out after taking a page for each of a wild length's.
        let range = buffer.range();
        ensure(
            range.start >= USER_END || thread::current().process.space.covers(&range),
            EFAULT,
        )?;
        let loan = self.loan.insert(Loan {
            lane: window.take_lane()?,
            copies: Vec::new(),
        });
        let (process, start) = (&thread::current().process, buffer.range().start);
        for (count, piece) in pieces(buffer.range()).enumerate() {
            let (address, offset) = (loan.lane + count * PAGE_SIZE, piece.start - start);
            if let Some(access) = lend.filter(|_| piece.len() == PAGE_SIZE)
                && let Some(frame) = process.space.lend(page_start(piece.start), access)?
            {
                window.map(address, &frame, access | Rights::READ)?;
            } else {
                process
                    .budget
                    .ensure_within(loan.copies.len() * PAGE_SIZE)?;
                ensure(loan.copies.len() < FEW_COPIES || frame::has_room(0), ENOMEM)?;
                let frame = pressure::with_room(Frame::new)?;
                if filled {
                    buffer.part(offset, piece.len()).transfer(
                        &frame,
                        piece.start % PAGE_SIZE,
                        Rights::READ,
                    )?;
                }
                window.map(address, &frame, READ_WRITE)?;
                loan.copies.push((offset, piece.len(), frame));
            }
            if count % 256 == 255 {
                scheduler::breathe();
            }
        }
        Ok(loan.lane + start % PAGE_SIZE)
    }

    #[cold]
    fn empty(&mut self, window: &Window) {
        self.answer.files = Vec::new();
        if let Some(loan) = self.loan.take() {
            window.clear_lane(loan.lane);
        }
    }
}
