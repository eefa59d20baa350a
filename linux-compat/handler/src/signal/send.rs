//! Sending signals, and taking in those from other processes.

use core::sync::atomic::Ordering::SeqCst;

use linux_raw_sys::general::{SI_TKILL, SI_USER, SIGCHLD, SIGRTMIN, SIGSTOP};
use runtime::sync::Mutex;

use super::{Information, LAST_SIGNAL, PENDING, Pending, SIGNALS, Signals, bit};
use crate::calls::unsupported;
use crate::errno::*;
use crate::task::{THREADS, Thread, board, ids, pid, server};

/// The most real-time signals that may wait. Of any other signal, only one does.
const MAX_QUEUED: usize = 4096;

/// Held while signals are on their way from the server to the queue.
pub static COLLECTING: Mutex<()> = Mutex::new(());

/// Starts with nothing pending, and with a thread of the handler's own that listens to the server.
pub fn begin_process() -> Result {
    let mut signals = SIGNALS.lock();
    signals.change_pending(|pending| pending.clear());
    if signals.action(SIGCHLD).forgets_children() {
        server().ignore_children(true)?;
    }
    runtime::thread::spawn(|| {
        while server().await_signal().is_ok() {
            collect();
        }
    })?;
    Ok(())
}

/// Takes in what has been sent by now. The listening thread would too, but perhaps only after the
/// program has seen something that its sender did later.
#[inline(always)]
pub fn catch_up() {
    if board::may_have_signals() {
        collect();
    }
}

#[cold]
fn collect() {
    let _turn = COLLECTING.lock();
    board::note_collection(|| {
        while let Ok(Some(signal)) = server().next_signal() {
            let details = [signal.pid, signal.uid, signal.status];
            // Nobody is left to tell that the queue is full.
            let _ = queue(None, Information::sent(signal.number, signal.code, details));
        }
    });
}

pub fn kill(selector: i32, signal: u32) -> Result {
    require(signal <= LAST_SIGNAL, EINVAL)?;
    if signal == SIGSTOP {
        return Err(unsupported("signal", signal, EINVAL));
    }
    if selector as u32 == pid() {
        // It must have been taken when the call returns.
        return queue(None, from_here(signal, SI_USER as i32));
    }
    Ok(server().kill(selector, signal)?)
}

pub fn tgkill(process: u32, thread: u32, signal: u32) -> Result {
    require(
        signal <= LAST_SIGNAL && signal != SIGSTOP && process as i32 > 0 && thread as i32 > 0,
        EINVAL,
    )?;
    require(process == pid(), ESRCH)?;
    to_thread(thread, signal, SI_TKILL)
}

pub fn to_thread(thread: u32, signal: u32, code: i32) -> Result {
    queue(Some(thread), from_here(signal, code))
}

fn from_here(signal: u32, code: i32) -> Information {
    Information::sent(signal, code, [pid(), ids::real().0, 0])
}

fn queue(target: Option<u32>, information: Information) -> Result {
    let (signal, mut signals, threads) = (information.number, SIGNALS.lock(), THREADS.lock());
    let has = |id| threads.iter().any(|block| block.thread.id() == id);
    require(target.is_none_or(has), ESRCH)?;
    if !(1..=LAST_SIGNAL).contains(&signal) {
        return Ok(());
    }
    // A blocked signal is kept even if it is ignored, since it may be waited for.
    let is_blocked = threads
        .iter()
        .any(|block| block.thread.mask.load(SeqCst) & bit(signal) != 0);
    let is_there =
        |pending: &Pending| pending.thread == target && pending.information.number == signal;
    if signals.action(signal).ignores(signal) && !is_blocked
        || signal < SIGRTMIN && signals.pending.iter().any(is_there)
    {
        return Ok(());
    }
    signals.change_pending(|pending| {
        pending.retain(|pending| pending.thread.is_none_or(has));
        require(signal < SIGRTMIN || pending.len() < MAX_QUEUED, EAGAIN)?;
        pending.push(Pending {
            thread: target,
            information,
        });
        Ok::<_, Errno>(())
    })?;
    drop(threads);
    signals.alert_takers();
    Ok(())
}

impl Signals {
    /// For each pending signal, alerts the oldest thread that would take it.
    fn alert_takers(&self) {
        let threads = THREADS.lock();
        let takes = |thread: &Thread| !thread.mask.load(SeqCst) | thread.awaited.load(SeqCst);
        for pending in &self.pending {
            let mut threads = threads.iter().map(|block| &block.thread);
            threads
                .find(|thread| pending.is_for(thread, takes(thread)))
                .inspect(|thread| thread.alert());
        }
    }
}

/// Passes on the signals for which this thread was alerted, now that it will not take them.
pub fn alert_takers() {
    if PENDING.load(SeqCst) != 0 {
        SIGNALS.lock().alert_takers();
    }
}
