//! A fresh file system in DRAM, which stands in for an NVDIMM.

use std::ops::Deref;
use std::ptr::NonNull;
use std::sync::Arc;

use anyhow::{Context, Result};
use memmap2::{Advice, MmapMut, MmapOptions};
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

/// Media, and the memory under it.
pub struct Ram {
    media: Arc<Memory>,
    mapping: Option<MmapMut>,
}

impl Ram {
    pub fn new(size: usize) -> Result<Self> {
        Ok(Self::over(allocate(size)?))
    }

    /// Media that takes memory only where it is touched.
    pub fn sparse(size: usize) -> Result<Self> {
        let mapping = MmapOptions::new().len(size).no_reserve_swap().map_anon();
        let mapping = mapping.context("cannot reserve addresses for a sparse image")?;
        // It fails only on a host that has no huge pages to waste.
        _ = mapping.advise(Advice::NoHugePage);
        Ok(Self::over(mapping))
    }

    fn over(mut mapping: MmapMut) -> Self {
        let base = NonNull::from(&mut mapping[..]).cast();
        // SAFETY: the range is ours alone, and `drop` unmaps it only along with the last `Arc`.
        let media = Arc::new(unsafe { Memory::new(base, mapping.len() as u64) });
        Self {
            media,
            mapping: Some(mapping),
        }
    }

    pub fn media(&self) -> &Memory {
        &self.media
    }

    pub fn shared(&self) -> Arc<Memory> {
        self.media.clone()
    }

    pub fn format(&self, protection: Protection) -> Result<()> {
        let mut options = FormatOptions::default();
        options.protection = protection;
        self.format_with(&options)
    }

    pub fn format_with(&self, options: &FormatOptions) -> Result<()> {
        nova::format(self.media.clone(), Arc::new(HostPlatform), options)?;
        Ok(())
    }

    pub fn mount(&self, options: &MountOptions) -> Result<FileSystem> {
        Ok(FileSystem::mount(
            self.media.clone(),
            Arc::new(HostPlatform),
            options,
        )?)
    }
}

impl Drop for Ram {
    fn drop(&mut self) {
        if Arc::get_mut(&mut self.media).is_none() {
            std::mem::forget(self.mapping.take());
        }
    }
}

pub struct RamFileSystem {
    // Fields drop in order, so the memory is no longer shared when its turn comes.
    fs: FileSystem,
    pub ram: Ram,
}

impl RamFileSystem {
    pub fn new(size: usize, protection: Protection) -> Result<Self> {
        let ram = Ram::new(size)?;
        ram.format(protection)?;
        Ok(Self {
            fs: ram.mount(&MountOptions::default())?,
            ram,
        })
    }
}

impl Deref for RamFileSystem {
    type Target = FileSystem;

    fn deref(&self) -> &FileSystem {
        &self.fs
    }
}
