//! Epoll sets. A wait looks only at the members that have been [stirred](stir) since they were last
//! found idle, so its cost does not grow with the set.

use alloc::collections::btree_map::Entry;
use alloc::collections::{BTreeMap, BTreeSet};
use alloc::rc::Rc;
use alloc::vec::Vec;
use core::cell::{Cell, RefCell};
use core::ops::Bound::{self, Excluded, Included, Unbounded};

use linux_raw_sys::general::*;
use nova_linux_client::EpollEvent;
use runtime::error::{EEXIST, EINVAL, ENOENT, ENOSPC};
use runtime::sync::Mutex;
use zerocopy::IntoBytes;

use super::console::Console;
use super::{Object, Stream};
use crate::call::{Answer, Call, DONE, Result, fail, require};
use crate::quota::{Quota, Share};

static MEMBERS: Quota = Quota::new(1 << 16, ENOSPC);

/// The streams that their sets have yet to hear of.
static STIRRED: Mutex<BTreeSet<u64>> = Mutex::new(BTreeSet::new());

/// Says that a stream in some set may have become ready.
pub fn stir(stream: u64) {
    STIRRED.lock().insert(stream);
}

struct Member {
    stream: Rc<Stream>,
    wanted: EpollEvent,
    /// The stream's news when it was last reported.
    reported: Option<u64>,
    _share: Share,
}

impl Member {
    /// The events to report now, and the stream's news.
    fn pending(&self, console: &Console) -> Option<(u32, u64)> {
        let (stream, wanted) = (&self.stream, self.wanted.events);
        let (events, news) = (stream.events(console, wanted), stream.news(console));
        let is_spent = self.reported.is_some_and(|reported| {
            wanted & EPOLLONESHOT != 0 || (wanted & EPOLLET != 0 && reported == news)
        });
        (events != 0 && !is_spent).then_some((events, news))
    }
}

/// The stream's id, and the program's descriptor for it.
type Key = (u64, u32);

/// For each member of any set: its stream's id, then the set's, then the program's descriptor.
#[derive(Default)]
pub struct Memberships(BTreeMap<(u64, u64, u32), Rc<Epoll>>);

impl Memberships {
    fn of(&self, stream: u64) -> impl Iterator<Item = (&(u64, u64, u32), &Rc<Epoll>)> {
        self.0.range((stream, 0, 0)..(stream + 1, 0, 0))
    }

    pub fn has(&self, stream: u64) -> bool {
        self.of(stream).next().is_some()
    }

    /// Tells the sets of all that has been stirred. It comes before any look at a set.
    pub fn spread_news(&self) {
        for stream in core::mem::take(&mut *STIRRED.lock()) {
            for (&(_, _, fd), set) in self.of(stream) {
                set.candidates.borrow_mut().insert((stream, fd));
            }
        }
    }

    /// As `epoll_ctl`, on the set that was called.
    pub fn control(
        &mut self,
        call: &Call,
        set: &Rc<Epoll>,
        operation: u32,
        key: Key,
        stream: Rc<Stream>,
    ) -> Result {
        require(!matches!(stream.object, Object::Epoll(_)), EINVAL)?;
        let (wanted, membership) = (call.record()?, (key.0, call.request.handle(), key.1));
        match (operation, set.members.borrow_mut().entry(key)) {
            (EPOLL_CTL_ADD, Entry::Vacant(place)) => {
                place.insert(Member {
                    stream,
                    wanted,
                    reported: None,
                    _share: MEMBERS.take()?,
                });
                self.0.insert(membership, set.clone());
            }
            (EPOLL_CTL_MOD, Entry::Occupied(mut place)) => {
                let member = place.get_mut();
                (member.wanted, member.reported) = (wanted, None);
            }
            (EPOLL_CTL_DEL, Entry::Occupied(place)) => {
                place.remove();
                set.candidates.borrow_mut().remove(&key);
                self.0.remove(&membership);
            }
            (EPOLL_CTL_ADD, _) => return fail(EEXIST),
            (EPOLL_CTL_MOD | EPOLL_CTL_DEL, _) => return fail(ENOENT),
            _ => return fail(EINVAL),
        }
        Ok(DONE)
    }

    /// Takes a stream out of every set, and empties it if it is one.
    pub fn close(&mut self, id: u64, stream: &Stream) {
        STIRRED.lock().remove(&id);
        for (&(_, _, fd), set) in self.of(id) {
            set.members.borrow_mut().remove(&(id, fd));
            set.candidates.borrow_mut().remove(&(id, fd));
        }
        let mut ended = Vec::from_iter(self.of(id).map(|(&membership, _)| membership));
        if let Ok(set) = stream.epoll() {
            ended.extend(
                set.members
                    .take()
                    .into_keys()
                    .map(|(member, fd)| (member, id, fd)),
            );
        }
        ended
            .iter()
            .for_each(|membership| _ = self.0.remove(membership));
    }
}

#[derive(Default)]
pub struct Epoll {
    members: RefCell<BTreeMap<Key, Member>>,
    /// The members that may be ready.
    candidates: RefCell<BTreeSet<Key>>,
    /// A wait starts after this member, so that busy ones cannot hide the rest.
    last_reported: Cell<Key>,
}

impl Epoll {
    /// The first ready member in a range, with its events and its news.
    fn first_ready(
        &self,
        console: &Console,
        (mut from, to): (Bound<Key>, Bound<Key>),
    ) -> Option<(Key, (u32, u64))> {
        let (members, mut candidates) = (self.members.borrow(), self.candidates.borrow_mut());
        loop {
            let key = *candidates.range((from, to)).next()?;
            let member = &members[&key];
            match member.pending(console) {
                Some(pending) => return Some((key, pending)),
                // Looking is what makes the console ask the host for input.
                None if matches!(member.stream.object, Object::Console(_)) => {}
                None => _ = candidates.remove(&key),
            }
            from = Excluded(key);
        }
    }

    pub fn is_ready(&self, console: &Console) -> bool {
        self.first_ready(console, (Unbounded, Unbounded)).is_some()
    }

    pub fn wait(&self, call: &mut Call, console: &Console, deadline: u64) -> Result {
        const SIZE: usize = size_of::<EpollEvent>();
        let (slots, _) = call.request.payload_mut().as_chunks_mut::<SIZE>();
        require(!slots.is_empty(), EINVAL)?;
        let (mut count, start) = (0, self.last_reported.get());
        for (mut from, to) in [(Excluded(start), Unbounded), (Unbounded, Included(start))] {
            while count < slots.len()
                && let Some((key, (events, news))) = self.first_ready(console, (from, to))
            {
                self.members.borrow_mut().entry(key).and_modify(|member| {
                    let data = member.wanted.data;
                    slots[count].copy_from_slice(EpollEvent { events, data }.as_bytes());
                    member.reported = Some(news);
                });
                self.last_reported.set(key);
                (count, from) = (count + 1, Excluded(key));
            }
        }
        if count == 0 {
            call.wait_until(deadline)?;
        }
        Ok(Answer::Filled(count, count * SIZE))
    }
}
