//! Limits on what clients can make the server keep. Each such thing holds a [`Share`], which counts
//! against the process and the user that asked for it.
//!
//! The users other than 0 share a pool, which shrinks with the machine's RAM and never has more than
//! three quarters of anything. One of them may take half of the pool.

use alloc::collections::BTreeMap;
use core::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

use runtime::sync::Mutex;
use runtime::system;

use crate::call::{Result, require};

static PROCESS: AtomicU64 = AtomicU64::new(0);
static USER: AtomicU32 = AtomicU32::new(0);

/// Says whose call the server is working on.
pub fn charge_to(pid: u64, uid: u32) {
    PROCESS.store(pid, Relaxed);
    USER.store(uid, Relaxed);
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Account {
    Everyone,
    Process(u64),
    Pool,
    User(u32),
}

fn accounts(pid: u64, uid: u32) -> impl Iterator<Item = Account> {
    let all = [
        Account::Everyone,
        Account::Process(pid),
        Account::Pool,
        Account::User(uid),
    ];
    all.into_iter().take(if uid == 0 { 2 } else { 4 })
}

pub struct Quota {
    total: usize,
    per_process: usize,
    pool_per_gib: usize,
    errno: i32,
    taken: Mutex<BTreeMap<Account, usize>>,
}

/// A part of a [`Quota`], until it is dropped.
pub struct Share {
    quota: &'static Quota,
    amount: usize,
    pid: u64,
    uid: u32,
}

impl Quota {
    /// One process may take a quarter of `total`. Past any limit, taking a share fails with `errno`.
    pub const fn new(total: usize, errno: i32) -> Self {
        let mut quota = Self::among_users(total, total / 4 * 3, errno);
        quota.per_process = total / 4;
        quota
    }

    /// With no limit on one process.
    pub const fn among_users(total: usize, pool_per_gib: usize, errno: i32) -> Self {
        Self {
            total,
            per_process: total,
            pool_per_gib,
            errno,
            taken: Mutex::new(BTreeMap::new()),
        }
    }

    fn limit(&self, account: Account) -> usize {
        match account {
            Account::Everyone => self.total,
            Account::Process(_) => self.per_process,
            Account::Pool => {
                let mib = (system::info().total_memory >> 20) as usize;
                (self.pool_per_gib * mib / 1024).min(self.total / 4 * 3)
            }
            Account::User(_) => self.limit(Account::Pool) / 2,
        }
    }

    pub fn take(&'static self) -> Result<Share> {
        self.take_many(1)
    }

    pub fn take_many(&'static self, amount: usize) -> Result<Share> {
        let (pid, uid, mut taken) = (PROCESS.load(Relaxed), USER.load(Relaxed), self.taken.lock());
        let has_room = |account| taken.get(&account).unwrap_or(&0) + amount <= self.limit(account);
        require(accounts(pid, uid).all(has_room), self.errno)?;
        accounts(pid, uid).for_each(|account| *taken.entry(account).or_default() += amount);
        Ok(Share {
            quota: self,
            amount,
            pid,
            uid,
        })
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        let mut taken = self.quota.taken.lock();
        for account in accounts(self.pid, self.uid) {
            match taken.get_mut(&account) {
                Some(amount) if *amount > self.amount => *amount -= self.amount,
                _ => _ = taken.remove(&account),
            }
        }
    }
}
