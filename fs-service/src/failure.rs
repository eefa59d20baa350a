//! Why a request failed. Its client gets the number, and for some requests the words too.

use core::fmt;

pub type Result<T, E = Failure> = core::result::Result<T, E>;

#[derive(Clone, Copy, Debug)]
pub enum Failure {
    /// The request never reached the library. This is its error number.
    Refused(i32),
    Library(nova::Error),
}

impl Failure {
    pub fn errno(self) -> i32 {
        match self {
            Self::Refused(errno) => errno,
            Self::Library(error) => error.errno(),
        }
    }
}

/// Refuses with `errno` unless `condition` holds.
pub fn require(condition: bool, errno: i32) -> Result<()> {
    if condition {
        Ok(())
    } else {
        Err(Failure::Refused(errno))
    }
}

impl From<nova::Error> for Failure {
    fn from(error: nova::Error) -> Self {
        Self::Library(error)
    }
}

impl From<runtime::Error> for Failure {
    fn from(error: runtime::Error) -> Self {
        Self::Refused(error.errno)
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Refused(errno) => runtime::Error::new(errno).fmt(f),
            Self::Library(error) => error.fmt(f),
        }
    }
}
