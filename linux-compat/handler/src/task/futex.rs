//! Futexes, and the robust mutexes that a thread holds when it ends.

use linux_raw_sys::general::*;
use runtime::abi::number::SYS_FUTEX;
use runtime::flag as native;
use runtime::raw::syscall;
use runtime::time::Instant;

use super::{Thread, current};
use crate::calls::unsupported;
use crate::cpu::user::User;
use crate::errno::*;
use crate::signal;
use crate::time::{self, Timespec};

pub fn futex(
    word: User<u32>,
    operation: u32,
    value: u32,
    timeout: User<Timespec>,
    _other: usize,
    last: u32,
) -> Result<usize> {
    require(word.address().is_multiple_of(4), EINVAL)?;
    let clock = if operation & FUTEX_CLOCK_REALTIME == 0 {
        CLOCK_MONOTONIC
    } else {
        CLOCK_REALTIME
    };
    let time = || timeout.read_optional()?.map(Timespec::duration).transpose();
    match operation & !(FUTEX_PRIVATE_FLAG | FUTEX_CLOCK_REALTIME) {
        other if clock == CLOCK_REALTIME && other != FUTEX_WAIT_BITSET => Err(ENOSYS),
        FUTEX_WAIT => wait(word, value, time()?.map(|time| Instant::now() + time)),
        FUTEX_WAIT_BITSET | FUTEX_WAKE_BITSET if last == 0 => Err(EINVAL),
        FUTEX_WAIT_BITSET => wait(word, value, time()?.map(|time| time::instant(clock, time))),
        FUTEX_WAKE => wake(word, value),
        FUTEX_WAKE_BITSET if last == FUTEX_BITSET_MATCH_ANY => wake(word, value),
        FUTEX_CMP_REQUEUE if word.read()? != last => Err(EAGAIN),
        // A waiter must expect to be woken for nothing, so waking all stands in for choosing or moving some.
        FUTEX_WAKE_BITSET | FUTEX_REQUEUE | FUTEX_CMP_REQUEUE => wake(word, i32::MAX as u32),
        other => Err(unsupported("futex operation", other, ENOSYS)),
    }
}

#[expect(unsafe_code, reason = "a raw call on the program's word")]
fn wait(word: User<u32>, expected: u32, deadline: Option<Instant>) -> Result<usize> {
    let deadline = deadline.map(|deadline| Timespec::from(deadline - Instant::BOOT));
    let arguments = [
        word.address(),
        native::FUTEX_WAIT,
        expected as usize,
        deadline
            .as_ref()
            .map_or(0, |time| &raw const *time as usize),
    ];
    // SAFETY: the call only reads.
    let sleep = || Ok(unsafe { syscall(SYS_FUTEX, arguments) }?);
    if deadline.is_some() {
        signal::wait_once(sleep)
    } else {
        signal::wait(sleep)
    }
}

#[expect(unsafe_code, reason = "a raw call on the program's word")]
pub fn wake(word: User<u32>, count: u32) -> Result<usize> {
    // SAFETY: the call touches no memory.
    Ok(unsafe {
        syscall(
            SYS_FUTEX,
            [word.address(), native::FUTEX_WAKE, count as usize],
        )
    }?)
}

pub fn set_robust_list(head: User<usize>, len: usize) -> Result {
    require(len == size_of::<robust_list_head>(), EINVAL)
        .map(|()| current().own.robust_list.set(head))
}

/// Musl asks, to learn whether there are robust mutexes. Only a thread's own list can be had.
pub fn get_robust_list(thread: u32, head: User<User<usize>>, len: User<usize>) -> Result {
    require(thread == 0 || thread == current().id(), EPERM)?;
    len.write(&size_of::<robust_list_head>())?;
    head.write(&current().own.robust_list.get())
}

/// Tells the waiters for each mutex that `thread` holds that its owner has died.
pub fn release_robust_mutexes(thread: &Thread) {
    let head = thread.own.robust_list.replace(User::NULL).address();
    let Ok(Some([first, offset, in_progress])) = User::<[usize; 3]>::at(head).read_optional()
    else {
        return;
    };
    // The low bit of a link is a flag.
    let (mut next, mut entries) = (Ok(first), alloc::vec![in_progress]);
    while let Ok(entry) = next
        && entry != head
        && entries.len() <= ROBUST_LIST_LIMIT as usize
    {
        entries.push(entry);
        next = User::at(entry & !1).read();
    }
    for entry in entries.into_iter().filter(|&entry| entry != 0) {
        let word = User::<u32>::at((entry & !1).wrapping_add(offset));
        if word
            .read()
            .is_ok_and(|value| value & FUTEX_TID_MASK == thread.id())
        {
            let _ = word
                .store(FUTEX_OWNER_DIED | FUTEX_WAITERS)
                .and_then(|()| wake(word, 1));
        }
    }
}
