//! An epoll set. Each wait looks at every member, so its cost grows with the size of the set.

use alloc::collections::BTreeMap;
use alloc::collections::btree_map::Entry;
use alloc::rc::{Rc, Weak};
use core::cell::{Cell, RefCell};

use linux_raw_sys::general::*;
use nova_linux_client::EpollEvent;
use runtime::error::{EEXIST, EINVAL, ENOENT, ENOSPC};
use zerocopy::IntoBytes;

use super::console::Console;
use super::{Object, Stream};
use crate::call::{Answer, Call, DONE, Result, fail, require};
use crate::quota::{Quota, Share};

static MEMBERS: Quota = Quota::new(1 << 16, ENOSPC);

struct Member {
    /// It leaves the set when its last descriptor is closed.
    stream: Weak<Stream>,
    wanted: EpollEvent,
    /// The stream's news when it was last reported.
    reported: Option<u64>,
    _share: Share,
}

impl Member {
    /// The events to report now, and the stream's news.
    fn pending(&self, console: &Console) -> Option<(u32, u64)> {
        let (stream, wanted) = (self.stream.upgrade()?, self.wanted.events);
        let (events, news) = (stream.events(console, wanted), stream.news(console));
        let is_spent = self.reported.is_some_and(|reported| {
            wanted & EPOLLONESHOT != 0 || (wanted & EPOLLET != 0 && reported == news)
        });
        (events != 0 && !is_spent).then_some((events, news))
    }
}

/// The stream's id, and the program's descriptor for it.
type Key = (u64, u32);

#[derive(Default)]
pub struct Epoll {
    members: RefCell<BTreeMap<Key, Member>>,
    /// A wait starts after this member, so that busy ones cannot hide the rest.
    last_reported: Cell<Key>,
}

impl Epoll {
    pub fn control(&self, call: &Call, operation: u32, key: Key, stream: &Rc<Stream>) -> Result {
        require(!matches!(stream.object, Object::Epoll(_)), EINVAL)?;
        let wanted = call.record()?;
        match (operation, self.members.borrow_mut().entry(key)) {
            (EPOLL_CTL_ADD, Entry::Vacant(place)) => {
                place.insert(Member {
                    stream: Rc::downgrade(stream),
                    wanted,
                    reported: None,
                    _share: MEMBERS.take()?,
                });
            }
            (EPOLL_CTL_MOD, Entry::Occupied(mut place)) => {
                let member = place.get_mut();
                (member.wanted, member.reported) = (wanted, None);
            }
            (EPOLL_CTL_DEL, Entry::Occupied(place)) => _ = place.remove(),
            (EPOLL_CTL_ADD, _) => return fail(EEXIST),
            (EPOLL_CTL_MOD | EPOLL_CTL_DEL, _) => return fail(ENOENT),
            _ => return fail(EINVAL),
        }
        Ok(DONE)
    }

    /// Drops the members whose streams have been closed.
    pub fn prune(&self) {
        (self.members.borrow_mut()).retain(|_, member| member.stream.strong_count() != 0);
    }

    pub fn is_ready(&self, console: &Console) -> bool {
        (self.members.borrow().values()).any(|member| member.pending(console).is_some())
    }

    pub fn wait(&self, call: &mut Call, console: &Console, deadline: u64) -> Result {
        const SIZE: usize = size_of::<EpollEvent>();
        let (slots, _) = call.request.payload_mut().as_chunks_mut::<SIZE>();
        require(!slots.is_empty(), EINVAL)?;
        let (mut count, start) = (0, self.last_reported.get());
        for is_first_lap in [true, false] {
            let mut members = self.members.borrow_mut();
            let lap = (members.iter_mut()).filter(|(key, _)| (**key > start) == is_first_lap);
            let ready =
                lap.filter_map(|(key, member)| Some((key, member.pending(console)?, member)));
            for (slot, (&key, (events, news), member)) in slots[count..].iter_mut().zip(ready) {
                let data = member.wanted.data;
                slot.copy_from_slice(EpollEvent { events, data }.as_bytes());
                member.reported = Some(news);
                self.last_reported.set(key);
                count += 1;
            }
        }
        if count == 0 {
            call.wait_until(deadline)?;
        }
        Ok(Answer::Filled(count, count * SIZE))
    }
}
