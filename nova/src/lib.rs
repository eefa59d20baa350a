//! NOVA and NOVA-Fortis: a log-structured file system for persistent memory, with snapshots,
//! checksums and parity, for x86-64. Every call is atomic, and durable when it returns.
//!
//! An image in an ordinary file lies in the host's page cache. It survives the death of the
//! process, but a power cut only if nothing has changed since the last sync or unmount.
//!
//! ```
//! # let folder = tempfile::tempdir()?;
//! # std::env::set_current_dir(&folder)?;
//! # nova::Disk::create("nova.img", 64 << 20)?.unmount()?;
//! use std::io::Write;
//!
//! let disk = nova::Disk::open("nova.img")?;
//! let mut file = disk.create_file("/greeting")?;
//! file.write_all(b"hello")?;
//! disk.unmount()?;
//! # Ok::<(), std::io::Error>(())
//! ```
//!
//! | for | start at |
//! | --- | --- |
//! | files in an image, as with `std::fs` | [`Disk`] |
//! | every operation, with credentials, snapshots and mappings | [`format()`], [`FileSystem`] |
//! | several NVDIMMs | [`DeviceSet`] |
//! | slower media, counters and a trace | [`MediaProfile`], [`Activity`] |
//! | fsck | [`check`] |
//! | crash-testing a change | [`sim`] |
//!
//! Without the `std` feature the crate needs only `alloc`. An embedder then supplies the
//! [`Media`], usually a [`Memory`], and a [`Platform`], as `examples/embedded.rs` does.

#![no_std]
#![deny(unsafe_code)]
#![warn(missing_docs)]

#[cfg(not(target_arch = "x86_64"))]
compile_error!(
    "nova-fs makes stores durable with x86-64 instructions, and builds for nothing else"
);

extern crate alloc;
#[cfg(feature = "std")]
extern crate std;

// From the bottom up: each group uses only those above it.
mod budget;
mod checksum;
mod error;
mod format;
pub mod limits;
mod media;
mod meter;
mod options;
mod platform;
mod sync;
mod types;

mod log;
mod space;
mod store;

mod inode;
mod snapshot;
mod transaction;
mod volume;

mod file_system;
mod loans;
mod mapping;
mod mount;
mod ops;
mod restart;
mod scrub;

pub mod check;
#[cfg(test)]
mod concurrency;
#[cfg(feature = "std")]
mod disk;
#[cfg(feature = "std")]
pub mod sim;

#[doc(hidden)]
pub use checksum::PageDigest;
#[cfg(feature = "std")]
pub use disk::{Disk, File};
pub use error::{Error, Result, Structure};
pub use file_system::FileSystem;
pub use format::superblock::{Features, ImageInfo};
pub use inode::Node;
pub use mapping::{Mapper, Run};
pub use media::{Device, DeviceSet, Media, MediaProfile, Memory, Poisoned};
#[cfg(feature = "std")]
pub use media::{Image, ImageError};
pub use meter::Activity;
pub use mount::{format, probe};
pub use options::{FormatOptions, MountOptions, Protection, parse_size};
#[cfg(feature = "std")]
pub use platform::HostPlatform;
pub use platform::Platform;
pub use restart::Commit;
pub use scrub::{Damage, ScrubReport};
pub use types::*;
