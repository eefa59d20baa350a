//! `epoll`, and the counters and timers that programs put in its sets.

use alloc::vec;

use linux_raw_sys::general::*;
use nova_linux_client::EpollEvent;
use runtime::time::Duration;

use super::{insert, poll};
use crate::cpu::user::{Data, User, data};
use crate::errno::*;
use crate::files::table;
use crate::signal;
use crate::task::server;
use crate::time::{self, Timespec};

/// The most events that one wait gives. The rest come with the next.
const MAX_EVENTS: i32 = 256;

data!(EpollEvent);

pub fn create1(flags: u32) -> Result<i32> {
    require(flags & !O_CLOEXEC == 0, EINVAL)?;
    insert(server().epoll()?, O_RDWR, flags)
}

pub fn create(size: i32) -> Result<i32> {
    require(size > 0, EINVAL).and_then(|()| create1(0))
}

pub fn control(set: i32, operation: u32, fd: i32, event: User<EpollEvent>) -> Result {
    let event = match operation {
        EPOLL_CTL_DEL => EpollEvent::zeroed(),
        _ => event.read()?,
    };
    let (set, member) = (table::get(set)?, table::get(fd)?);
    let member = member.stream(EPERM)?;
    Ok((set.stream(EINVAL)?).epoll_control(operation, member, fd as u32, event)?)
}

pub fn wait(
    set: i32,
    out: User<EpollEvent>,
    room: i32,
    milliseconds: i32,
    mask: User<u64>,
) -> Result<usize> {
    require(room > 0, EINVAL)?;
    let (set, deadline) = (table::get(set)?, poll::after(milliseconds));
    let set = set.stream(EINVAL)?;
    let mut events = vec![EpollEvent::zeroed(); room.min(MAX_EVENTS) as usize];
    let wait = || signal::wait_once(|| Ok(set.epoll_wait(&mut events, deadline)?));
    let count = signal::with_mask(mask, wait)?;
    out.write_all(&events[..count]).map(|()| count)
}

pub fn eventfd(initial: u32, flags: u32) -> Result<i32> {
    require(
        flags & !(O_CLOEXEC | O_NONBLOCK | EFD_SEMAPHORE) == 0,
        EINVAL,
    )?;
    insert(
        server().event(initial, flags & EFD_SEMAPHORE != 0)?,
        O_RDWR,
        flags,
    )
}

pub fn timerfd_create(clock: u32, flags: u32) -> Result<i32> {
    require(flags & !(O_CLOEXEC | O_NONBLOCK) == 0, EINVAL)?;
    let reading_at_boot = match clock {
        CLOCK_REALTIME => time::boot_time(),
        CLOCK_MONOTONIC | CLOCK_BOOTTIME => Duration::ZERO,
        _ => return Err(EINVAL),
    };
    insert(server().alarm(reading_at_boot)?, O_RDWR, flags)
}

pub fn timerfd_gettime(fd: i32, out: User<[Timespec; 2]>) -> Result {
    let (left, interval) = table::get(fd)?.stream(EINVAL)?.alarm()?;
    out.write(&[interval.into(), left.into()])
}

/// Nobody sets the clock, so `TFD_TIMER_CANCEL_ON_SET` has nothing to do.
pub fn timerfd_settime(
    fd: i32,
    flags: u32,
    new: User<[Timespec; 2]>,
    old: User<[Timespec; 2]>,
) -> Result {
    require(
        flags & !(TFD_TIMER_ABSTIME | TFD_TIMER_CANCEL_ON_SET) == 0,
        EINVAL,
    )?;
    let [interval, value] = new.read()?.map(Timespec::duration);
    if !old.is_null() {
        timerfd_gettime(fd, old)?;
    }
    let is_absolute = flags & TFD_TIMER_ABSTIME != 0;
    Ok((table::get(fd)?.stream(EINVAL)?).set_alarm(value?, interval?, is_absolute)?)
}
