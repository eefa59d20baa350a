//! Counts how much of something each process and each user holds, and refuses what is too much.
//!
//! The machine's RAM sets each table's capacity. A user may have half of it, and its last eighth
//! is for user 0.

use nova_protocol::{MAX_HANDLES, MAX_LOCKS, MAX_MAPPINGS, MAX_WAITING};
use runtime::error::{EMFILE, ENFILE, ENOLCK, ENOMEM};
use runtime::scheme::Request;

use crate::failure::{Result, require};
use crate::lasting;
use crate::tally::Tally;

/// The tables together take at most one byte of RAM in so many.
const RAM_SHARE: u64 = 8;
/// The most that one entry takes, in its lasting record and in every index, with the slack of
/// hash tables. A handle's includes the counts of its mappings.
const HANDLE_BYTES: u64 = 384;
const LOCK_BYTES: u64 = 448;
/// With its receipt, and its slot in the kernel.
const WAITER_BYTES: u64 = 8 << 10;

/// Whom something counts against.
#[derive(Clone, Copy)]
pub struct Account {
    pub pid: u64,
    pub uid: u32,
}

impl Account {
    pub fn of(request: &Request) -> Self {
        Self {
            pid: request.pid(),
            uid: request.credentials().uid,
        }
    }
}

pub struct Quota {
    by_process: Tally<u64>,
    by_user: Tally<u32>,
    /// Kept apart, which spares most calls a search.
    of_root: u32,
    total: u32,
    for_a_process: Limit,
    for_all: Limit,
}

struct Limit {
    most: u32,
    errno: i32,
}

/// One for each of the service's tables.
pub struct Quotas {
    pub handles: Quota,
    pub mappings: Quota,
    pub locks: Quota,
    pub waiting: Quota,
}

impl Quotas {
    /// Each table has its own part, since lasting records give no memory back.
    pub fn for_ram(bytes: u64) -> Self {
        let eighth = bytes / RAM_SHARE / 8;
        let handles = (4 * eighth / HANDLE_BYTES).min(lasting::HANDLES as u64 - 1);
        // A change writes its new records before it frees the old.
        let locks = (3 * eighth / LOCK_BYTES).min(lasting::LOCKS as u64 - 8);
        let waiting = (eighth / WAITER_BYTES).min(lasting::RECEIPTS as u64 / 2);
        let limit = |most, errno| Limit { most, errno };
        Self {
            handles: Quota::new(limit(MAX_HANDLES, EMFILE), limit(handles as u32, ENFILE)),
            mappings: Quota::new(limit(MAX_MAPPINGS, ENOMEM), limit(handles as u32, ENOMEM)),
            locks: Quota::new(limit(MAX_LOCKS, ENOLCK), limit(locks as u32, ENOLCK)),
            waiting: Quota::new(limit(MAX_WAITING, ENOLCK), limit(waiting as u32, ENOLCK)),
        }
    }
}

impl Quota {
    fn new(for_a_process: Limit, for_all: Limit) -> Self {
        Self {
            by_process: Tally::default(),
            by_user: Tally::default(),
            of_root: 0,
            total: 0,
            for_a_process,
            for_all,
        }
    }

    /// Counts one, if the account may have it.
    #[inline]
    pub fn take(&mut self, account: Account) -> Result<()> {
        self.take_as(account.uid, account)
    }

    /// The same, where user `caller` asks. Another user's account gives it no privilege.
    #[inline]
    pub fn take_as(&mut self, caller: u32, account: Account) -> Result<()> {
        let held = self.add(account, 1);
        self.allow(caller, held, self.total)
            .inspect_err(|_| self.give_back(account))
    }

    /// Whether the account may have so many `more`.
    pub fn check(&self, account: Account, more: u32) -> Result<()> {
        let held = [
            self.by_process.get(account.pid),
            self.by_user.get(account.uid),
        ];
        self.allow(account.uid, held.map(|held| held + more), self.total + more)
    }

    #[inline]
    fn allow(&self, caller: u32, [process, user]: [u32; 2], total: u32) -> Result<()> {
        require(process <= self.for_a_process.most, self.for_a_process.errno)?;
        let Limit { most, errno } = self.for_all;
        match caller {
            0 => require(total <= most, errno),
            _ => require(user <= most / 2 && total <= most - most / 8, errno),
        }
    }

    /// Counts some whatever the limits say, and returns what the process and the user then hold.
    #[inline]
    pub fn add(&mut self, account: Account, count: u32) -> [u32; 2] {
        self.total += count;
        let process = self.by_process.add(account.pid, count);
        if account.uid != 0 {
            return [process, self.by_user.add(account.uid, count)];
        }
        self.of_root += count;
        [process, self.of_root]
    }

    #[inline]
    pub fn give_back(&mut self, account: Account) {
        self.total -= 1;
        self.by_process.remove(account.pid);
        match account.uid {
            0 => self.of_root -= 1,
            uid => _ = self.by_user.remove(uid),
        }
    }

    /// How much everyone holds.
    pub fn total(&self) -> u64 {
        self.total.into()
    }
}
