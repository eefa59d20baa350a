//! The daemon's side of a scheme: receiving and answering, and what happens when the daemon dies.

#![forbid(unsafe_code)]

use abi::error::{EBUSY, EINVAL, ENODEV, ENOENT};
use abi::scheme::{CQE_OPCODE_MASK, Cqe, CqeOpcode, Opcode, RESPOND_WITH_OBJECT, Sqe};
use abi::time::FOREVER;
use abi::{Error, Result};
use alloc::boxed::Box;
use alloc::sync::Arc;
use alloc::vec;
use alloc::vec::Vec;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use spin::mutex::SpinMutexGuard;

use super::slot::{Answer, Client, MAX_SLOTS, Slot, Stage};
use super::window::Window;
use super::{Item, Notice, Scheme, State, polling};
use crate::device::clock;
use crate::ensure;
use crate::file::File;
use crate::sync::{Spin, SpinLock};
use crate::task::pressure;
use crate::task::scheduler::{self, Ready};
use crate::task::thread::{self, Thread};

/// How long a daemon waits before it tries again to find memory for a notice.
const RETRY: u64 = clock::SECOND / 100;

type Guard<'a> = SpinMutexGuard<'a, State, Spin>;

/// Dropping it ends the scheme.
pub struct Socket(pub Arc<Scheme>);

impl Socket {
    pub fn new() -> Result<Self> {
        Ok(Self(Arc::new(Scheme {
            state: SpinLock::default(),
            window: Window::new()?,
            objects: Default::default(),
            is_synced: false.into(),
            borrows: false.into(),
        })))
    }

    /// Locks the scheme for the current process, which becomes its daemon if it has none.
    #[inline]
    fn lock(&self, thread: &Thread) -> Result<Guard<'_>> {
        let state = self.0.state.lock();
        if state.daemon == thread.process.pid {
            return Ok(state);
        }
        drop(state);
        pressure::with_room(|| self.adopt(thread)).map(|()| self.0.state.lock())
    }

    /// Makes the current process the daemon, unless another is.
    #[cold]
    pub fn adopt(&self, thread: &Thread) -> Result<()> {
        static ADOPTION: SpinLock<()> = SpinLock::new(());
        let (_one_at_a_time, process) = (ADOPTION.lock(), &thread.process);
        let daemon = self.0.state.lock().daemon;
        if daemon != process.pid {
            ensure(daemon == 0, EBUSY)?;
            self.0.window.show(&process.space)?;
            process.become_service();
            let mut served = process.served.lock();
            served.retain(|scheme| scheme.strong_count() > 0);
            served.push(Arc::downgrade(&self.0));
            self.0.state.lock().daemon = process.pid;
        }
        Ok(())
    }

    pub fn reply(&self, cqe: Cqe) -> Result<()> {
        let thread = thread::current();
        let (_state, client) = self.answer(self.lock(thread)?, cqe)?;
        client.into_iter().for_each(Ready::enqueue);
        Ok(())
    }

    /// Sends `reply`, waits for a message, and returns its address.
    #[inline]
    pub fn reply_and_receive(&self, reply: Option<Cqe>, deadline: u64) -> Result<usize> {
        let thread = thread::current();
        let mut state = self.lock(thread)?;
        if !state.heeding.is_empty() {
            state = self.finish_notice(state, thread);
        }
        let mut client = None;
        if let Some(cqe) = reply {
            (state, client) = self.answer(state, cqe)?;
        }
        // A client that did not have to be woken is polling, and will soon be back.
        let mut polls = reply.is_some() && client.is_none() && deadline == FOREVER;
        loop {
            if let Some(item) = state.queue.pop_front() {
                client.take().into_iter().for_each(Ready::enqueue);
                match item {
                    Item::Sent(index) => return Ok(state.deliver(index, thread)),
                    Item::Notice(notice) => {
                        drop(state);
                        self.put_in_slot(notice, thread, deadline)?;
                        state = self.0.state.lock();
                        continue;
                    }
                }
            }
            if let Err(error) = thread.may_sleep(deadline) {
                client.into_iter().for_each(Ready::enqueue);
                return Err(error);
            }
            state.receivers.push(thread.share());
            thread.is_receiver.store(true, Relaxed);
            drop(state);
            polls = polls && scheduler::linger(thread, polling::PATIENCE);
            thread.park(deadline, client.take());
            state = self.0.state.lock();
            if thread.is_receiver.load(Relaxed) {
                thread.is_receiver.store(false, Relaxed);
                let mut receivers = state.receivers.iter();
                let place = receivers.rposition(|receiver| receiver.id == thread.id);
                state.receivers.remove(place.expect("it was not taken"));
            }
        }
    }

    /// Records an answer, and returns the client if the caller is to run it.
    #[inline]
    fn answer<'a>(&'a self, mut state: Guard<'a>, cqe: Cqe) -> Result<(Guard<'a>, Option<Ready>)> {
        if cqe.flags & CQE_OPCODE_MASK != CqeOpcode::RespondRegular as u8 {
            drop(state);
            self.prepare_answer(&cqe)?;
            state = self.0.state.lock();
        }
        let slot = state.received(cqe.tag)?;
        (slot.stage, slot.answer.cqe) = (Stage::Answered, cqe);
        if let Client::Waiting(client) = &slot.client {
            let ready = Ready::claim(client);
            slot.client = Client::None;
            return Ok((state, ready));
        }
        let index = slot.index();
        Ok((self.tidy(state, index), None))
    }

    #[cold]
    fn prepare_answer(&self, cqe: &Cqe) -> Result<()> {
        let opcode = cqe.flags & CQE_OPCODE_MASK;
        match CqeOpcode::try_from_raw(opcode) {
            Some(CqeOpcode::RespondWithFd) => {
                self.0.state.lock().received(cqe.tag)?;
                self.give_files(
                    cqe.tag,
                    vec![
                        thread::current()
                            .process
                            .files
                            .remove(cqe.result as usize)?,
                    ],
                )
            }
            Some(CqeOpcode::RespondWithMultipleFds) => Ok(()),
            _ => ensure(opcode == RESPOND_WITH_OBJECT, EINVAL),
        }
    }

    /// Copies of the descriptors that came with a request. The originals stay, for a successor.
    pub fn files_of(&self, tag: u32) -> Result<Vec<File>> {
        Ok(self
            .lock(thread::current())?
            .received(tag)?
            .answer
            .files
            .clone())
    }

    /// Attaches descriptors to a request, for its answer.
    pub fn give_files(&self, tag: u32, mut files: Vec<File>) -> Result<()> {
        let mut state = self.lock(thread::current())?;
        core::mem::swap(&mut state.received(tag)?.answer.files, &mut files);
        Ok(())
    }

    #[cold]
    fn tidy<'a>(&'a self, mut state: Guard<'a>, index: usize) -> Guard<'a> {
        let slot = state.take(index);
        drop(state);
        self.0.tidy(slot);
        self.0.state.lock()
    }

    #[cold]
    fn finish_notice<'a>(&'a self, mut state: Guard<'a>, thread: &Thread) -> Guard<'a> {
        let Some(place) = state.heeding.iter().position(|&(id, _)| id == thread.id) else {
            return state;
        };
        let (_, index) = state.heeding.swap_remove(place);
        self.tidy(state, index)
    }

    /// Puts `notice` back at the head of the queue: in a slot, unless there is no memory for one yet.
    #[cold]
    fn put_in_slot(&self, notice: Box<Notice>, thread: &Thread, deadline: u64) -> Result<()> {
        let Ok(mut slot) = self.0.take_slot() else {
            self.0.state.lock().queue.push_front(Item::Notice(notice));
            thread.may_sleep(deadline)?;
            thread.park(deadline.min(clock::now() + RETRY), None);
            return Ok(());
        };
        let Notice { sqe, handle } = *notice;
        let tag = if sqe.opcode == Opcode::Cancel as u8 {
            sqe.tag
        } else {
            slot.tag()
        };
        slot.write(&Sqe { tag, ..sqe }, None);
        (slot.stage, slot.is_notice) = (Stage::Queued, true);
        slot.client = Client::Gone(Box::new(move |_| drop(handle)));
        let (index, mut state) = (slot.index(), self.0.state.lock());
        state.sent[index] = Some(slot);
        state.queue.push_front(Item::Sent(index));
        Ok(())
    }
}

impl State {
    #[inline]
    fn deliver(&mut self, index: usize, thread: &Thread) -> usize {
        let slot = self.slot(index);
        slot.stage = Stage::Received;
        let address = slot.address;
        if slot.is_notice {
            self.heeding.push((thread.id, index));
        }
        address
    }

    /// The request with `tag`, which the daemon has yet to answer.
    #[inline]
    fn received(&mut self, tag: u32) -> Result<&mut Slot> {
        let slot = self
            .sent
            .get_mut(tag as usize % MAX_SLOTS)
            .and_then(Option::as_deref_mut);
        slot.filter(|slot| slot.tag() == tag && slot.stage == Stage::Received && !slot.is_notice)
            .ok_or(Error::new(ENOENT))
    }
}

impl Scheme {
    /// Takes back all that the daemon granted, and queues what it left unanswered for a successor.
    pub fn lose_daemon(&self) {
        self.is_synced.store(false, SeqCst);
        self.window.hide();
        self.objects.revoke_all();
        let mut state = self.state.lock();
        let State {
            sent,
            queue,
            heeding,
            daemon,
            ..
        } = &mut *state;
        let mut cancelled = Vec::new();
        for slot in sent
            .iter_mut()
            .flatten()
            .filter(|slot| slot.stage == Stage::Received)
        {
            slot.stage = Stage::Queued;
            slot.set_attempt(slot.attempt + 1);
            queue.push_front(Item::Sent(slot.index()));
            cancelled.extend(slot.is_cancelled.then_some(slot.tag()));
        }
        heeding.clear();
        *daemon = 0;
        cancelled.into_iter().for_each(|tag| state.cancel(tag));
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        self.0.is_synced.store(false, SeqCst);
        self.0.window.hide();
        self.0.objects.revoke_all();
        let mut state = self.0.state.lock();
        state.closed = true;
        let _unread = core::mem::take(&mut state.queue);
        let mut orphans = Vec::new();
        for entry in &mut state.sent {
            let Some(slot) = entry.as_mut().filter(|slot| slot.stage != Stage::Answered) else {
                continue;
            };
            (slot.stage, slot.answer.cqe) = (Stage::Answered, Answer::failure(ENODEV));
            if let Client::Waiting(client) = &slot.client {
                client.wake();
                slot.client = Client::None;
            } else {
                orphans.extend(entry.take());
            }
        }
        drop(state);
        orphans.into_iter().for_each(|slot| self.0.tidy(slot));
    }
}
