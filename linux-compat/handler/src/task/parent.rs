//! The id of this process's parent, which the server is asked for only when it may have changed.

use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use runtime::Fd;
use runtime::capability::Capability;
use runtime::memory::MapFlags;
use spin::Once;

use super::server;
use crate::errno::*;

/// The server's word, which is the id of the last process that left orphans.
static ORPHANINGS: Once<&AtomicU64> = Once::new();
/// The parent in the low half, and in the high half that word as it was then.
static KNOWN: AtomicU64 = AtomicU64::new(0);

pub fn watch_orphanings(memory: Fd) -> Result {
    let page = Capability::from(memory)
        .map(MapFlags::PROT_READ)?
        .into_raw();
    // SAFETY: the page is never unmapped, and a relaxed load of a word is sound in read-only memory.
    ORPHANINGS.call_once(|| unsafe { &*page.cast() });
    Ok(())
}

fn orphanings() -> u32 {
    ORPHANINGS.wait().load(Relaxed) as u32
}

/// A new process does this first. The answer waits until the server knows it, so that no later call
/// has to, and none but those that expect it can be interrupted.
pub fn ask() -> Result<u32> {
    let (word, parent) = (orphanings(), server().parent()?);
    KNOWN.store(u64::from(word) << 32 | u64::from(parent), Relaxed);
    Ok(parent)
}

pub fn getppid() -> Result<u32> {
    let known = KNOWN.load(Relaxed);
    match (known >> 32) as u32 == orphanings() {
        true => Ok(known as u32),
        false => ask(),
    }
}
