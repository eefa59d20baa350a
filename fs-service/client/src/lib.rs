//! Files on NOVA for native programs, shaped like `std::fs`.
//!
//! ```ignore
//! use nova_client as fs;
//!
//! fs::write("notes.txt", "hello")?;
//! fs::create_snapshot("before")?;
//! let file = fs::File::options().read(true).write(true).open("notes.txt")?;
//! let map = file.map_shared(0, 5)?;
//! map.write(0, b"HELLO"); // a store to the NVDIMM, with no call and no copy
//! map.persist(0..5);
//! assert_eq!(fs::read(".snapshots/before/notes.txt")?, b"hello");
//! ```
//!
//! Paths are bytes. Wherever a function takes one, it also takes [`File::at`] for a path that
//! starts at an open directory, [`no_follow`] for a symlink itself, or a `&File` for an open file.
//! Every change is atomic, and durable when its call returns. There is no umask.

#![no_std]
#![warn(missing_docs)]
#![deny(unsafe_code)]

extern crate alloc;

mod activity;
mod current;
mod directory;
mod error;
mod file;
mod health;
mod lock;
#[expect(unsafe_code, reason = "a mapping is raw memory")]
mod map;
mod metadata;
mod names;
mod open;
mod path;
mod request;
mod snapshot;
mod xattr;

pub use activity::{activity, trace};
pub use current::{connect, current_dir, current_dir_handle, set_current_dir};
pub use directory::{DirEntry, ReadDir, read_dir};
pub use error::{Error, Result};
pub use file::{File, SeekFrom, copy, read, write};
pub use health::{ScrubReport, counters, locate, scrub, unmount, usage};
pub use lock::HeldLock;
pub use map::Mapping;
pub use metadata::{
    Access, FileType, Metadata, access, change, chown, exists, metadata, set_permissions,
    set_times, symlink_metadata,
};
pub use names::{
    create_dir, create_dir_all, exchange, hard_link, mknod, read_link, remove_dir, remove_dir_all,
    remove_file, rename, rename_no_replace, symlink,
};
#[doc(hidden)]
pub use nova_protocol::STATE_SIZE;
pub use nova_protocol::{
    Allocation, Changes, Counters, Damage, LockKind, MOUNT_POINT, ScrubTotals, Time, Usage,
    XattrMode,
};
pub use open::OpenOptions;
pub use path::{AsPath, Path, no_follow};
pub use snapshot::{Snapshot, create_snapshot, delete_snapshot, rollback, snapshots};
pub use xattr::{get_xattr, list_xattrs, remove_xattr, set_xattr};
