//! What the server's [board](nova_linux_client::board) saves asking for: the parent's id, and
//! whether a signal has come.

use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize};

use nova_linux_client::board::{ORPHANINGS, WORDS, signals_of};
use runtime::Fd;
use runtime::capability::Capability;
use runtime::memory::MapFlags;
use spin::Once;

use super::{pid, server};
use crate::errno::*;

static BOARD: Once<&[AtomicU32; WORDS]> = Once::new();
/// The parent in the low half, and in the high half the word of orphanings as it was then.
static PARENT: AtomicU64 = AtomicU64::new(0);
/// Which word is this process's, and what it held before the last signals were collected.
static OWN: AtomicUsize = AtomicUsize::new(0);
static COLLECTED: AtomicU32 = AtomicU32::new(0);

#[expect(unsafe_code, reason = "the board is a raw mapping")]
pub fn watch(memory: Fd) -> Result {
    let page = Capability::from(memory)
        .map(MapFlags::PROT_READ)?
        .into_raw();
    // SAFETY: the page is never unmapped, and a relaxed load of a word is sound in read-only memory.
    BOARD.call_once(|| unsafe { &*page.cast() });
    Ok(())
}

#[inline(always)]
fn word(index: usize) -> u32 {
    BOARD
        .get()
        .map_or(0, |board| board[index % WORDS].load(Relaxed))
}

/// A new process does this first. It waits until the server knows the process, so that no later call
/// has to, and none but those that expect it can be interrupted.
pub fn begin_process() -> Result {
    ask_for_parent()?;
    OWN.store(signals_of(pid()), Relaxed);
    // A signal may be there already.
    COLLECTED.store(!word(signals_of(pid())), Relaxed);
    Ok(())
}

fn ask_for_parent() -> Result<u32> {
    let (word, parent) = (word(ORPHANINGS), server().parent()?);
    PARENT.store(u64::from(word) << 32 | u64::from(parent), Relaxed);
    Ok(parent)
}

pub fn getppid() -> Result<u32> {
    let known = PARENT.load(Relaxed);
    match (known >> 32) as u32 == word(ORPHANINGS) {
        true => Ok(known as u32),
        false => ask_for_parent(),
    }
}

#[inline(always)]
pub fn may_have_signals() -> bool {
    word(OWN.load(Relaxed)) != COLLECTED.load(Acquire)
}

/// Runs `collect`, which takes every signal that the server has. Only one thread at a time may.
pub fn note_collection(collect: impl FnOnce()) {
    let before = word(OWN.load(Relaxed));
    collect();
    COLLECTED.store(before, Release);
}
