//! The POSIX operations, one kind to a file. Each checks, prepares, and commits one transaction.

mod attributes;
pub(crate) mod create;
mod in_place;
mod list;
mod open;
mod overwrite;
mod path;
mod permission;
mod read;
mod remove;
mod rename;
mod resize;
pub(crate) mod rewrite;
mod write;
mod xattr;
