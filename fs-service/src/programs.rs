//! Keeps a file from being run and written at once. A program's code is mapped from the media, so
//! a write would change it under the program.

use core::sync::atomic::Ordering::Relaxed;

use nova_protocol::O_PROGRAM;
use runtime::error::ETXTBSY;
use runtime::flag::O_WRONLY;
use runtime::sync::Mutex;

use crate::failure::{Result, require};
use crate::handles::{Handle, Handles};
use crate::tally::Tally;

const SHARDS: usize = 16;

/// Each excludes the other.
#[derive(Clone, Copy)]
pub enum Use {
    Running,
    Writing,
}

/// For each [`Use`], how many handles have each file open so.
#[derive(Default)]
#[repr(align(64))]
struct Shard(Mutex<[Tally<u64>; 2]>);

#[derive(Default)]
pub struct Programs([Shard; SHARDS]);

impl Programs {
    /// The uses that the last instance left.
    pub fn of(handles: &Handles) -> Self {
        let programs = Self::default();
        for (ino, what) in handles.all().filter_map(use_by) {
            programs.shard(ino).lock()[what as usize].add(ino, 1);
        }
        programs
    }

    #[inline]
    pub fn begin(&self, ino: u64, what: Use) -> Result<()> {
        let mut uses = self.shard(ino).lock();
        require(uses[1 - what as usize].get(ino) == 0, ETXTBSY)?;
        uses[what as usize].add(ino, 1);
        Ok(())
    }

    #[inline]
    pub fn end(&self, ino: u64, what: Use) {
        self.shard(ino).lock()[what as usize].remove(ino);
    }

    #[inline]
    pub fn close(&self, handle: Handle) {
        if let Some((ino, what)) = use_by(handle) {
            self.end(ino, what);
        }
    }

    fn shard(&self, ino: u64) -> &Mutex<[Tally<u64>; 2]> {
        &self.0[ino as usize % SHARDS].0
    }
}

#[inline]
fn use_by(handle: Handle) -> Option<(u64, Use)> {
    let what = match handle.has(O_WRONLY) {
        true => Use::Writing,
        false => handle.has(O_PROGRAM).then_some(Use::Running)?,
    };
    Some((handle.record.ino.load(Relaxed), what))
}
