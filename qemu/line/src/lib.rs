//! The parts of the guest's shell that need no guest, so that they are tested on the host.
//!
//! An [`Editor`] turns keys into a line, [`parse`] turns lines into commands, and [`quote`] turns
//! a name back into something that is safe to show and can be typed again.

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

mod editor;
mod keys;
mod parse;
mod quote;
mod word;

pub use editor::{Editor, Host, Outcome};
pub use parse::{Command, Condition, Redirect, SyntaxError, parse};
pub use quote::quote;
pub use unicode_width::UnicodeWidthStr;
pub use word::{Pattern, Word};
