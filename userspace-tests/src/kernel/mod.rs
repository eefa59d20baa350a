//! Tests of the kernel, and what they share.

pub mod capabilities;
pub mod grants;
pub mod impostor;
pub mod isolation;
pub mod malformed;
pub mod memory;
mod model;
pub mod pressure;
pub mod processes;
pub mod reflection;
pub mod requests;
pub mod threads;
mod toy;

use core::fmt::Debug;
use core::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize};

use runtime::abi::PAGE_SIZE;
use runtime::abi::number::SYS_FORK;
use runtime::capability::Capability;
use runtime::memory::{Mapping, READ_WRITE};
use runtime::process::{self, Child, Credentials, ExitStatus};
use runtime::raw::syscall;
use runtime::time::{Duration, Instant};
use runtime::{Fd, Result, thread};

/// Runs `body` in a copy of this process. No other thread may hold a lock that it needs.
fn try_fork<F: FnOnce()>(body: F) -> Result<Child> {
    extern "C" fn run<F: FnOnce()>(body: &mut Option<F>) -> ! {
        body.take().unwrap()();
        process::exit(0)
    }
    static LOCAL: AtomicUsize = AtomicUsize::new(0);
    let mut body = Some(body);
    let body = &raw mut body as usize;
    let stack = (body & !15) - PAGE_SIZE - 8;
    let arguments = [
        run::<F> as *const () as usize,
        stack,
        body,
        LOCAL.as_ptr() as usize,
    ];
    // SAFETY: the child runs on its own copy of this stack, well below this frame.
    unsafe { syscall(SYS_FORK, arguments) }.map(|fd| Fd::from_raw(fd).into())
}

fn fork(body: impl FnOnce()) -> Child {
    try_fork(body).unwrap()
}

/// How a child that runs `body` ends.
fn fate_of(body: impl FnOnce()) -> ExitStatus {
    fork(body).wait().unwrap()
}

#[track_caller]
fn join(child: Child) {
    assert_eq!(child.wait(), Ok(ExitStatus::Exited(0)));
}

#[track_caller]
fn kill(child: Child) {
    child.kill().unwrap();
    assert_eq!(child.wait(), Ok(ExitStatus::Killed));
}

fn user() -> Credentials {
    Credentials::new(1000, 100, &[7, 8]).unwrap()
}

fn become_user() {
    process::set_credentials(&user()).unwrap();
}

#[track_caller]
fn errno<T: Debug>(result: Result<T>) -> i32 {
    result.unwrap_err().errno
}

/// A page that forked children share.
fn shared_page() -> Mapping {
    Capability::create_memory(PAGE_SIZE as u64)
        .unwrap()
        .map(READ_WRITE)
        .unwrap()
}

fn word(mapping: &Mapping, at: usize) -> &AtomicU64 {
    assert!(at.is_multiple_of(8) && at < mapping.len());
    // SAFETY: the word is aligned, and mapped for as long as it is borrowed.
    unsafe { AtomicU64::from_ptr(mapping.as_ptr().add(at).cast()) }
}

fn half_word(mapping: &Mapping, at: usize) -> &AtomicU32 {
    // SAFETY: it is the first half of a word, and no test uses one place at both widths at once.
    unsafe { AtomicU32::from_ptr(word(mapping, at).as_ptr().cast()) }
}

/// Waits for `condition`, for far longer than a loaded machine needs.
#[track_caller]
fn eventually(mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(120);
    while !condition() {
        assert!(Instant::now() < deadline, "it never happened");
        thread::sleep(Duration::from_millis(1));
    }
}

fn spin() {
    loop {
        core::hint::black_box(());
    }
}
