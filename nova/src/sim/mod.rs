//! A simulator of persistent memory, a model of what a file system should do, and a crash explorer
//! that holds the library to that model.
//!
//! This cuts the power at every fence of a rename, in every way that the cache allows, and checks
//! that each image recovers to the tree before the rename or after it:
//!
//! ```
//! use nova::sim::{Explorer, Mode};
//!
//! let mut explorer = Explorer::new(Mode::FULL);
//! explorer.explore("create old; append old 100; create new", "rename new old")?;
//! assert!(explorer.coverage.states.len() > 10);
//! # Ok::<(), nova::sim::Failure>(())
//! ```
//!
//! [`Machine`] runs scripts against the model without crashes, and [`Workload`] makes random ones.
//! For a call that scripts lack, [`SimMedia::record`] gives its crash states to check by hand.
//!
//! # Scripts
//!
//! Steps are separated by `;` or by newlines, and run as the superuser. A step must succeed, unless
//! it starts with `?`: then it must only answer as the model does, or fairly run out of space. A
//! `FILE` is a path, whose last symlink is not followed, or a handle such as `#1`. The bytes that a
//! step writes are a [`pattern`] of its own, and the clock moves a second with each step.
//!
//! | about | steps |
//! | --- | --- |
//! | new names | `create PATH`, `mkdir PATH`, `symlink TARGET PATH`, `mknod PATH NUMBER`, `link FILE PATH` |
//! | old names | `unlink PATH`, `rmdir PATH`; `rename`, `rename-new` or `exchange`, then `FROM TO` |
//! | opening | `open #N FILE`, `tmpfile #N DIR`, `close #N`, `empty PATH` (`O_CREAT` with `O_TRUNC`) |
//! | data | `read FILE`, `write FILE OFFSET LENGTH`, `append FILE LENGTH`, `truncate FILE SIZE` |
//! | `fallocate` | `allocate`, `allocate-keep`, `punch`, `zero` or `zero-keep`, then `FILE OFFSET LENGTH` |
//! | attributes | `chmod FILE OCTAL`, `chown FILE UID GID`, `touch FILE SECONDS`, `setxattr FILE NAME LENGTH`, `removexattr FILE NAME` |
//! | mappings | `load FILE OFFSET`, `store FILE OFFSET LENGTH` (within one page), `persist` (the same, then flushed), `msync FILE`, `unmap` (all files) |
//! | snapshots | `snapshot NAME`, `forget NAME`, `rollback NAME`, `reclaim` |
//! | faults | `damage` (zero a byte), `poison` or `machine-check`, then `FILE OFFSET`. The model expects no loss |
//! | the machine | `remount`, `crash` (no pending store lands), `scrub`, `lane N` |

#![forbid(unsafe_code)]

mod audit;
mod cache;
mod crash;
mod explorer;
mod failure;
mod journal;
mod machine;
mod mapper;
mod media;
mod mode;
mod model;
mod pages;
mod platform;
mod random;
mod script;
mod session;
mod trial;
mod view;

pub use audit::check_image;
pub use crash::{CrashPoint, CrashState};
pub use explorer::{Coverage, Effort, Explorer};
pub use failure::Failure;
#[doc(hidden)]
pub use journal::LaneJournal;
pub use machine::Machine;
pub use mapper::{Client, Grant, SimMapper};
pub use media::{Event, Recording, SimMedia, Site};
pub use mode::Mode;
pub use platform::SimPlatform;
pub use random::Workload;
pub use script::pattern;
