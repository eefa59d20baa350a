//! What the program does with each signal, and its calls to block them and to wait for them.

use core::sync::atomic::Ordering::{Relaxed, SeqCst};

use linux_raw_sys::general::*;
use runtime::time::Instant;

use super::{
    Information, LAST_SIGNAL, SIGNALS, UNBLOCKABLE, bit, doze, send, set_mask, sleep, wait_once,
    with_mask,
};
use crate::cpu::user::{User, data};
use crate::errno::*;
use crate::task::{current, server};
use crate::time::Timespec;

const DEFAULT: usize = 0;
const IGNORE: usize = 1;
/// The signals that do nothing by default. No process ever stops, so those that would stop one are here.
const HARMLESS: u64 = bit(SIGCHLD)
    | bit(SIGURG)
    | bit(SIGWINCH)
    | bit(SIGCONT)
    | bit(SIGSTOP)
    | bit(SIGTSTP)
    | bit(SIGTTIN)
    | bit(SIGTTOU);

/// The kernel's `struct sigaction`.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Action {
    pub handler: usize,
    flags: u64,
    pub restorer: usize,
    pub mask: u64,
}
data!(Action);

impl Action {
    pub const DEFAULT: Self = Self {
        handler: DEFAULT,
        flags: 0,
        restorer: 0,
        mask: 0,
    };

    pub fn has(&self, flag: u32) -> bool {
        self.flags & u64::from(flag) != 0
    }

    pub fn is_caught(&self) -> bool {
        self.handler > IGNORE
    }

    pub fn ignores(&self, signal: u32) -> bool {
        self.handler == IGNORE || self.handler == DEFAULT && HARMLESS & bit(signal) != 0
    }

    /// The action for a signal that is being taken, which may use it up.
    pub fn take(&mut self) -> Self {
        let action = *self;
        if self.is_caught() && self.has(SA_RESETHAND) {
            self.handler = DEFAULT;
        }
        action
    }

    /// For `SIGCHLD`: whether children leave nothing to wait for.
    pub fn forgets_children(&self) -> bool {
        self.handler == IGNORE || self.has(SA_NOCLDWAIT)
    }
}

fn check_set_size(size: usize) -> Result {
    require(size == size_of::<u64>(), EINVAL)
}

pub fn sigaction(signal: u32, new: User<Action>, old: User<Action>, size: usize) -> Result {
    check_set_size(size)?;
    require((1..=LAST_SIGNAL).contains(&signal), EINVAL)?;
    let new = new.read_optional()?;
    let mut signals = SIGNALS.lock();
    let before = *signals.action(signal);
    if let Some(new) = new {
        require(UNBLOCKABLE & bit(signal) == 0, EINVAL)?;
        if signal == SIGCHLD && new.forgets_children() != before.forgets_children() {
            server().ignore_children(new.forgets_children())?;
        }
        *signals.action(signal) = new;
        if new.ignores(signal) {
            signals.change_pending(|pending| {
                pending.retain(|pending| pending.information.number != signal)
            });
        }
    }
    drop(signals);
    old.write_optional(&before)
}

/// As an exec does: what was ignored stays so.
pub fn reset_handlers() {
    let mut signals = SIGNALS.lock();
    let forgot_children = signals.action(SIGCHLD).forgets_children();
    for action in &mut signals.actions {
        *action = Action {
            handler: if action.is_caught() {
                DEFAULT
            } else {
                action.handler
            },
            ..Action::DEFAULT
        };
    }
    if forgot_children {
        let _ = server().ignore_children(signals.action(SIGCHLD).forgets_children());
    }
}

pub fn sigprocmask(how: u32, new: User<u64>, old: User<u64>, size: usize) -> Result {
    check_set_size(size)?;
    let before = current().mask.load(Relaxed);
    match (how, new.read_optional()?) {
        (_, None) => before,
        (SIG_BLOCK, Some(set)) => set_mask(before | set),
        (SIG_UNBLOCK, Some(set)) => set_mask(before & !set),
        (SIG_SETMASK, Some(set)) => set_mask(set),
        _ => return Err(EINVAL),
    };
    old.write_optional(&before)
}

pub fn sigpending(out: User<u64>, size: usize) -> Result {
    check_set_size(size)?;
    send::catch_up();
    let (signals, blocked) = (SIGNALS.lock(), current().mask.load(Relaxed));
    let waiting = signals
        .pending
        .iter()
        .filter(|pending| pending.is_for(current(), blocked));
    out.write(&waiting.fold(0, |all, pending| all | bit(pending.information.number)))
}

pub fn sigsuspend(mask: User<u64>, size: usize) -> Result {
    check_set_size(size)?;
    require(!mask.is_null(), EFAULT)?;
    with_mask(mask, || sleep(None))
}

pub fn sigtimedwait(
    set: User<u64>,
    out: User<Information>,
    timeout: User<Timespec>,
    size: usize,
) -> Result<u32> {
    check_set_size(size)?;
    let deadline = timeout
        .read_optional()?
        .map(Timespec::duration)
        .transpose()?
        .map(|time| Instant::now() + time);
    let (wanted, take) = (set.read()? & !UNBLOCKABLE, |wanted| {
        SIGNALS.lock().take(wanted)
    });
    send::catch_up();
    current().awaited.store(wanted, SeqCst);
    let taken = wait_once(|| take(wanted).map_or_else(|| doze(deadline).and(Err(EAGAIN)), Ok));
    current().awaited.store(0, SeqCst);
    let information = taken.or_else(|error| take(wanted).ok_or(error))?;
    out.write_optional(&information)
        .map(|()| information.number)
}
