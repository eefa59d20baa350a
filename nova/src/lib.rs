//! NOVA and NOVA-Fortis: a log-structured file system for persistent memory, with snapshots,
//! checksums and parity. Every call is atomic, and durable when it returns.
//!
//! ```
//! use std::sync::Arc;
//! use nova::{Credentials, FileSystem, FormatOptions, HostPlatform, Image, MountOptions, NewFile};
//!
//! # let folder = tempfile::tempdir()?;
//! # let path = folder.path().join("nova.img");
//! let (image, platform) = (Arc::new(Image::create(path, 64 << 20, true)?), Arc::new(HostPlatform));
//! nova::format(image.clone(), platform.clone(), &FormatOptions::default())?;
//!
//! let fs = FileSystem::mount(image, platform, &MountOptions::default())?;
//! let file = fs.create(fs.root(), b"greeting", NewFile::File, 0o644, &Credentials::ROOT)?;
//! fs.write(&file, 0, b"hello", &Credentials::ROOT)?;
//! assert_eq!(fs.stat(&file)?.size, 5);
//! fs.unmount()?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! Without the `std` feature the crate needs only `alloc`. An embedder then supplies the
//! [`Media`], usually a [`Memory`], and a [`Platform`].

#![no_std]
#![deny(unsafe_code)]
#![warn(missing_docs)]

extern crate alloc;
#[cfg(feature = "std")]
extern crate std;

// From the bottom up: each group uses only those above it.
mod checksum;
mod error;
mod format;
pub mod limits;
mod media;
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
mod mapping;
mod mount;
mod ops;
mod restart;
mod scrub;

pub mod check;
#[cfg(test)]
mod concurrency;
#[cfg(feature = "std")]
pub mod sim;

pub use checksum::PageDigest;
pub use error::{Error, Result, Structure};
pub use file_system::FileSystem;
pub use format::superblock::ImageInfo;
pub use inode::Node;
pub use mapping::{Mapper, Run};
pub use media::{Device, DeviceSet, Media, Memory, Poisoned};
#[cfg(feature = "std")]
pub use media::{Image, ImageError};
pub use mount::{format, probe};
pub use options::{FormatOptions, MountOptions, Protection, parse_size};
#[cfg(feature = "std")]
pub use platform::HostPlatform;
pub use platform::Platform;
pub use restart::Commit;
pub use scrub::{Damage, ScrubReport};
pub use types::*;
