//! The locks that are held: their lasting records, and the indexes over those.
//!
//! Setting a lock is safe to repeat, so it needs no receipt. New records are written before the old
//! ones are freed: a death in between leaves an owner holding too much until the request comes
//! again, and never too little.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec::Vec;
use core::ops::Range;
use core::sync::atomic::Ordering::{Relaxed, Release};

use hashbrown::HashMap;
use hashbrown::hash_map::Entry;
use nova_protocol::LockKind;
use smallvec::SmallVec;

use super::claim::{Claim, Granted, Target};
use super::intervals::{Interval, Intervals, NO_RANK};
use crate::failure::Result;
use crate::lasting::Lasting;
use crate::quota::Quota;

const SHARED: usize = 0;
const EXCLUSIVE: usize = 1;

/// A record is known by its place in the lasting array.
pub struct Held {
    lasting: &'static Lasting,
    by_target: HashMap<Target, [Intervals; 2]>,
    /// By owner, target and start.
    by_owner: BTreeMap<(u32, Target, u64), u32>,
    /// The file's handle and the place, for each lock that has a separate owner.
    by_file_handle: BTreeSet<(u32, u32)>,
    freed: Vec<u32>,
    next_rank: u64,
    quota: Quota,
}

/// What setting a lock does to its owner's.
#[derive(Default)]
struct Change {
    old: SmallVec<[u32; 4]>,
    new: SmallVec<[Claim; 3]>,
}

impl Held {
    /// Takes over the records that the last instance left.
    pub fn new(lasting: &'static Lasting, quota: Quota) -> Self {
        let places = 0..lasting.header.locks_used.load(Relaxed) as u32;
        let (freed, mut left): (Vec<_>, Vec<_>) =
            places.partition(|&place| lasting.locks[place as usize].is_free());
        let mut held = Self {
            lasting,
            by_target: HashMap::new(),
            by_owner: BTreeMap::new(),
            by_file_handle: BTreeSet::new(),
            freed,
            next_rank: 0,
            quota,
        };
        // An owner's records overlap where it died in mid-change. The stronger ones then win.
        left.sort_unstable_by_key(|&place| held.at(place).claim.is_exclusive());
        for place in left {
            let Granted { claim, rank } = held.at(place);
            held.next_rank = held.next_rank.max(rank + 1);
            if held.own_lock_in(&claim).is_none() {
                held.index(held.at(place), place);
            } else {
                let mut change = Change::default();
                held.plan(&claim, &mut change);
                held.apply(&change, rank, |_| {});
                held.free(place);
            }
        }
        held
    }

    pub fn count(&self) -> u64 {
        self.quota.total()
    }

    /// The first of the other owners' locks, in Linux's order, that is in the way of `wanted`.
    pub fn conflict(&self, wanted: &Claim) -> Option<Claim> {
        self.conflict_in(wanted, wanted.bytes())
    }

    /// The same for a part of its bytes.
    pub fn conflict_in(&self, wanted: &Claim, bytes: Range<u64>) -> Option<Claim> {
        let rivals = self.rivals(wanted.target, wanted.kind);
        if rivals.is_empty() {
            return None;
        }
        self.first(rivals, bytes, self.rank_of(wanted).unwrap_or(NO_RANK))
    }

    /// The first lock, of any owner, that keeps a `kind` of lock from `byte`. It stays the first
    /// up to the byte that is returned with it.
    pub fn cover(&self, target: Target, kind: LockKind, byte: u64) -> Option<(Claim, u64)> {
        let rivals = self.rivals(target, kind);
        let lock = self.first(rivals, byte..byte + 1, NO_RANK)?;
        let starts = rivals.iter().filter_map(|tree| tree.start_after(byte));
        Some((lock, starts.fold(lock.end, u64::min)))
    }

    /// The lowest of the owner's own locks in the bytes of `claim`.
    pub fn own_lock_in(&self, claim: &Claim) -> Option<Claim> {
        let (key, start) = (|start| (claim.owner, claim.target, start), claim.start);
        let before = self.by_owner.range(key(0)..key(start)).next_back();
        let within = self.by_owner.range(key(start)..key(claim.end)).next();
        (before.into_iter().chain(within))
            .map(|(_, &place)| self.at(place).claim)
            .find(|held| held.end > start)
    }

    /// Makes the owner's hold on the bytes what `wanted` says, splitting and merging its locks.
    /// Nothing may be in its way. `loosened` hears of the bytes that others may now be able to lock.
    pub fn set(&mut self, wanted: &Claim, mut loosened: impl FnMut(Range<u64>)) -> Result<()> {
        // Most files have no lock when they get one, and that needs no search.
        let is_first =
            wanted.kind != LockKind::Unlocked && !self.by_target.contains_key(&wanted.target);
        let mut change = Change::default();
        match is_first {
            true => change.new.push(*wanted),
            false => self.plan(wanted, &mut change),
        }
        if let Some(more @ 1..) = change.new.len().checked_sub(change.old.len()) {
            self.quota.check(wanted.payer, more as u32)?;
        }
        let rank = match change.old.first() {
            Some(&place) => self.at(place).rank,
            None if is_first => self.next_rank,
            None => self.rank_of(wanted).unwrap_or(self.next_rank),
        };
        self.next_rank += 1;
        self.apply(&change, rank, |old| {
            let bytes = old.start.max(wanted.start)..old.end.min(wanted.end);
            if old.kind != wanted.kind && !wanted.is_exclusive() {
                loosened(bytes);
            }
        });
        Ok(())
    }

    /// Ends one of the locks that `handle` owns or that were taken through it, if there is any.
    pub fn end_one_of(&mut self, handle: u32) -> Option<Claim> {
        let lowest = Target {
            ino: 0,
            flock: false,
        };
        let owned = self.by_owner.range((handle, lowest, 0)..);
        let owned = owned.map(|(&(owner, ..), &place)| (owner, place)).next();
        let passed = self.by_file_handle.range((handle, 0)..).next().copied();
        let (_, place) = owned.into_iter().chain(passed).find(|it| it.0 == handle)?;
        let claim = self.unindex(place);
        self.free(place);
        Some(claim)
    }

    fn at(&self, place: u32) -> Granted {
        self.lasting.locks[place as usize].load()
    }

    /// The locks on `target` that exclude a `kind` of lock.
    fn rivals(&self, target: Target, kind: LockKind) -> &[Intervals] {
        let first = match kind {
            LockKind::Exclusive => SHARED,
            LockKind::Shared => EXCLUSIVE,
            LockKind::Unlocked => return &[],
        };
        (self.by_target.get(&target)).map_or(&[], |trees| &trees[first..])
    }

    fn first(&self, trees: &[Intervals], bytes: Range<u64>, ignored: u64) -> Option<Claim> {
        let mut least = None;
        for tree in trees {
            tree.find_least(&bytes, ignored, &mut least);
        }
        Some(self.at(least?.place).claim)
    }

    fn rank_of(&self, claim: &Claim) -> Option<u64> {
        let mut after = self.by_owner.range((claim.owner, claim.target, 0)..);
        let (&(owner, target, _), &place) = after.next()?;
        (owner == claim.owner && target == claim.target).then(|| self.at(place).rank)
    }

    fn plan(&self, wanted: &Claim, change: &mut Change) {
        let (key, mut merged) = (|start| (wanted.owner, wanted.target, start), *wanted);
        for (&(owner, target, _), &place) in self.by_owner.range(..=key(wanted.end)).rev() {
            let held = self.at(place).claim;
            if owner != wanted.owner || target != wanted.target || held.end < wanted.start {
                break;
            }
            if held.kind == wanted.kind {
                merged.start = merged.start.min(held.start);
                merged.end = merged.end.max(held.end);
            } else if held.start < wanted.end && wanted.start < held.end {
                let sides = [(held.start, wanted.start), (wanted.end, held.end)];
                let left = sides.into_iter().filter(|(start, end)| start < end);
                change.new.extend(left.map(|(start, end)| Claim {
                    start,
                    end,
                    payer: wanted.payer,
                    ..held
                }));
            } else {
                continue;
            }
            change.old.push(place);
        }
        if wanted.kind != LockKind::Unlocked {
            change.new.push(merged);
        }
    }

    fn apply(&mut self, Change { old, new }: &Change, rank: u64, mut ended: impl FnMut(Claim)) {
        old.iter().for_each(|&place| ended(self.unindex(place)));
        for &claim in new {
            // The quota is well below the array's length.
            let fresh = || self.lasting.header.locks_used.fetch_add(1, Release) as u32;
            let (place, lock) = (
                self.freed.pop().unwrap_or_else(fresh),
                Granted { claim, rank },
            );
            self.lasting.locks[place as usize].store(lock);
            self.index(lock, place);
            crate::kill_point!(Lock);
        }
        old.iter().for_each(|&place| self.free(place));
    }

    fn free(&mut self, place: u32) {
        self.lasting.locks[place as usize].free();
        self.freed.push(place);
    }

    fn index(&mut self, lock: Granted, place: u32) {
        let claim = lock.claim;
        let trees = self.by_target.entry(claim.target).or_default();
        trees[usize::from(claim.is_exclusive())].insert(interval(lock, place));
        self.by_owner
            .insert((claim.owner, claim.target, claim.start), place);
        if claim.has_separate_owner() {
            self.by_file_handle.insert((claim.through, place));
        }
        self.quota.add(claim.payer, 1);
    }

    fn unindex(&mut self, place: u32) -> Claim {
        let lock = self.at(place);
        let claim = lock.claim;
        if let Entry::Occupied(mut trees) = self.by_target.entry(claim.target) {
            trees.get_mut()[usize::from(claim.is_exclusive())].remove(interval(lock, place));
            if trees.get().iter().all(Intervals::is_empty) {
                trees.remove();
            }
        }
        self.by_owner
            .remove(&(claim.owner, claim.target, claim.start));
        if claim.has_separate_owner() {
            self.by_file_handle.remove(&(claim.through, place));
        }
        self.quota.give_back(claim.payer);
        claim
    }
}

fn interval(Granted { claim, rank }: Granted, place: u32) -> Interval {
    Interval {
        rank,
        start: claim.start,
        end: claim.end,
        place,
    }
}
