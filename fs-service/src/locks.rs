//! Advisory locks, with the rules of Linux's `fcntl` and `flock`, and the requests that wait for
//! them. A lock ends when its owner, or the handle that it was taken through, is closed.
//!
//! Setting a lock is safe to repeat, so it needs no receipt. New records are written before the old
//! ones are freed: a death in between leaves an owner holding too much until the request comes
//! again, and never too little.

use alloc::vec::Vec;
use core::sync::atomic::Ordering::{Relaxed, Release};

use hashbrown::HashMap;
use nova_protocol::{LockKind, MAX_LOCKS};
use runtime::error::{EAGAIN, ECANCELED, EDEADLK, ENOLCK};
use runtime::scheme::Request;
use runtime::sync::Mutex;

use crate::failure::{Failure, Result, require};
use crate::lasting::{Lasting, LockRecord};
use crate::quota::Quota;
use crate::service::Service;

/// The longest chain of waiting owners that is searched for a deadlock, as on Linux.
const DEADLOCK_DEPTH: usize = 10;

/// A lock, held or wanted.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Claim {
    pub ino: u64,
    /// The file's handle.
    pub through: u64,
    /// The handle whose locks never conflict with each other.
    pub owner: u64,
    pub start: u64,
    pub end: u64,
    pub kind: LockKind,
    pub flock: bool,
    /// The process that asked.
    pub pid: u64,
    /// The process whose limit it counts against.
    pub payer: u64,
}

pub struct Locks(Mutex<Table>);

struct Table {
    lasting: &'static Lasting,
    /// For each file, its locks and the places of their records.
    held: HashMap<u64, Vec<(Claim, usize)>>,
    freed: Vec<usize>,
    quota: Quota,
    /// Oldest first.
    waiting: Vec<(Claim, Request<'static>)>,
}

impl Locks {
    /// Takes over the locks that the last instance left. Its waiting requests come again.
    pub fn new(lasting: &'static Lasting) -> Self {
        let mut table = Table {
            lasting,
            held: HashMap::new(),
            freed: Vec::new(),
            quota: Quota::new(MAX_LOCKS, ENOLCK),
            waiting: Vec::new(),
        };
        for place in 0..lasting.header.locks_used.load(Relaxed) as usize {
            match Claim::load(&lasting.locks[place]) {
                Some(claim) => table.note(claim, place),
                None => table.freed.push(place),
            }
        }
        Self(Mutex::new(table))
    }

    pub fn count(&self) -> u64 {
        self.0.lock().quota.total()
    }

    pub fn conflict(&self, wanted: &Claim) -> Option<Claim> {
        self.0.lock().conflict(wanted)
    }

    /// Fails with `EAGAIN` if another owner's lock is in the way.
    pub fn try_set(&self, service: &Service, wanted: Claim) -> Result<()> {
        let mut table = self.0.lock();
        let outcome = table.set(wanted);
        table.wake(service, wanted.ino);
        outcome
    }

    /// Answers `request` once it has its lock, or cannot ever have it.
    pub fn wait(&self, service: &Service, wanted: Claim, request: Request<'static>) {
        let mut table = self.0.lock();
        let may_wait = || {
            let receipt = service.receipts.in_slot(request.tag() as u16);
            require(!receipt.is_cancelled(), ECANCELED)?;
            require(!table.would_deadlock(&wanted), EDEADLK)?;
            service.waiting.take(wanted.pid)
        };
        match may_wait() {
            Ok(()) => {
                table.waiting.push((wanted, request));
                // The lock may have come free since it was tried.
                table.wake(service, wanted.ino);
            }
            Err(failure) => _ = service.socket.send(request.fail(failure.errno())),
        }
    }

    /// Ends the wait of the request with this tag, now or when it begins.
    pub fn cancel(&self, service: &Service, tag: u32) {
        let mut table = self.0.lock();
        service.receipts.in_slot(tag as u16).cancel(tag);
        if let Some(at) = table
            .waiting
            .iter()
            .position(|(_, request)| request.tag() == tag)
        {
            table.answer(service, at, Err(Failure::Refused(ECANCELED)));
        }
    }

    /// Ends every lock that depends on a handle which is closing.
    pub fn release(&self, service: &Service, handle: u64) {
        let mut table = self.0.lock();
        let depends = |claim: &Claim| claim.owner == handle || claim.through == handle;
        let files = table
            .held
            .iter()
            .filter(|(_, held)| held.iter().any(|(claim, _)| depends(claim)));
        for ino in files.map(|(&ino, _)| ino).collect::<Vec<_>>() {
            table.remove(ino, |claim, _| depends(claim));
            table.wake(service, ino);
        }
    }
}

impl Table {
    fn on(&self, ino: u64) -> impl Iterator<Item = &(Claim, usize)> {
        self.held.get(&ino).into_iter().flatten()
    }

    fn conflict(&self, wanted: &Claim) -> Option<Claim> {
        self.on(wanted.ino)
            .map(|held| held.0)
            .find(|held| held.excludes(wanted))
    }

    /// Makes the owner's hold on the range what `wanted` says, splitting and merging its locks.
    fn set(&mut self, wanted: Claim) -> Result<()> {
        let is_own = |held: &Claim| held.owner == wanted.owner && held.flock == wanted.flock;
        if self.conflict(&wanted).is_some() {
            if wanted.flock {
                // As on Linux, or two that both convert a shared lock would wait for each other.
                self.remove(wanted.ino, |held, _| is_own(held));
            }
            return Err(Failure::Refused(EAGAIN));
        }
        let (mut merged, mut new, mut old) = (wanted, Vec::new(), Vec::new());
        for &(held, place) in self.on(wanted.ino).filter(|(held, _)| is_own(held)) {
            if held.kind == wanted.kind && held.start <= wanted.end && wanted.start <= held.end {
                merged.start = merged.start.min(held.start);
                merged.end = merged.end.max(held.end);
            } else if held.overlaps(&wanted) {
                let sides = [(held.start, wanted.start), (wanted.end, held.end)];
                let left = sides.into_iter().filter(|(start, end)| start < end);
                new.extend(left.map(|(start, end)| Claim { start, end, ..held }));
            } else {
                continue;
            }
            old.push(place);
        }
        new.extend((wanted.kind != LockKind::Unlocked).then_some(merged));

        let unused =
            self.lasting.locks.len() - self.lasting.header.locks_used.load(Relaxed) as usize;
        require(new.len() <= unused + self.freed.len(), ENOLCK)?;
        require(
            new.len() <= old.len() || !self.quota.is_used_up(wanted.payer),
            ENOLCK,
        )?;
        new.into_iter().for_each(|claim| self.add(claim));
        old.sort_unstable();
        self.remove(wanted.ino, |_, place| old.binary_search(&place).is_ok());
        Ok(())
    }

    fn add(&mut self, claim: Claim) {
        let fresh = || self.lasting.header.locks_used.fetch_add(1, Release) as usize;
        let place = self.freed.pop().unwrap_or_else(fresh);
        claim.store(&self.lasting.locks[place]);
        self.note(claim, place);
    }

    fn note(&mut self, claim: Claim, place: usize) {
        self.quota.add(claim.payer);
        self.held.entry(claim.ino).or_default().push((claim, place));
    }

    fn remove(&mut self, ino: u64, ends: impl Fn(&Claim, usize) -> bool) {
        let Some(held) = self.held.get_mut(&ino) else {
            return;
        };
        for (claim, place) in held.extract_if(.., |(claim, place)| ends(claim, *place)) {
            self.lasting.locks[place].0[0].store(0, Release);
            self.freed.push(place);
            self.quota.give_back(claim.payer);
        }
        if held.is_empty() {
            self.held.remove(&ino);
        }
    }

    /// Gives their locks to the waiters on a file that can now have them.
    fn wake(&mut self, service: &Service, ino: u64) {
        // Giving one can free another, when it weakens what its owner had.
        while let Some(at) = self
            .waiting
            .iter()
            .position(|(wanted, _)| wanted.ino == ino && self.conflict(wanted).is_none())
        {
            let outcome = self.set(self.waiting[at].0);
            self.answer(service, at, outcome);
        }
    }

    fn answer(&mut self, service: &Service, at: usize, outcome: Result<()>) {
        let (wanted, request) = self.waiting.remove(at);
        service.waiting.give_back(wanted.pid);
        _ = service.socket.send(match outcome {
            Ok(()) => request.reply(Ok(0)),
            Err(failure) => request.fail(failure.errno()),
        });
    }

    /// Only a separate owner stands for a process, which does nothing else while it waits.
    fn would_deadlock(&self, wanted: &Claim) -> bool {
        let stands_for_process = |claim: &&Claim| claim.owner != claim.through;
        let awaited_by = |holder: &Claim| {
            let waiters = self.waiting.iter().map(|(waiter, _)| waiter);
            let mut waiters = waiters.filter(stands_for_process);
            self.conflict(waiters.find(|waiter| waiter.owner == holder.owner)?)
        };
        let holders = core::iter::successors(self.conflict(wanted), awaited_by);
        stands_for_process(&wanted)
            && holders
                .take(DEADLOCK_DEPTH)
                .any(|holder| holder.owner == wanted.owner)
    }
}

impl Claim {
    fn overlaps(&self, other: &Self) -> bool {
        self.start < other.end && other.start < self.end
    }

    fn excludes(&self, wanted: &Self) -> bool {
        self.owner != wanted.owner
            && self.flock == wanted.flock
            && self.overlaps(wanted)
            && wanted.kind != LockKind::Unlocked
            && [self.kind, wanted.kind].contains(&LockKind::Exclusive)
    }

    fn store(&self, record: &LockRecord) {
        let sort = u64::from(self.kind == LockKind::Exclusive) | u64::from(self.flock) << 1;
        let Self {
            ino,
            through,
            owner,
            start,
            end,
            pid,
            payer,
            ..
        } = *self;
        let words = [ino, through, owner, start, end, pid, payer, sort];
        // Backwards, since the first word is what makes it a lock.
        for (kept, word) in record.0.iter().zip(words).rev() {
            kept.store(word, Release);
        }
    }

    fn load(record: &LockRecord) -> Option<Self> {
        let [ino, through, owner, start, end, pid, payer, sort] =
            record.0.each_ref().map(|word| word.load(Relaxed));
        let kind = [LockKind::Shared, LockKind::Exclusive][sort as usize & 1];
        let flock = sort & 2 != 0;
        (ino != 0).then_some(Self {
            ino,
            through,
            owner,
            start,
            end,
            kind,
            flock,
            pid,
            payer,
        })
    }
}
