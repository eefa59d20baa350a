//! Sleeping on a word of memory. Waiters are found by what the word is a part of, not by its frame,
//! which a snapshot or a fork may swap under them.

#![forbid(unsafe_code)]

use abi::error::{EAGAIN, EFAULT, EINTR, EINVAL};
use abi::{Error, Result};
use alloc::collections::BTreeMap;
use alloc::sync::Arc;

use super::thread::{self, Thread};
use crate::ensure;
use crate::memory::user::UserSlice;
use crate::sync::SpinLock;

type Key = [usize; 2];

/// Waiters by word, then in order of arrival.
#[repr(align(64))]
struct Bucket {
    waiters: BTreeMap<(Key, u64), Arc<Thread>>,
    arrivals: u64,
}

static BUCKETS: [SpinLock<Bucket>; 16] = [const {
    SpinLock::new(Bucket {
        waiters: BTreeMap::new(),
        arrivals: 0,
    })
}; _];

fn find(address: usize) -> Result<(Key, &'static SpinLock<Bucket>)> {
    let key = thread::current()
        .process
        .space
        .futex_key(address)
        .ok_or(Error::new(EFAULT))?;
    let hash = (key[0] ^ key[1]).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
    Ok((key, &BUCKETS[hash % BUCKETS.len()]))
}

/// Sleeps if the bytes at `address` are `expected`: a word of 4 or 8.
pub fn wait(address: usize, expected: &[u8], deadline: u64) -> Result<()> {
    ensure(address.is_multiple_of(expected.len()), EINVAL)?;
    let (word, thread) = (UserSlice::new(address, expected.len())?, thread::current());
    let (key, bucket) = find(address)?;
    let mut found = [0; 8];
    let place = loop {
        let mut bucket = bucket.lock();
        if word.read_resident(&mut found) {
            ensure(found.starts_with(expected), EAGAIN)?;
            bucket.arrivals += 1;
            let place = (key, bucket.arrivals);
            bucket.waiters.insert(place, thread.share());
            break place;
        }
        drop(bucket);
        word.read(&mut found)?;
    };
    loop {
        let slept = thread.sleep(deadline);
        let mut bucket = bucket.lock();
        if !bucket.waiters.contains_key(&place) {
            // The waker has counted this wait, so an interruption is left for the next.
            if slept.is_err_and(|error| error.errno == EINTR) {
                thread.interrupt();
            }
            return Ok(());
        }
        slept.inspect_err(|_| drop(bucket.waiters.remove(&place)))?;
    }
}

/// Wakes the first `count` waiters, and returns how many there were.
pub fn wake(address: usize, count: usize) -> Result<usize> {
    UserSlice::new(address, 1)?;
    let (key, bucket) = find(address)?;
    let mut bucket = bucket.lock();
    let waiters = bucket
        .waiters
        .extract_if((key, 0)..=(key, u64::MAX), |_, _| true);
    Ok(waiters.take(count).map(|(_, thread)| thread.wake()).count())
}
