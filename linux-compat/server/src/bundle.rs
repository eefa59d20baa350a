//! What the host has brought for a Linux program, mapped for good. Call [`Bundle::take`].

use core::ops::Range;

use runtime::abi::PAGE_SIZE;
use runtime::capability::{Capability, Rights};
use runtime::error::ENOENT;
use runtime::memory::MapFlags;
use runtime::{Error, Result};

pub struct Bundle {
    capability: Capability,
    bytes: &'static [u8],
}

impl Bundle {
    pub fn take() -> Result<Self> {
        let capability = Capability::take(nova_archive::PROGRAM).ok_or(Error::new(ENOENT))?;
        let mapping = capability.map(MapFlags::PROT_READ)?;
        let length = mapping.len();
        // SAFETY: the mapping is never unmapped, and no one has the right to write the archive.
        let bytes = unsafe { core::slice::from_raw_parts(mapping.into_raw(), length) };
        Ok(Self { capability, bytes })
    }

    pub fn entry(&self, name: &str) -> &'static [u8] {
        &self.bytes[self.range(name)]
    }

    /// The right to read one entry and no other.
    pub fn capability(&self, name: &str) -> Result<Capability> {
        let range = self.range(name);
        let length = range.len().next_multiple_of(PAGE_SIZE);
        (self.capability).narrow(range.start as u64, length as u64, Rights::READ)
    }

    fn range(&self, name: &str) -> Range<usize> {
        let mut found = nova_archive::read(self.bytes, name);
        found.next().unwrap_or_default()
    }
}
