//! Why a call failed: an error number, and for some calls the service's own words.

use alloc::boxed::Box;
use core::fmt;

/// The result of a call.
pub type Result<T, E = Error> = core::result::Result<T, E>;

/// Why a call failed. It displays as one line for people.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error {
    errno: i32,
    reason: Option<Box<str>>,
}

impl Error {
    #[inline]
    pub(crate) const fn new(errno: i32) -> Self {
        Self {
            errno,
            reason: None,
        }
    }

    pub(crate) fn because(self, reason: &str) -> Self {
        Self {
            reason: (!reason.is_empty()).then(|| reason.into()),
            ..self
        }
    }

    /// The POSIX error number, as Linux and Redox both assign it.
    #[inline]
    pub fn errno(&self) -> i32 {
        self.errno
    }
}

impl From<runtime::Error> for Error {
    #[inline]
    fn from(error: runtime::Error) -> Self {
        Self::new(error.errno)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(
            self.reason
                .as_deref()
                .unwrap_or(runtime::Error::new(self.errno).text()),
        )
    }
}

impl core::error::Error for Error {}
