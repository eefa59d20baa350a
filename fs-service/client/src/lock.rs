//! Advisory locks, with the rules of Linux's `flock` and `fcntl`.
//!
//! A lock belongs to a handle, its owner, and ends when that or the file is closed. The owner is
//! the file itself unless another is given. One handle that a process keeps to itself, as the owner
//! of all its locks, gives POSIX locks: they end with the process, and a wait that would deadlock
//! fails with `EDEADLK`.

use core::ops::Range;

use nova_protocol::{Lock, LockKind, Operation};
use runtime::error::EPROTO;
use zerocopy::{FromBytes, IntoBytes};

use crate::current::Start;
use crate::request::Request;
use crate::{Error, File, Path, Result};

/// A lock that another owner holds.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct HeldLock {
    /// The first byte.
    pub start: u64,
    /// The byte after the last, or `u64::MAX`.
    pub end: u64,
    /// Shared or exclusive.
    pub kind: LockKind,
    /// The process that took it.
    pub pid: u64,
    /// Whether its owner is another handle than the file's, as for a POSIX lock.
    pub has_separate_owner: bool,
}

impl File {
    /// Locks or unlocks the whole file. Unless told to `wait`, it fails with `EAGAIN` if another
    /// handle's lock is in the way. These locks and those on ranges ignore each other.
    pub fn flock(&self, kind: LockKind, wait: bool) -> Result<()> {
        let request = self.about_lock(Operation::Lock, None, kind, 0..u64::MAX, true)?;
        request.variant(wait.into()).run()
    }

    /// Locks or unlocks some bytes, which replaces whatever the owner held of them. A shared lock
    /// needs the file open for reading, and an exclusive one for writing.
    pub fn lock_range(
        &self,
        owner: Option<&File>,
        kind: LockKind,
        bytes: Range<u64>,
        wait: bool,
    ) -> Result<()> {
        let request = self.about_lock(Operation::Lock, owner, kind, bytes, false)?;
        request.variant(wait.into()).run()
    }

    /// A lock that would keep [`lock_range`](Self::lock_range) from succeeding, if there is one:
    /// the lowest of the owner that has had locks on the file for longest. With `Unlocked` and no
    /// `owner`, the lowest that this handle itself owns in the range.
    pub fn conflicting_lock(
        &self,
        owner: Option<&File>,
        kind: LockKind,
        bytes: Range<u64>,
    ) -> Result<Option<HeldLock>> {
        let mut request = self.about_lock(Operation::TestLock, owner, kind, bytes, false)?;
        let (found, output) = request.send(size_of::<Lock>() + 1)?;
        let (lock, separate) = Lock::read_from_prefix(output).map_err(|_| Error::new(EPROTO))?;
        Ok((found == 1).then(|| HeldLock {
            start: lock.start,
            end: lock.end,
            kind: zerocopy::try_transmute!(lock.kind).unwrap_or(LockKind::Exclusive),
            pid: lock.pid,
            has_separate_owner: separate == [1],
        }))
    }

    fn about_lock<'a>(
        &'a self,
        operation: Operation,
        owner: Option<&'a File>,
        kind: LockKind,
        Range { start, end }: Range<u64>,
        flock: bool,
    ) -> Result<Request<'a>> {
        let lock = Lock {
            start,
            end,
            pid: 0,
            kind: kind as u32,
            flock: flock.into(),
        };
        let request = Request::new(operation, Path::of(self))?;
        Ok(request.with(owner.map(Start::Given)).input(lock.as_bytes()))
    }
}
