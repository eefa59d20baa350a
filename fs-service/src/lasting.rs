//! The state that clients depend on, as plain data in memory that init holds, so that it outlasts
//! this process. Everything else in the service can be rebuilt from it and from the media.

use core::slice;
use core::sync::atomic::{AtomicU32, AtomicU64};

use runtime::capability::Capability;
use runtime::memory::READ_WRITE;

/// One handle. Its number is its place in the array. It stays until its last descriptor and its
/// last mapping are gone, so it also stands for those mappings.
#[repr(C, align(64))]
pub struct Record {
    /// The file's inode number, or 0 while the record is free.
    pub ino: AtomicU64,
    /// Tells the file from others that had its number.
    pub generation: AtomicU32,
    /// Redox's `O_` flags.
    pub flags: AtomicU32,
    pub offset: AtomicU64,
    /// The process that opened it, whose limits it and its mappings count against.
    pub owner: AtomicU64,
    /// How many mappings it has.
    pub mappings: AtomicU64,
    /// While it has any, the lowest page at which one started.
    pub lowest_mapped: AtomicU64,
}

const _: () = assert!(size_of::<Record>() == 64);

/// Maps the records for good. Fresh memory is all zeros, which is all free records.
pub fn map(state: &Capability) -> runtime::Result<&'static [Record]> {
    let mapping = state.map(READ_WRITE)?;
    let count = mapping.len() / size_of::<Record>();
    // SAFETY: the pages stay mapped and are aligned, any bytes make a record, and every field is
    // atomic.
    Ok(unsafe { slice::from_raw_parts(mapping.into_raw().cast(), count) })
}
