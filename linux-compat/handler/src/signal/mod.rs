//! Signals: which are pending, and when a thread takes one.
//!
//! A sender queues the signal and [alerts](Thread::alert) a thread. That thread takes it on its way back
//! to the program, never in the midst of the handler. A call that may sleep goes through [`wait`],
//! which ends it early.

pub mod actions;
pub mod frame;
pub mod send;

use alloc::vec::Vec;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};

use linux_raw_sys::general::*;
use runtime::process::ExitStatus;
use runtime::sync::Mutex;
use runtime::time::Instant;

use self::actions::Action;
use crate::cpu::Frame;
use crate::cpu::user::{User, data};
use crate::errno::*;
use crate::memory::{SPACE, stacks};
use crate::task::{self, Thread, current, family, machine, threads};

/// Signals are numbered from 1 to this.
const LAST_SIGNAL: u32 = 64;
const UNBLOCKABLE: u64 = bit(SIGKILL) | bit(SIGSTOP);
/// The length of the `syscall` instruction.
const CALL_LENGTH: usize = 2;

pub static SIGNALS: Mutex<Signals> = Mutex::new(Signals {
    actions: [Action::DEFAULT; _],
    pending: Vec::new(),
});
/// The signals in [`Signals::pending`], for a look without the lock.
static PENDING: AtomicU64 = AtomicU64::new(0);

const fn bit(signal: u32) -> u64 {
    1 << (signal - 1)
}

/// `siginfo_t`.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Information {
    number: u32,
    errno: u32,
    code: i32,
    padding: u32,
    details: [u32; 28],
}
data!(Information);

impl Information {
    /// The details are a process, its user and a status; or the two halves of an address.
    pub fn sent(number: u32, code: i32, details: [u32; 3]) -> Self {
        Self {
            number,
            errno: 0,
            code,
            padding: 0,
            details: core::array::from_fn(|at| *details.get(at).unwrap_or(&0)),
        }
    }
}

struct Pending {
    /// The thread that it is for, unless any may take it.
    thread: Option<u32>,
    information: Information,
}

impl Pending {
    fn is_for(&self, thread: &Thread, wanted: u64) -> bool {
        self.thread.is_none_or(|id| id == thread.id()) && wanted & bit(self.information.number) != 0
    }
}

pub struct Signals {
    actions: [Action; LAST_SIGNAL as usize],
    pending: Vec<Pending>,
}

impl Signals {
    fn action(&mut self, signal: u32) -> &mut Action {
        &mut self.actions[signal as usize - 1]
    }

    fn change_pending<T>(&mut self, change: impl FnOnce(&mut Vec<Pending>) -> T) -> T {
        let result = change(&mut self.pending);
        PENDING.store(
            self.pending
                .iter()
                .fold(0, |all, one| all | bit(one.information.number)),
            SeqCst,
        );
        result
    }

    /// Takes the lowest of the `wanted` signals that is there for this thread.
    fn take(&mut self, wanted: u64) -> Option<Information> {
        let candidates = self
            .pending
            .iter()
            .enumerate()
            .filter(|(_, pending)| pending.is_for(current(), wanted));
        let (index, _) = candidates.min_by_key(|(_, pending)| pending.information.number)?;
        Some(self.change_pending(|pending| pending.remove(index).information))
    }

    /// Whether this thread has a signal to take that would have some effect.
    fn has_news(&self) -> bool {
        let (thread, is_heeded) = (current(), |signal: u32| {
            !self.actions[signal as usize - 1].ignores(signal)
        });
        let unblocked = !thread.mask.load(Relaxed);
        self.pending.iter().any(|pending| {
            pending.is_for(thread, unblocked) && is_heeded(pending.information.number)
        })
    }
}

/// Runs `call`, which sleeps in the kernel, until it ends by itself or there is a signal to take. Then the
/// program's call starts again if the signal's handler asks for that.
///
/// The kernel ends one sleep for each alert, so `call` must not sleep again after an `EINTR`.
#[inline]
pub fn wait<T>(mut call: impl FnMut() -> Result<T>) -> Result<T> {
    loop {
        while current().attention.load(SeqCst) != 0 {
            require(!is_interrupted(), RESTART)?;
        }
        match call() {
            Err(EINTR) => {}
            result => return result,
        }
    }
}

#[cold]
fn is_interrupted() -> bool {
    let thread = current();
    thread.attention.store(0, SeqCst);
    machine::follow_affinity();
    let is_interrupted = thread.is_doomed() || SIGNALS.lock().has_news();
    thread.attention.fetch_or(is_interrupted.into(), SeqCst);
    is_interrupted
}

/// As [`wait`], for the calls that always fail with `EINTR`.
pub fn wait_once<T>(call: impl FnMut() -> Result<T>) -> Result<T> {
    wait(call).map_err(|error| if error == RESTART { EINTR } else { error })
}

/// Sleeps until the deadline, or until an alert, which gives `EINTR`.
fn doze(deadline: Option<Instant>) -> Result {
    require(
        !runtime::futex::wait(&current().attention, 0, deadline),
        EINTR,
    )
}

/// Sleeps until the deadline, or fails with `EINTR` for a signal.
pub fn sleep(deadline: Option<Instant>) -> Result {
    wait_once(|| doze(deadline))
}

/// Runs a waiting call under the signal mask at `mask`, if that is not null.
pub fn with_mask<T>(mask: User<u64>, call: impl FnOnce() -> Result<T>) -> Result<T> {
    let Some(mask) = mask.read_optional()? else {
        return call();
    };
    let old = set_mask(mask);
    let result = call();
    if matches!(result, Err(EINTR)) {
        // The signal is taken under the call's mask.
        current().own.saved_mask.set(Some(old));
        current().attention.store(1, SeqCst);
    } else {
        set_mask(old);
    }
    result
}

/// Returns the old mask.
fn set_mask(mask: u64) -> u64 {
    let old = current().mask.swap(mask & !UNBLOCKABLE, SeqCst);
    let pending = PENDING.load(SeqCst);
    if pending & !mask != 0 {
        current().attention.store(1, SeqCst);
    }
    if pending & mask & !old != 0 {
        send::alert_takers();
    }
    old
}

/// A signal that has been sent, and would end the process if this thread ran on.
pub fn fatal() -> Option<u32> {
    send::catch_up();
    let (signals, unblocked) = (SIGNALS.lock(), !current().mask.load(Relaxed));
    let mine = (signals.pending.iter()).filter(|pending| pending.is_for(current(), unblocked));
    mine.map(|pending| pending.information.number)
        .find(|&signal| {
            let action = signals.actions[signal as usize - 1];
            !action.is_caught() && !action.ignores(signal)
        })
}

/// Adds the `SIGPIPE` that goes with an `EPIPE`.
pub fn raise_if_broken<T>(result: Result<T>) -> Result<T> {
    if matches!(result, Err(EPIPE)) {
        send::to_thread(current().id(), SIGPIPE, SI_USER as i32)?;
    }
    result
}

/// Ends a call that failed with [`RESTART`]. Its number is still in the frame.
#[cold]
pub fn interrupt_call(frame: &mut Frame) {
    frame.rip -= CALL_LENGTH;
    deliver(frame, true);
}

pub extern "C" fn on_attention(frame: &mut Frame) {
    deliver(frame, false);
}

/// If `is_restarting`, the frame is about to repeat a call, which the first handler may not want.
fn deliver(frame: &mut Frame, mut is_restarting: bool) {
    let thread = current();
    thread.attention.store(0, SeqCst);
    if thread.is_doomed() {
        threads::leave();
    }
    machine::follow_affinity();
    loop {
        let mut signals = SIGNALS.lock();
        let Some(information) = signals.take(!thread.mask.load(Relaxed)) else {
            break;
        };
        let action = signals.action(information.number).take();
        drop(signals);
        if action.ignores(information.number) {
            continue;
        }
        if core::mem::take(&mut is_restarting) && !action.has(SA_RESTART) {
            frame.rip += CALL_LENGTH;
            frame.fail(EINTR);
        }
        act(frame, &action, &information);
    }
    if let Some(mask) = thread.own.saved_mask.take() {
        set_mask(mask);
    }
}

/// Enters the program's handler, or else ends the process.
fn act(frame: &mut Frame, action: &Action, information: &Information) {
    if !action.is_caught() {
        family::die(information.number);
    }
    let thread = current();
    let mask = thread.mask.load(Relaxed);
    if frame::push(
        frame,
        action,
        information,
        thread.own.saved_mask.take().unwrap_or(mask),
    )
    .is_err()
    {
        family::die(SIGSEGV);
    }
    set_mask(
        mask | action.mask
            | if action.has(SA_NODEFER) {
                0
            } else {
                bit(information.number)
            },
    );
}

/// A fault cannot be blocked or ignored: without a handler to take it, the process ends.
pub fn on_fault(frame: &mut Frame, fault: ExitStatus) {
    let (signal, code, address) = match fault {
        ExitStatus::BadAccess { address } if stacks::grow_to(address) => return,
        ExitStatus::BadAccess { address } if SPACE.lock().regions.find(address).is_some() => {
            (SIGSEGV, SEGV_ACCERR, address)
        }
        ExitStatus::BadAccess { address } => (SIGSEGV, SEGV_MAPERR, address),
        ExitStatus::Refused { error, .. } if Errno::from(error) == ENOMEM => family::die(SIGKILL),
        ExitStatus::Refused { address, .. } => (SIGBUS, BUS_ADRERR, address),
        ExitStatus::Exception { vector: 0, address } => (SIGFPE, FPE_INTDIV, address),
        ExitStatus::Exception {
            vector: 16 | 19,
            address,
        } => (SIGFPE, FPE_FLTUNK, address),
        ExitStatus::Exception { vector: 6, address } => (SIGILL, ILL_ILLOPN, address),
        ExitStatus::Exception { vector: 1 | 3, .. } => (SIGTRAP, SI_KERNEL, 0),
        _ => (SIGSEGV, SI_KERNEL, 0),
    };
    let action = SIGNALS.lock().action(signal).take();
    if !action.is_caught() || current().mask.load(Relaxed) & bit(signal) != 0 {
        let (name, pid) = (current().name(), task::pid());
        runtime::log!(
            "{} ({pid}) {fault}, from the instruction at {:#x}",
            name.escape_ascii(),
            frame.rip
        );
        family::die(signal);
    }
    act(
        frame,
        &action,
        &Information::sent(
            signal,
            code as i32,
            [address as u32, (address >> 32) as u32, 0],
        ),
    );
}
