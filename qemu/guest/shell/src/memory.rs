//! How much a command may hold in memory. Whatever grows with the user's files or text asks here,
//! since a shell that runs out takes the machine with it.

use alloc::format;

use crate::call::{Failure, Outcome};

/// What a command may have however little is free.
const LEAST_ROOM: usize = 1 << 20;
/// What holding a name costs beyond its bytes, in a growing list and as an argument.
const NAME_OVERHEAD: usize = 96;

pub fn free() -> usize {
    runtime::system::info().free_memory as usize
}

pub fn exceeded(what: &str) -> Failure {
    format!("{what}; the machine needs more --memory for that").into()
}

/// A quarter of the memory that is free when it is first needed.
#[derive(Default)]
pub struct Room {
    size: Option<usize>,
    names: usize,
}

impl Room {
    pub fn holds(&mut self, bytes: usize) -> bool {
        bytes <= LEAST_ROOM || bytes <= *self.size.get_or_insert_with(|| free() / 4)
    }

    /// Counts one more name or path of this length.
    pub fn add_name(&mut self, length: usize) -> Outcome {
        self.names += length + NAME_OVERHEAD;
        match self.holds(self.names) {
            true => Ok(()),
            false => Err(exceeded("too many names match")),
        }
    }
}
