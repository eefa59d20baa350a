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
    unread: VecDeque<u8>,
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
        if self.unread.is_empty() && !buffer.is_empty() {
            self.readers.push_back(request);
            return None;
        }
        let length = buffer.len().min(self.unread.len());
        buffer[..length].copy_from_slice(&self.unread.make_contiguous()[..length]);
        self.unread.drain(..length);
        Some(request.reply(Ok(length)))
    }

    /// No bytes is the end of input, which every waiting reader is told.
    pub fn arrive(&mut self, bytes: &[u8]) {
        self.unread.extend(bytes);
        while let Some(reader) = self.readers.pop_front() {
            let reply = match (self.unread.is_empty(), bytes.is_empty()) {
                (true, true) => Some(reader.reply(Ok(0))),
                (true, false) => return self.readers.push_front(reader),
                (false, _) => self.read(reader),
            };
            reply.into_iter().for_each(|reply| self.answer(reply));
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
