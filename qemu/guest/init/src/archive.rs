//! The boot archive, mapped for good. Call [`Archive::take`].

use alloc::format;
use alloc::string::String;

use runtime::abi::boot::BOOT_ARCHIVE;
use runtime::capability::{Capability, Rights};
use runtime::memory::MapFlags;
use runtime::process::Command;

use crate::{Doing, take};

pub struct Archive {
    capability: Capability,
    bytes: &'static [u8],
}

impl Archive {
    pub fn take() -> Result<Self, String> {
        let capability = take(BOOT_ARCHIVE)?;
        let mapping = capability
            .map(MapFlags::PROT_READ)
            .doing("map the boot archive")?;
        let length = mapping.len();
        // SAFETY: the mapping is never unmapped, and no one has the right to write the archive.
        let bytes = unsafe { core::slice::from_raw_parts(mapping.into_raw(), length) };
        Ok(Self { capability, bytes })
    }

    pub fn entries(&self, name: &'static str) -> impl Iterator<Item = &'static [u8]> {
        nova_archive::read(self.bytes, name).map(|range| &self.bytes[range])
    }

    pub fn command(&self, name: &'static str) -> Result<Command<'static>, String> {
        let program = self.entries(name).next();
        Ok(Command::new(
            name,
            program.ok_or(format!("the boot archive has no {name}"))?,
        ))
    }

    /// The right to read one entry and no other.
    pub fn capability(&self, name: &str) -> runtime::Result<Option<Capability>> {
        let narrow = |range: core::ops::Range<usize>| {
            let length = range.len().next_multiple_of(runtime::abi::PAGE_SIZE);
            self.capability
                .narrow(range.start as u64, length as u64, Rights::READ)
        };
        nova_archive::read(self.bytes, name)
            .next()
            .map(narrow)
            .transpose()
    }
}
