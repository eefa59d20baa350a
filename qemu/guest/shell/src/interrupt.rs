//! Ctrl-C. Call [`watch`] once; then long work calls [`check`], and a prompt calls [`clear`].

use alloc::sync::Arc;
use core::time::Duration;

use runtime::process::{Child, ExitStatus};
use runtime::sync::{Condvar, Mutex};
use runtime::time::Instant;
use runtime::{Result, thread};

use crate::call::{Failure, Outcome};
use crate::streams;

/// As for a program that SIGINT has ended.
pub const STATUS: u8 = 130;

struct State {
    interrupted: bool,
    /// The program that an interrupt kills.
    foreground: Option<Arc<Child>>,
}

static STATE: Mutex<State> = Mutex::new(State {
    interrupted: false,
    foreground: None,
});
static CHANGED: Condvar = Condvar::new();

pub fn watch() -> Result<()> {
    let console = streams::console();
    let watch = move || {
        while console.wait_for_interrupt().is_ok() {
            let mut state = STATE.lock();
            state.interrupted = true;
            _ = state.foreground.as_deref().map(Child::kill);
            CHANGED.notify_all();
        }
    };
    thread::spawn(watch).map(drop)
}

pub fn check() -> Outcome {
    if STATE.lock().interrupted {
        Err(Failure::Interrupted)
    } else {
        Ok(())
    }
}

/// Forgets the interrupt, and returns whether there was one.
pub fn clear() -> bool {
    let interrupted = core::mem::take(&mut STATE.lock().interrupted);
    if interrupted {
        _ = streams::console().resume();
    }
    interrupted
}

pub fn sleep(duration: Duration) -> Outcome {
    let deadline = Instant::now() + duration;
    let mut state = STATE.lock();
    while !state.interrupted && CHANGED.wait_until(&mut state, Some(deadline)) {}
    drop(state);
    check()
}

/// Waits for `child`, which an interrupt kills.
pub fn wait_for(child: Child) -> Outcome<ExitStatus> {
    let child = Arc::new(child);
    STATE.lock().foreground = Some(child.clone());
    if check().is_err() {
        _ = child.kill();
    }
    let status = child.wait();
    STATE.lock().foreground = None;
    check()?;
    Ok(status?)
}
