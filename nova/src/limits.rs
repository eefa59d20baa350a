//! The sizes and limits that callers can meet.

/// The size of a block of the image, and of a page of a file.
pub const PAGE_SIZE: u64 = 4096;
/// The smallest image.
pub const MIN_IMAGE_SIZE: u64 = 32 << 20;
/// The largest image.
pub const MAX_IMAGE_SIZE: u64 = 1 << 40;
/// The largest file, holes included.
pub const MAX_FILE_SIZE: u64 = 1 << 50;
/// The longest name of a file, a snapshot or an extended attribute, in bytes.
pub const MAX_NAME: usize = 255;
/// The longest path or symlink target. With a C string's terminator that is Linux's 4,096 bytes.
pub const MAX_PATH: usize = 4095;
/// The most symlinks that one path may lead through.
pub const MAX_SYMLINKS: u32 = 40;
/// The most names that one file may have.
pub const MAX_LINKS: u32 = 65_000;
/// The largest value of an extended attribute.
pub const MAX_ATTRIBUTE_SIZE: usize = 64 << 10;
/// The most that one file's extended attributes may come to: their names and values, and
/// [`ATTRIBUTE_OVERHEAD`] for each.
pub const MAX_ATTRIBUTES_SIZE: usize = 4 << 20;
/// What an extended attribute counts for, beside its name and value.
pub const ATTRIBUTE_OVERHEAD: usize = 128;
/// The most lanes that an image may have.
pub const MAX_LANES: u32 = 256;
/// The most NVDIMMs that one file system may span.
pub const MAX_DEVICES: u32 = 64;
/// How many of the latest operations a [`trace`](crate::FileSystem::trace) keeps.
pub const MAX_TRACED_OPERATIONS: usize = 65_536;
