//! The standard streams, [`print!`](crate::print) and its kin, and [`log!`](crate::log).

#![forbid(unsafe_code)]

use abi::number::SYS_LOG;
use core::fmt::{self, Write};

use crate::Fd;
use crate::raw::command;

/// Descriptor 0.
pub static STDIN: Fd = Fd::from_raw(0);
/// Descriptor 1.
pub static STDOUT: Fd = Fd::from_raw(1);
/// Descriptor 2.
pub static STDERR: Fd = Fd::from_raw(2);

/// Gathers formatted text so that a line is one write. It needs no heap, which a panic may lack.
struct Gather<F> {
    buffer: [u8; 1024],
    len: usize,
    flush: F,
}

impl<F: FnMut(&[u8])> Write for Gather<F> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        for piece in text.as_bytes().chunks(self.buffer.len()) {
            if self.len + piece.len() > self.buffer.len() {
                (self.flush)(&self.buffer[..core::mem::take(&mut self.len)]);
            }
            self.buffer[self.len..][..piece.len()].copy_from_slice(piece);
            self.len += piece.len();
        }
        Ok(())
    }
}

fn gather(text: fmt::Arguments, flush: impl FnMut(&[u8])) {
    let mut gather = Gather {
        buffer: [0; _],
        len: 0,
        flush,
    };
    let _ = gather.write_fmt(text);
    (gather.flush)(&gather.buffer[..gather.len]);
}

/// Writes `text` to `fd`. An error is ignored, as there is nowhere to report it.
pub fn print_to(fd: &Fd, text: fmt::Arguments) {
    gather(text, |bytes| _ = fd.write_all(bytes));
}

/// Adds `text` to the kernel's log, under the name of this process.
pub fn log(text: fmt::Arguments) {
    gather(text, |bytes| {
        _ = command(SYS_LOG, [bytes.as_ptr() as usize, bytes.len()])
    });
}

/// Prints to standard output.
#[macro_export]
macro_rules! print {
    ($($text:tt)*) => { $crate::io::print_to(&$crate::io::STDOUT, format_args!($($text)*)) };
}

/// Prints a line to standard output.
#[macro_export]
macro_rules! println {
    () => { $crate::print!("\n") };
    ($($text:tt)*) => { $crate::print!("{}\n", format_args!($($text)*)) };
}

/// Prints to standard error.
#[macro_export]
macro_rules! eprint {
    ($($text:tt)*) => { $crate::io::print_to(&$crate::io::STDERR, format_args!($($text)*)) };
}

/// Prints a line to standard error.
#[macro_export]
macro_rules! eprintln {
    ($($text:tt)*) => { $crate::eprint!("{}\n", format_args!($($text)*)) };
}

/// Adds a line to the kernel's log.
#[macro_export]
macro_rules! log {
    ($($text:tt)*) => { $crate::io::log(format_args!($($text)*)) };
}
