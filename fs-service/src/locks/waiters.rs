//! The requests that wait for a lock. Each waits at one byte that another owner keeps from it, so
//! only a change to that byte concerns it. Those that come in a row for the same lock share a
//! queue, which moves from byte to byte as one.

use alloc::collections::{BTreeMap, BTreeSet};
use core::ops::Range;

use hashbrown::HashMap;
use runtime::scheme::Request;

use super::claim::{Claim, Target};

/// Names a waiter. Later ones have higher tickets.
pub type Ticket = u64;

/// A place to wait. Queues there are served in the order of their numbers.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Spot {
    target: Target,
    exclusive: bool,
    byte: u64,
}

struct Waiter {
    wanted: Claim,
    request: Request<'static>,
    queue: u64,
}

struct Queue {
    spot: Spot,
    bytes: Range<u64>,
    members: BTreeSet<Ticket>,
}

#[derive(Default)]
pub struct Waiters {
    all: HashMap<Ticket, Waiter>,
    queues: HashMap<u64, Queue>,
    by_spot: BTreeSet<(Spot, u64)>,
    by_owner: BTreeSet<(u32, Ticket)>,
    by_tag: BTreeMap<u32, Ticket>,
    next_ticket: Ticket,
}

impl Waiters {
    pub fn add(&mut self, wanted: Claim, request: Request<'static>, byte: u64) {
        let ticket = self.next_ticket;
        self.next_ticket += 1;
        let spot = Spot {
            target: wanted.target,
            exclusive: wanted.is_exclusive(),
            byte,
        };
        let last = self.by_spot.range((spot, 0)..(spot, ticket)).next_back();
        let alike = last.filter(|(_, last)| self.queues[last].bytes == wanted.bytes());
        let queue = alike.map_or(ticket, |&(_, last)| last);
        let empty = || Queue {
            spot,
            bytes: wanted.bytes(),
            members: BTreeSet::new(),
        };
        let members = &mut self.queues.entry(queue).or_insert_with(empty).members;
        members.insert(ticket);
        self.by_spot.insert((spot, queue));
        self.by_owner.insert((wanted.owner, ticket));
        self.by_tag.insert(request.tag(), ticket);
        let waiter = Waiter {
            wanted,
            request,
            queue,
        };
        self.all.insert(ticket, waiter);
    }

    pub fn remove(&mut self, ticket: Ticket) -> (Claim, Request<'static>) {
        let waiter = self.all.remove(&ticket).expect("it waits");
        let queue = self.queues.get_mut(&waiter.queue).expect("it has a member");
        queue.members.remove(&ticket);
        if queue.members.is_empty() {
            self.by_spot.remove(&(queue.spot, waiter.queue));
            self.queues.remove(&waiter.queue);
        }
        self.by_owner.remove(&(waiter.wanted.owner, ticket));
        self.by_tag.remove(&waiter.request.tag());
        (waiter.wanted, waiter.request)
    }

    /// Makes a waiter's whole queue wait at another byte.
    pub fn move_queue(&mut self, ticket: Ticket, byte: u64) {
        let number = self.all[&ticket].queue;
        let queue = self.queues.get_mut(&number).expect("it has a member");
        self.by_spot.remove(&(queue.spot, number));
        queue.spot.byte = byte;
        self.by_spot.insert((queue.spot, number));
    }

    /// What a waiter wants, and the byte at which it waits.
    pub fn get(&self, ticket: Ticket) -> (&Claim, u64) {
        let waiter = &self.all[&ticket];
        (&waiter.wanted, self.queues[&waiter.queue].spot.byte)
    }

    pub fn with_tag(&self, tag: u32) -> Option<Ticket> {
        self.by_tag.get(&tag).copied()
    }

    /// The latest first.
    pub fn of(&self, owner: u32) -> impl Iterator<Item = Ticket> {
        let own = self.by_owner.range((owner, 0)..(owner, Ticket::MAX));
        own.rev().map(|&(_, ticket)| ticket)
    }

    /// The lowest of `bytes` at which anyone waits for such a lock, and who is next there.
    pub fn first(
        &self,
        target: Target,
        exclusive: bool,
        bytes: Range<u64>,
    ) -> Option<(u64, Ticket)> {
        let spot = |byte| Spot {
            target,
            exclusive,
            byte,
        };
        let next = self.by_spot.range((spot(bytes.start), 0)..).next();
        let (found, queue) = next.filter(|(found, _)| *found < spot(bytes.end))?;
        Some((found.byte, *self.queues[queue].members.first()?))
    }

    pub fn any(&self, target: Target, bytes: &Range<u64>) -> bool {
        let waits = |exclusive| self.first(target, exclusive, bytes.clone()).is_some();
        !self.all.is_empty() && (waits(true) || waits(false))
    }
}
