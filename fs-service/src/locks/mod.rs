//! Advisory locks, with the rules of Linux's `fcntl` and `flock`, and the requests that wait for
//! them. A lock ends when its owner, or the handle that it was taken through, is closed.

mod claim;
mod held;
mod intervals;
mod waiters;

use alloc::vec::Vec;
use core::ops::Range;

pub use claim::{Claim, Target};
use nova_protocol::LockKind;
use runtime::error::{EAGAIN, ECANCELED, EDEADLK};
use runtime::scheme::Request;
use runtime::sync::Mutex;

use self::held::Held;
use self::waiters::{Ticket, Waiters};
use crate::failure::{Failure, Result, require};
use crate::lasting::Lasting;
use crate::quota::{Account, Quota};
use crate::service::Service;

/// The most owners in a cycle of waits that is found, as on Linux.
const LONGEST_CYCLE: usize = 12;

pub struct Locks(Mutex<Table>);

struct Table {
    held: Held,
    waiters: Waiters,
    /// Bytes that have been unlocked or downgraded, and whose waiters have not been seen to.
    loosened: Vec<(Target, Range<u64>)>,
}

impl Locks {
    /// Takes over the locks that the last instance left. Its waiting requests come again.
    pub fn new(lasting: &'static Lasting, quota: Quota) -> Self {
        Self(Mutex::new(Table {
            held: Held::new(lasting, quota),
            waiters: Waiters::default(),
            loosened: Vec::new(),
        }))
    }

    pub fn count(&self) -> u64 {
        self.0.lock().held.count()
    }

    /// The lock that `F_GETLK` or `F_OFD_GETLK` names.
    pub fn test(&self, wanted: &Claim) -> Option<Claim> {
        let held = &self.0.lock().held;
        match wanted.kind {
            LockKind::Unlocked if !wanted.has_separate_owner() => held.own_lock_in(wanted),
            _ => held.conflict(wanted),
        }
    }

    /// Fails with `EAGAIN` if another owner's lock is in the way.
    pub fn try_set(&self, service: &Service, wanted: Claim) -> Result<()> {
        self.change(service, |table| match table.held.conflict(&wanted) {
            None => table.set(&wanted),
            Some(_) => {
                if wanted.target.flock {
                    // As on Linux, or two that both convert a shared lock would wait for each other.
                    let kind = LockKind::Unlocked;
                    table.set(&Claim { kind, ..wanted })?;
                }
                Err(Failure::Refused(EAGAIN))
            }
        })
    }

    /// Answers `request` once it has its lock, or cannot ever have it.
    pub fn wait(&self, service: &Service, wanted: Claim, request: Request<'static>) {
        self.change(service, |table| {
            let receipt = service.receipts.in_slot(request.tag() as u16);
            let may_wait = require(!receipt.is_cancelled(), ECANCELED)
                .and_then(|()| service.waiting.lock().take(Account::of(&request)));
            match may_wait {
                // The lock may have come free since it was tried.
                Ok(()) => table.grant_or_park(service, wanted, request),
                Err(failure) => _ = service.socket.send(request.fail(failure.errno())),
            }
        });
    }

    /// Ends the wait of the request with this tag, now or when it begins.
    pub fn cancel(&self, service: &Service, tag: u32) {
        let mut table = self.0.lock();
        service.receipts.in_slot(tag as u16).cancel(tag);
        if let Some(ticket) = table.waiters.with_tag(tag) {
            let (_, request) = table.waiters.remove(ticket);
            answer(service, request, Err(Failure::Refused(ECANCELED)));
        }
    }

    /// Ends every lock that depends on a handle.
    pub fn release(&self, service: &Service, handle: u64) {
        self.change(service, |table| {
            while let Some(lock) = table.held.end_one_of(handle as u32) {
                if table.waiters.any(lock.target, &lock.bytes()) {
                    table.loosened.push((lock.target, lock.bytes()));
                }
            }
        });
    }

    fn change<T>(&self, service: &Service, change: impl FnOnce(&mut Table) -> T) -> T {
        let mut table = self.0.lock();
        let outcome = change(&mut table);
        // Giving one lock can free another, when it weakens what its owner had.
        while let Some((target, bytes)) = table.loosened.pop() {
            table.wake(service, target, bytes);
        }
        outcome
    }
}

impl Table {
    fn set(&mut self, wanted: &Claim) -> Result<()> {
        self.held.set(wanted, |bytes| {
            if self.waiters.any(wanted.target, &bytes) {
                self.loosened.push((wanted.target, bytes));
            }
        })
    }

    fn grant_or_park(&mut self, service: &Service, wanted: Claim, request: Request<'static>) {
        let outcome = match self.held.conflict(&wanted) {
            None => self.set(&wanted),
            Some(lock) if self.would_deadlock(&wanted, lock.owner) => {
                Err(Failure::Refused(EDEADLK))
            }
            Some(lock) => {
                let byte = lock.start.max(wanted.start);
                return self.waiters.add(wanted, request, byte);
            }
        };
        answer(service, request, outcome);
    }

    /// Sees to those that wait at `bytes`. Where a lock is in their way, it steps over them all.
    fn wake(&mut self, service: &Service, target: Target, bytes: Range<u64>) {
        // For those that want a shared lock and those that want an exclusive one.
        let mut from = [bytes.start; 2];
        while let Some((byte, ticket)) = [false, true]
            .into_iter()
            .filter_map(|exclusive| {
                let rest = from[usize::from(exclusive)]..bytes.end;
                self.waiters.first(target, exclusive, rest)
            })
            .min()
        {
            let wanted = *self.waiters.get(ticket).0;
            if let Some((lock, end)) = self.held.cover(target, wanted.kind, byte) {
                from[usize::from(wanted.is_exclusive())] = end;
                self.wait_behind(service, lock.owner, &wanted, byte..end);
            } else if let Some(lock) = self.held.conflict(&wanted) {
                let byte = lock.start.max(wanted.start);
                self.waiters.move_queue(ticket, byte);
                self.wait_behind(service, lock.owner, &wanted, byte..byte + 1);
            } else {
                let (_, request) = self.waiters.remove(ticket);
                answer(service, request, self.set(&wanted));
            }
        }
    }

    /// Those that wait at `bytes` for the same sort of lock as `like` now wait for `holder`. That
    /// does not go for its own requests, nor for one that it waits for in turn.
    fn wait_behind(&mut self, service: &Service, holder: u32, like: &Claim, bytes: Range<u64>) {
        let is_there = |&ticket: &Ticket| {
            let (wanted, byte) = self.waiters.get(ticket);
            wanted.target == like.target && wanted.kind == like.kind && bytes.contains(&byte)
        };
        let own: Vec<_> = self.waiters.of(holder).filter(is_there).collect();
        for ticket in own.into_iter().rev() {
            let (wanted, request) = self.waiters.remove(ticket);
            self.grant_or_park(service, wanted, request);
        }
        let closing = (self.chain(holder).take(LONGEST_CYCLE)).find(|&(_, next)| next == holder);
        if let Some((ticket, _)) = closing {
            let (_, request) = self.waiters.remove(ticket);
            answer(service, request, Err(Failure::Refused(EDEADLK)));
        }
    }

    fn would_deadlock(&self, wanted: &Claim, holder: u32) -> bool {
        let mut chain = self.chain(holder).take(LONGEST_CYCLE - 1);
        wanted.has_separate_owner() && chain.any(|(_, next)| next == wanted.owner)
    }

    /// The request in which `owner` waits and the owner that it waits for, then the same for that
    /// one, and so on. Only a separate owner stands for a process, which does nothing while it waits.
    fn chain(&self, mut owner: u32) -> impl Iterator<Item = (Ticket, u32)> + use<'_> {
        core::iter::from_fn(move || {
            let mut own = self.waiters.of(owner);
            let ticket = own.find(|&ticket| self.waiters.get(ticket).0.has_separate_owner())?;
            let (wanted, byte) = self.waiters.get(ticket);
            owner = self.held.conflict_in(wanted, byte..byte + 1)?.owner;
            Some((ticket, owner))
        })
    }
}

/// Ends a request that counts as waiting.
fn answer(service: &Service, request: Request, outcome: Result<()>) {
    service.waiting.lock().give_back(Account::of(&request));
    _ = service.socket.send(match outcome {
        Ok(()) => request.reply(Ok(0)),
        Err(failure) => request.fail(failure.errno()),
    });
}
