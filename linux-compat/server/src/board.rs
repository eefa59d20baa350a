//! The server's side of the [`board`](nova_linux_client::board).

use runtime::abi::PAGE_SIZE;
use runtime::capability::{Capability, Rights};
use runtime::memory::{Mapping, READ_WRITE};

pub struct Board {
    page: Mapping,
    changes: u32,
}

impl Board {
    /// Also returns the right to read it.
    pub fn new() -> runtime::Result<(Self, Capability)> {
        let memory = Capability::create_memory(PAGE_SIZE as u64)?;
        let readable = memory.narrow(0, PAGE_SIZE as u64, Rights::READ)?;
        let page = memory.map(READ_WRITE)?;
        Ok((Self { page, changes: 0 }, readable))
    }

    /// Gives a word a new value.
    pub fn change(&mut self, word: usize) {
        self.changes = self.changes.wrapping_add(1);
        let bytes = self.changes.to_ne_bytes();
        self.page.write(word * bytes.len(), &bytes);
    }
}
