//! A fresh file system in DRAM, which stands in for an NVDIMM.

use std::ops::Deref;
use std::ptr::NonNull;
use std::sync::Arc;

use anyhow::{Context, Result};
use memmap2::{Advice, MmapMut};
use nova::{FileSystem, FormatOptions, HostPlatform, Memory, MountOptions, Protection};

/// Memory in huge pages where the host has them, and touched, so that no measurement faults.
pub fn allocate(size: usize) -> Result<MmapMut> {
    let mut memory = MmapMut::map_anon(size).context("cannot allocate memory for the media")?;
    // Without huge pages everything is slower, the floor included, but still comparable.
    _ = memory.advise(Advice::HugePage);
    memory
        .iter_mut()
        .step_by(super::PAGE)
        .for_each(|byte| *byte = 1);
    Ok(memory)
}

pub struct RamFileSystem {
    // Fields drop in order, so the memory outlasts the file system.
    fs: FileSystem,
    _memory: MmapMut,
}

impl RamFileSystem {
    pub fn new(size: usize, protection: Protection) -> Result<Self> {
        let mut memory = allocate(size)?;
        let base = NonNull::from(&mut memory[..]).cast();
        // SAFETY: the range is ours alone, and stays mapped for as long as `Self` lives.
        let media = Arc::new(unsafe { Memory::new(base, size as u64) });
        let mut options = FormatOptions::default();
        options.protection = protection;
        nova::format(media.clone(), Arc::new(HostPlatform), &options)?;
        let fs = FileSystem::mount(media, Arc::new(HostPlatform), &MountOptions::default())?;
        Ok(Self {
            fs,
            _memory: memory,
        })
    }
}

impl Deref for RamFileSystem {
    type Target = FileSystem;

    fn deref(&self) -> &FileSystem {
        &self.fs
    }
}
