//! Making stores to mapped files durable: `msync`, `sync`, and the choice of who does the work.

use alloc::vec::Vec;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

use linux_raw_sys::general::{MS_ASYNC, MS_INVALIDATE, MS_SYNC};

use super::{SPACE, pages, space};
use crate::cpu::user;
use crate::errno::*;
use crate::files::{Mount, table};

static IN_USER_SPACE: AtomicBool = AtomicBool::new(false);

/// Who writes back the cache lines that `msync` names.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Msync {
    /// It also brings checksums and parity up to date, so the next store to each page faults.
    Service,
    /// The calling thread, with no call. The pages stay writable, and so unprotected.
    Clwb,
}

impl Msync {
    pub const CHOICES: &str = "NOVA_MSYNC must be service or clwb";

    /// What a program's environment asks for, unless that is none of the [choices](Self::CHOICES).
    pub fn asked_by(environment: &[Vec<u8>]) -> Option<Self> {
        let value = (environment.iter()).find_map(|entry| entry.strip_prefix(b"NOVA_MSYNC="));
        match value.unwrap_or_default() {
            b"" | b"service" => Some(Self::Service),
            b"clwb" => Some(Self::Clwb),
            _ => None,
        }
    }

    pub fn choose(self) {
        IN_USER_SPACE.store(self == Self::Clwb, Relaxed);
    }
}

pub fn msync(address: usize, len: usize, flags: u32) -> Result {
    require(
        matches!(flags & !MS_INVALIDATE, 0 | MS_ASYNC | MS_SYNC),
        EINVAL,
    )?;
    let range = pages(address, len, ENOMEM)?;
    require(SPACE.lock().regions.covers(&range), ENOMEM)?;
    // Readers of the file already see every store, so only durability is left to ask for.
    if flags & MS_SYNC == 0 || range.is_empty() {
        return Ok(());
    }
    // A page that cannot be read, such as one past the end of its file, is left to the service.
    if IN_USER_SPACE.load(Relaxed) && user::write_back(&range).is_ok() {
        return Ok(());
    }
    space::sync(&range)
}

/// Every write is durable already, which leaves the stores to mappings. `/tmp` outlasts nothing.
pub fn sync() -> Result {
    Ok(table::root(Mount::Nova)?.file(EIO)?.sync_file_system()?)
}

pub fn syncfs(fd: i32) -> Result {
    match table::get(fd)?.mount() {
        Some(Mount::Nova) => sync(),
        _ => Ok(()),
    }
}
