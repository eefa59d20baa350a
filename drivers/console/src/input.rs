//! Standard input and Ctrl-C: what has come from the host, and the requests that wait for it.

use alloc::collections::VecDeque;

use runtime::error::{EBUSY, ECANCELED, EINTR};
use runtime::scheme::{Reply, Request, Socket};

#[derive(PartialEq)]
enum Interrupt {
    None,
    Unreported,
    Reported,
}

pub struct Input<'a> {
    socket: &'a Socket,
    /// What each of the host's reads gave. An empty one is an end of input, and waits its turn: the
    /// reader that asked for it may have been interrupted.
    unread: VecDeque<VecDeque<u8>>,
    readers: VecDeque<Request<'a>>,
    interrupt: Interrupt,
    watcher: Option<Request<'a>>,
}

impl<'a> Input<'a> {
    pub fn new(socket: &'a Socket) -> Self {
        let (unread, readers) = Default::default();
        Self {
            socket,
            unread,
            readers,
            interrupt: Interrupt::None,
            watcher: None,
        }
    }

    /// Answers at once, or else keeps the request.
    pub fn read(&mut self, mut request: Request<'a>) -> Option<Reply> {
        if self.interrupt != Interrupt::None {
            return Some(request.fail(EINTR));
        }
        let buffer = request.payload_mut();
        if buffer.is_empty() {
            return Some(request.reply(Ok(0)));
        }
        let Some(bytes) = self.unread.front_mut() else {
            self.readers.push_back(request);
            return None;
        };
        let length = buffer.len().min(bytes.len());
        buffer[..length].copy_from_slice(&bytes.make_contiguous()[..length]);
        bytes.drain(..length);
        self.unread.pop_front_if(|bytes| bytes.is_empty());
        Some(request.reply(Ok(length)))
    }

    pub fn arrive(&mut self, bytes: &[u8]) {
        self.unread.push_back(bytes.to_vec().into());
        while let Some(reader) = self.readers.pop_front_if(|_| !self.unread.is_empty()) {
            if let Some(reply) = self.read(reader) {
                self.answer(reply);
            }
        }
    }

    pub fn interrupt(&mut self) {
        self.unread.clear();
        while let Some(reader) = self.readers.pop_front() {
            self.answer(reader.fail(EINTR));
        }
        if self.interrupt == Interrupt::None {
            self.interrupt = Interrupt::Unreported;
        }
        if let Some(reply) = self.watcher.take().and_then(|watcher| self.watch(watcher)) {
            self.answer(reply);
        }
    }

    /// Answers once for each interrupt.
    pub fn watch(&mut self, request: Request<'a>) -> Option<Reply> {
        if self.interrupt == Interrupt::Unreported {
            self.interrupt = Interrupt::Reported;
            return Some(request.reply(Ok(0)));
        }
        self.watcher
            .replace(request)
            .map(|earlier| earlier.fail(EBUSY))
    }

    pub fn resume(&mut self) {
        self.interrupt = Interrupt::None;
    }

    pub fn cancel(&mut self, tag: u32) {
        let reader = self.readers.iter().position(|reader| reader.tag() == tag);
        let request = reader.and_then(|index| self.readers.remove(index));
        if let Some(request) =
            request.or_else(|| self.watcher.take_if(|watcher| watcher.tag() == tag))
        {
            self.answer(request.fail(ECANCELED));
        }
    }

    fn answer(&self, reply: Reply) {
        self.socket
            .send(reply)
            .expect("the request was waiting for this reply");
    }
}
