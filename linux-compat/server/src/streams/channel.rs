//! Bytes on their way in one direction. A pipe is one [`Channel`], and a connection is two.

use alloc::collections::{BTreeSet, VecDeque};
use alloc::rc::Rc;
use core::cell::{Cell, RefCell};

use linux_raw_sys::general::{PIPE_BUF, POLLERR, POLLHUP};
use linux_raw_sys::net::{MSG_PEEK, MSG_WAITALL};
use runtime::error::{ENFILE, EPIPE};

use super::{READABLE, WRITABLE, epoll, when};
use crate::call::{Answer, Call, Result, Unanswered, require};
use crate::quota::{Quota, Share};

const CAPACITY: usize = 64 << 10;
/// A write up to this long is never split.
const ATOMIC: usize = PIPE_BUF as usize;

/// Channels of the full capacity. Further ones hold one atomic write, which bounds them all to
/// 128 MiB.
static ROOMY: Quota = Quota::new(1024, ENFILE);
static NARROW: Quota = Quota::new(16 << 10, ENFILE);

#[derive(Clone, Copy)]
pub enum Side {
    Reading,
    Writing,
}

pub struct Channel {
    bytes: RefCell<VecDeque<u8>>,
    capacity: usize,
    /// How many ends each side has now, and how many it has ever had.
    open: [Cell<u64>; 2],
    opened: [Cell<u64>; 2],
    /// For each side, how often the other has done something that it may be waiting for.
    news: [Cell<u64>; 2],
    /// The streams with an end of it that are in an epoll set.
    watched: RefCell<BTreeSet<u64>>,
    _share: Share,
}

impl Channel {
    pub fn new() -> Result<Rc<Self>> {
        let (share, capacity) = match ROOMY.take() {
            Ok(share) => (share, CAPACITY),
            Err(_) => (NARROW.take()?, ATOMIC),
        };
        Ok(Rc::new(Self {
            bytes: RefCell::default(),
            capacity,
            open: Default::default(),
            opened: Default::default(),
            news: Default::default(),
            watched: RefCell::default(),
            _share: share,
        }))
    }

    pub fn has(&self, side: Side) -> bool {
        self.open[side as usize].get() != 0
    }

    pub fn end(self: &Rc<Self>, side: Side) -> End {
        let (own, other) = (side as usize, 1 - side as usize);
        self.open[own].update(|count| count + 1);
        self.opened[own].update(|count| count + 1);
        End {
            channel: self.clone(),
            side,
            is_open: Cell::new(true),
            stream: Cell::new(None),
            peers_missed: self.opened[other].get() - self.open[other].get(),
        }
    }

    fn stir_watched(&self) {
        self.watched.borrow().iter().copied().for_each(epoll::stir);
    }

    fn room(&self) -> usize {
        self.capacity - self.bytes.borrow().len()
    }
}

pub struct End {
    pub channel: Rc<Channel>,
    side: Side,
    is_open: Cell<bool>,
    /// Its stream, once that is watched.
    stream: Cell<Option<u64>>,
    /// The other side's ends that had come and gone before this one.
    peers_missed: u64,
}

impl End {
    fn other(&self) -> usize {
        1 - self.side as usize
    }

    /// Whether the other side has been open at any time since this end was.
    pub fn has_met_peer(&self) -> bool {
        self.channel.opened[self.other()].get() > self.peers_missed
    }

    /// Whether no more bytes can be written.
    pub fn is_cut(&self) -> bool {
        !self.is_open.get() || self.channel.open[self.other()].get() == 0
    }

    pub fn news(&self) -> u64 {
        self.channel.news[self.side as usize].get()
    }

    fn tell_peer(&self) {
        self.channel.news[self.other()].update(|count| count + 1);
        self.channel.stir_watched();
    }

    /// Has every change to the channel [stir](epoll::stir) `stream`.
    pub fn watch(&self, stream: u64) {
        if self.stream.replace(Some(stream)).is_none() {
            self.channel.watched.borrow_mut().insert(stream);
        }
    }

    pub fn available(&self) -> usize {
        self.channel.bytes.borrow().len()
    }

    /// What `poll` says of it as an end of a pipe.
    pub fn events(&self) -> u32 {
        match self.side {
            Side::Reading => {
                when(self.available() != 0, READABLE)
                    | when(self.is_cut() && self.has_met_peer(), POLLHUP)
            }
            Side::Writing => {
                when(self.channel.room() >= ATOMIC, WRITABLE) | when(self.is_cut(), POLLERR)
            }
        }
    }

    pub fn read(&self, call: &mut Call, flags: u32) -> Result {
        let mut bytes = self.channel.bytes.borrow_mut();
        let room = &mut call.request.payload_mut()[call.moved..];
        let count = copy_front(&bytes, room);
        let is_full = count == room.len();
        if flags & MSG_PEEK == 0 && count != 0 {
            bytes.drain(..count);
            self.tell_peer();
        }
        call.moved += count;
        let wants_all = flags & (MSG_WAITALL | MSG_PEEK) == MSG_WAITALL;
        match is_full || self.is_cut() || (call.moved != 0 && !wants_all) {
            true => Ok(Answer::Value(call.moved)),
            false => Err(Unanswered::Wait),
        }
    }

    pub fn write(&self, call: &mut Call) -> Result {
        let whole = call.request.payload();
        require(whole.is_empty() || !self.is_cut(), EPIPE)?;
        let (rest, room) = (&whole[call.moved..], self.channel.room());
        let count = rest.len().min(room);
        if count != 0 && (whole.len() > ATOMIC || count == rest.len()) {
            self.channel.bytes.borrow_mut().extend(&rest[..count]);
            self.tell_peer();
            call.moved += count;
        }
        match call.moved == whole.len() {
            true => Ok(Answer::Value(call.moved)),
            false => Err(Unanswered::Wait),
        }
    }

    /// As `shutdown`. A reader still gets the bytes that were there.
    pub fn close(&self) {
        if self.is_open.replace(false) {
            self.channel.open[self.side as usize].update(|count| count - 1);
            (self.channel.news.iter()).for_each(|news| news.update(|count| count + 1));
            self.channel.stir_watched();
        }
    }
}

impl Drop for End {
    fn drop(&mut self) {
        if let Some(stream) = self.stream.get() {
            self.channel.watched.borrow_mut().remove(&stream);
        }
        self.close();
    }
}

/// Copies as many of the first bytes as fit, and returns how many.
pub fn copy_front(bytes: &VecDeque<u8>, room: &mut [u8]) -> usize {
    let (front, back) = bytes.as_slices();
    [front, back].into_iter().fold(0, |done, part| {
        let count = part.len().min(room.len() - done);
        room[done..][..count].copy_from_slice(&part[..count]);
        done + count
    })
}
