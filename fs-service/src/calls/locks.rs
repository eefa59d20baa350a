//! Requests for advisory locks. [`locks`](crate::locks) keeps them.

use core::sync::atomic::Ordering::{Relaxed, Release};

use nova_protocol::{Lock, LockKind};
use runtime::error::{EAGAIN, EBADF, EINVAL};
use runtime::flag::{O_RDONLY, O_STAT, O_WRONLY};

use super::convert::put;
use super::{Answer, Call};
use crate::failure::{Failure, Result, require};
use crate::locks::{Claim, Target};
use crate::quota::Account;

impl Call<'_> {
    pub(super) fn lock(self, owner: Option<u64>, lock: Lock, wait: bool) -> Result<Answer> {
        let (claim, service) = (self.claim(owner, lock)?, self.service);
        let needed = match claim.kind {
            LockKind::Shared if !claim.target.flock => O_RDONLY,
            LockKind::Exclusive if !claim.target.flock => O_WRONLY,
            _ => 0,
        };
        require(self.handle()?.has(needed), EBADF)?;
        for number in [claim.through, claim.owner] {
            service
                .handles
                .get(number.into())?
                .record
                .has_locked
                .store(true, Release);
        }
        match service.locks.try_set(service, claim) {
            Err(Failure::Refused(EAGAIN)) if wait => Ok(Answer::Wait(claim)),
            outcome => outcome.map(Answer::from),
        }
    }

    pub(super) fn test_lock(self, owner: Option<u64>, lock: Lock, room: &mut [u8]) -> Result<u64> {
        let Some(held) = self.service.locks.test(&self.claim(owner, lock)?) else {
            return Ok(0);
        };
        let found = Lock {
            start: held.start,
            end: held.end,
            pid: held.pid,
            kind: held.kind as u32,
            flock: held.target.flock.into(),
        };
        if let Some(byte) = put(&found, room)?.first_mut() {
            *byte = held.has_separate_owner().into();
        }
        Ok(1)
    }

    fn claim(self, owner: Option<u64>, lock: Lock) -> Result<Claim> {
        let handle = self.handle()?;
        let owner = owner.map_or(Ok(handle), |number| self.service.handles.get(number))?;
        // Such a handle takes no permission to open.
        require(!handle.has(O_STAT), EBADF)?;
        require(lock.start < lock.end && lock.flock <= 1, EINVAL)?;
        Ok(Claim {
            target: Target {
                ino: handle.node()?.ino(),
                flock: lock.flock == 1,
            },
            through: handle.number as u32,
            owner: owner.number as u32,
            start: lock.start,
            end: lock.end,
            kind: zerocopy::try_transmute!(lock.kind).map_err(|_| Failure::Refused(EINVAL))?,
            pid: self.pid,
            payer: Account {
                pid: owner.record.owner.load(Relaxed),
                uid: self.who.uid,
            },
        })
    }
}
