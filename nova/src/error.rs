//! What can go wrong. Adapters pass [`Error::errno`] to programs and the message to people.

use crate::limits::{MAX_IMAGE_SIZE, MIN_IMAGE_SIZE};

/// The result of a file system call.
pub type Result<T, E = Error> = core::result::Result<T, E>;

/// Why a call failed. A call that fails has changed nothing, but for [`Error::RollbackUnfinished`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[expect(missing_docs, reason = "each variant's message is its description")]
pub enum Error {
    #[error("no such file or directory")]
    NotFound,
    #[error("the name already exists")]
    Exists,
    #[error("not a directory")]
    NotADirectory,
    #[error("is a directory")]
    IsADirectory,
    #[error("the directory is not empty")]
    NotEmpty,
    #[error("the name or path is too long")]
    NameTooLong,
    #[error("too many levels of symbolic links")]
    SymlinkLoop,
    #[error("no space left on the device")]
    NoSpace,
    #[error("the file system has used up its budget of DRAM")]
    NoMemory,
    #[error("the file would be larger than 1 PiB")]
    FileTooLarge,
    #[error("too many hard links")]
    TooManyLinks,
    #[error("permission denied")]
    AccessDenied,
    #[error("operation not permitted")]
    NotPermitted,
    #[error("read-only file system")]
    ReadOnly,
    #[error("a link cannot leave its snapshot")]
    CrossDevice,
    #[error("no such attribute")]
    NoAttribute,
    #[error("an attribute's name must be 1 to 255 bytes long")]
    AttributeName,
    #[error("the attribute's value is larger than 64 KiB")]
    AttributeTooLarge,
    #[error("the file's attributes would come to more than 4 MiB")]
    AttributesFull,
    #[error("past the end of the file")]
    PastEnd,
    #[error("the file or its snapshot no longer exists")]
    Stale,
    #[error("{0}")]
    Invalid(&'static str),
    #[error("{0}")]
    Busy(&'static str),
    #[error("{0}")]
    Unsupported(&'static str),
    /// No copy of some metadata can be used.
    #[error("damaged {what} at byte {offset:#x} of the image")]
    Corrupt { what: Structure, offset: u64 },
    /// A page of file data is beyond repair. Overwriting the whole page heals the file.
    #[error("file data at byte {offset:#x} of the image is damaged beyond repair")]
    DataLost { offset: u64 },
    /// Recovery cannot tell which blocks this file has. A read-only mount still works.
    #[error("damaged inode {0} stops the image's recovery: run novafs fsck --repair")]
    Unrecoverable(u64),
    /// The image is rolled back, and no longer mounted. The next mount tries to finish.
    #[error("the rollback is committed, but could not be finished: run novafs fsck --repair")]
    RollbackUnfinished,
    #[error("the disk that holds the image is full")]
    BackingFull,
    #[error("the disk that holds the image failed (error {0})")]
    BackingFailed(i32),
    #[error("not a NOVA image")]
    NotAnImage,
    #[error("the image is truncated: it has {actual} of its {expected} bytes")]
    Truncated { expected: u64, actual: u64 },
    #[error("device {number} of the file system's {count} is missing")]
    MissingDevice { number: u32, count: u32 },
    /// The devices count from 1, in the order given.
    #[error("device {0} of those given belongs to another file system, or is given twice")]
    ForeignDevice(u32),
    #[error("the image has format version {0}, which this build cannot read")]
    UnknownVersion(u32),
    #[error("the image uses features that this build lacks (flags {0:#x})")]
    UnknownFeatures(u64),
    #[error(
        "an image must be between {min} MiB and {max} TiB, not {0} bytes",
        min = MIN_IMAGE_SIZE >> 20,
        max = MAX_IMAGE_SIZE >> 40
    )]
    ImageSize(u64),
}

/// A kind of metadata, named in [`Error::Corrupt`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[expect(missing_docs, reason = "each variant's message is its description")]
pub enum Structure {
    #[error("superblock")]
    Superblock,
    #[error("journal")]
    Journal,
    #[error("inode")]
    Inode,
    #[error("inode table")]
    InodeTable,
    #[error("chain of log pages")]
    LogChain,
    #[error("log entry")]
    LogEntry,
    #[error("directory")]
    Directory,
    #[error("block ownership")]
    Ownership,
    #[error("checkpoint")]
    Checkpoint,
}

impl Structure {
    pub(crate) fn damaged_at(self, offset: u64) -> Error {
        Error::Corrupt { what: self, offset }
    }
}

impl Error {
    /// The POSIX error number, as Linux and Redox both assign it.
    pub fn errno(self) -> i32 {
        match self {
            Self::NotPermitted => 1,
            Self::NotFound => 2,
            Self::Corrupt { .. }
            | Self::DataLost { .. }
            | Self::Unrecoverable(_)
            | Self::RollbackUnfinished
            | Self::BackingFailed(_) => 5,
            Self::PastEnd => 6,
            Self::AttributeTooLarge => 7,
            Self::NoMemory => 12,
            Self::AccessDenied => 13,
            Self::Busy(_) => 16,
            Self::Exists => 17,
            Self::CrossDevice => 18,
            Self::NotADirectory => 20,
            Self::IsADirectory => 21,
            Self::Invalid(_)
            | Self::NotAnImage
            | Self::Truncated { .. }
            | Self::MissingDevice { .. }
            | Self::ForeignDevice(_)
            | Self::UnknownVersion(_)
            | Self::UnknownFeatures(_)
            | Self::ImageSize(_) => 22,
            Self::FileTooLarge => 27,
            Self::NoSpace | Self::AttributesFull | Self::BackingFull => 28,
            Self::ReadOnly => 30,
            Self::TooManyLinks => 31,
            Self::AttributeName => 34,
            Self::NameTooLong => 36,
            Self::NotEmpty => 39,
            Self::SymlinkLoop => 40,
            Self::NoAttribute => 61,
            Self::Unsupported(_) => 95,
            Self::Stale => 116,
        }
    }
}

#[cfg(feature = "std")]
impl From<Error> for std::io::Error {
    fn from(error: Error) -> Self {
        Self::new(Self::from_raw_os_error(error.errno()).kind(), error)
    }
}
