//! The file system inside a kernel, over a raw range of memory: `cargo run --example embedded`.
//!
//! All but `main` needs only `core` and `alloc`. A kernel depends on the crate with
//! `default-features = false`.

#![no_std]

extern crate alloc;
extern crate std;

use alloc::sync::Arc;
use core::ptr::NonNull;

use nova::{Credentials, Error, FileSystem, Memory, OpenFlags, Platform, Timestamp};

/// The least that a platform can be. Its locks spin, and it has one lane.
struct Kernel;

impl Platform for Kernel {
    fn now(&self) -> Timestamp {
        Timestamp::default()
    }

    fn random(&self) -> u64 {
        // SAFETY: every x86-64 has the time-stamp counter.
        unsafe { core::arch::x86_64::_rdtsc() }
    }
}

/// Adds this boot to a journal on the NVDIMM, formatting it at first, and returns their number.
fn count_boot(nvdimm: Arc<Memory>) -> nova::Result<u64> {
    const LINE: &[u8] = b"booted\n";
    let (platform, root) = (Arc::new(Kernel), &Credentials::ROOT);
    if nova::probe(&*nvdimm) == Err(Error::NotAnImage) {
        nova::format(nvdimm.clone(), platform.clone(), &Default::default())?;
    }
    let fs = FileSystem::mount(nvdimm, platform, &Default::default())?;
    let flags = OpenFlags::CREATE | OpenFlags::WRITE;
    let journal = fs.open(fs.root(), b"boots", flags, 0o644, root)?;
    // The line is durable once this returns, so the power may go without an unmount.
    Ok(fs.append(&journal, LINE, root)? / LINE.len() as u64)
}

/// Stands in for the boot code, which would find the range in the firmware's tables and map it.
#[cfg_attr(test, test)]
fn main() -> nova::Result<()> {
    #[derive(Clone)]
    #[repr(align(4096))]
    struct Frame(#[expect(dead_code, reason = "reached by its address")] [u8; 4096]);

    let frames = alloc::vec![Frame([0; 4096]); 8192].leak();
    let size = size_of_val(frames) as u64;
    // SAFETY: the frames are never freed, and nothing else refers to them from here on.
    let nvdimm = Arc::new(unsafe { Memory::new(NonNull::from(frames).cast(), size) });
    for boot in 1..=3 {
        assert_eq!(count_boot(nvdimm.clone())?, boot);
        std::println!("boot {boot} is on record");
    }
    Ok(())
}
