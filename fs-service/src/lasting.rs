//! The state that clients depend on, as plain data in memory that init holds, so that it outlasts
//! this process. Everything else in the service can be rebuilt from it and from the media.
//!
//! The process can die between any two stores, so each change is decided by one `Release` store.
//! Fresh memory is all zeros, which is a service that has never run.

use core::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

use nova_protocol::STATE_SIZE;
use runtime::capability::Capability;
use runtime::error::{ENOMEM, Error};
use runtime::memory::READ_WRITE;

/// As many as the kernel has slots for unanswered requests.
pub const RECEIPTS: usize = 1 << 16;
pub const LOCKS: usize = 1 << 19;
pub const HANDLES: usize = 1 << 20;

#[repr(C)]
pub struct Lasting {
    pub header: Header,
    pub receipts: [Receipt; RECEIPTS],
    pub locks: [LockRecord; LOCKS],
    pub handles: [Record; HANDLES],
}

const _: () = assert!(size_of::<Lasting>() as u64 <= STATE_SIZE);

/// The `_used` fields say how far into each array anything has been written. Pages beyond that
/// take no memory, and a successor need not read them.
#[repr(C, align(64))]
pub struct Header {
    pub starts: AtomicU64,
    pub receipts_used: AtomicU64,
    pub locks_used: AtomicU64,
    pub handles_used: AtomicU64,
    #[cfg(feature = "sabotage")]
    pub sabotage: crate::sabotage::Plan,
}

/// One handle. Its number is its place in the array. It stays until its last descriptor and its
/// last mapping are gone, so it also stands for those mappings.
#[repr(C, align(64))]
pub struct Record {
    /// The file's inode number, or 0 while the record is free.
    pub ino: AtomicU64,
    /// Tells the file from others that had its number.
    pub generation: AtomicU64,
    /// Redox's `O_` flags.
    pub flags: AtomicU64,
    pub offset: AtomicU64,
    /// The process that opened it, whose limits it, its mappings and its locks count against.
    pub owner: AtomicU64,
    /// How many mappings it has.
    pub mappings: AtomicU64,
    /// The cookie at which the listing that is under way ends.
    pub listing_end: AtomicU64,
    /// The user who opened it.
    pub uid: AtomicU32,
    /// Whether closing it may end a lock.
    pub has_locked: AtomicBool,
}

/// How far one request has come. [`receipts`](crate::receipts) gives the fields their meaning.
#[repr(C, align(64))]
pub struct Receipt {
    pub id: AtomicU64,
    pub stage: AtomicU64,
    pub answer: AtomicU64,
    pub effect: AtomicU64,
    pub handle: AtomicU64,
    pub value: AtomicU64,
    /// The crashes of the service that it has been present at.
    pub crashes: AtomicU64,
    pub blame: AtomicU64,
    /// One more than the tag of the last request in this slot whose client stopped waiting.
    pub cancelled: AtomicU64,
    pub commit: [AtomicU64; 5],
}

/// One held lock, as the words of a [`Claim`](crate::locks::Claim). The first is 0 while it is free.
#[repr(C, align(64))]
pub struct LockRecord(pub [AtomicU64; 8]);

/// Maps the state for good.
pub fn map(state: &Capability) -> runtime::Result<&'static Lasting> {
    let mapping = state.map(READ_WRITE)?;
    if mapping.len() < size_of::<Lasting>() {
        return Err(Error::new(ENOMEM));
    }
    // SAFETY: the pages stay mapped and are aligned, and every field is an atomic, valid
    // as zeros and as this program last left it.
    Ok(unsafe { &*mapping.into_raw().cast() })
}
