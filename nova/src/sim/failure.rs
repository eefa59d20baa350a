//! What a check reports: the fault, and each circumstance needed to meet it again.

use alloc::string::{String, ToString};
use alloc::{format, vec::Vec};
use core::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};

/// A file system did something wrong. `Debug` prints as `Display` does, so `unwrap` reads well.
#[derive(Clone, PartialEq, Eq)]
pub struct Failure {
    fault: String,
    circumstances: Vec<String>,
}

pub(super) type Checked<T = ()> = Result<T, Failure>;

impl Failure {
    pub(super) fn new(fault: impl fmt::Display) -> Self {
        Self {
            fault: fault.to_string(),
            circumstances: Vec::new(),
        }
    }
}

impl From<crate::Error> for Failure {
    fn from(error: crate::Error) -> Self {
        Self::new(error)
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.fault)?;
        self.circumstances
            .iter()
            .try_for_each(|circumstance| write!(f, "\n  {circumstance}"))
    }
}

impl fmt::Debug for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl core::error::Error for Failure {}

pub(super) trait Context<T> {
    /// Adds a line to the report of a failure.
    fn context(self, circumstance: fmt::Arguments<'_>) -> Checked<T>;
}

impl<T, E: Into<Failure>> Context<T> for Result<T, E> {
    fn context(self, circumstance: fmt::Arguments<'_>) -> Checked<T> {
        self.map_err(|error| {
            let mut failure = error.into();
            failure.circumstances.push(circumstance.to_string());
            failure
        })
    }
}

/// Fails with a formatted message unless the condition holds.
macro_rules! ensure {
    ($condition:expr, $($message:tt)+) => {
        let holds: bool = $condition;
        if !holds {
            return Err($crate::sim::Failure::new(format_args!($($message)+)));
        }
    };
}
pub(super) use ensure;

/// Runs `check`, turning a panic into a failure.
pub(super) fn without_panic<T>(check: impl FnOnce() -> Checked<T>) -> Checked<T> {
    catch_unwind(AssertUnwindSafe(check)).unwrap_or_else(|panic| {
        let owned = panic.downcast_ref::<String>().map(String::as_str);
        let message = owned
            .or(panic.downcast_ref::<&str>().copied())
            .unwrap_or("no message");
        Err(Failure::new(format!("panic: {message}")))
    })
}
