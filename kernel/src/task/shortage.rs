//! Before a process ends for lack of RAM, services get a moment to give up their caches.

#![forbid(unsafe_code)]

use abi::Result;
use abi::error::EPERM;
use abi::time::FOREVER;

use super::thread;
use super::wait::WaitQueue;
use crate::device::clock::{self, SECOND};
use crate::sync::SpinLock;

/// The longest that they may take.
const PATIENCE: u64 = 2 * SECOND;
/// For this long afterwards, they are taken to have nothing left.
const RESPITE: u64 = SECOND / 10;

struct Alarm {
    round: u64,
    /// The threads that wait for the next round, and how many the last one woke.
    listeners: usize,
    woken: usize,
    /// When the last round began, until it has ended; and when that was.
    began: Option<u64>,
    ended: u64,
}

static ALARM: SpinLock<Alarm> = SpinLock::new(Alarm {
    round: 0,
    listeners: 0,
    woken: 0,
    began: None,
    ended: 0,
});
static LISTENERS: WaitQueue = WaitQueue::new();

/// Waits until RAM has run out. The next call says that the caller has freed what it can.
pub fn wait() -> Result<()> {
    if !thread::current().process.is_service() {
        return Err(abi::Error::new(EPERM));
    }
    let mut alarm = ALARM.lock();
    alarm.listeners += 1;
    if alarm.listeners >= alarm.woken && alarm.began.take().is_some() {
        alarm.ended = clock::now();
    }
    let round = alarm.round;
    drop(alarm);
    let result = LISTENERS.wait(FOREVER, || (ALARM.lock().round != round).then_some(()));
    let mut alarm = ALARM.lock();
    alarm.listeners -= usize::from(alarm.round == round);
    result
}

/// Wakes the listeners if that is due, and returns whether they may yet free something.
pub fn services_are_shedding() -> bool {
    let (mut alarm, now) = (ALARM.lock(), clock::now());
    if let Some(began) = alarm.began {
        if now < began + PATIENCE {
            return true;
        }
        (alarm.began, alarm.ended) = (None, now);
    }
    if alarm.listeners == 0 || now < alarm.ended + RESPITE {
        return false;
    }
    (alarm.round, alarm.began) = (alarm.round + 1, Some(now));
    alarm.woken = core::mem::take(&mut alarm.listeners);
    drop(alarm);
    LISTENERS.wake_all();
    true
}
