//! The guest's log, as it arrives from the first serial port. Shown live, or kept for a failure.

use std::collections::VecDeque;
use std::io::{self, Write};

const KEPT_BYTES: usize = 16 << 10;

pub struct Log {
    live: bool,
    tail: VecDeque<u8>,
}

impl Log {
    pub fn new(live: bool) -> Self {
        Self {
            live,
            tail: VecDeque::new(),
        }
    }

    pub fn add(&mut self, bytes: &[u8]) {
        if self.live {
            _ = io::stderr().write_all(printable(bytes).as_bytes());
        }
        self.tail.extend(bytes);
        self.tail
            .drain(..self.tail.len().saturating_sub(KEPT_BYTES));
    }

    pub fn contains(&mut self, text: &str) -> bool {
        String::from_utf8_lossy(self.tail.make_contiguous()).contains(text)
    }

    /// `what` went wrong, followed by the end of the log unless the user has seen it.
    pub fn report(&mut self, what: &str) -> String {
        if self.live {
            return what.into();
        }
        let text = printable(self.tail.make_contiguous());
        if text.trim().is_empty() {
            return format!("{what}; its log is empty");
        }
        let lines = text.trim_end().lines();
        lines.fold(format!("{what}; its log:"), |report, line| {
            report + "\n  | " + line
        })
    }
}

/// The log can quote file names, which must not steer the terminal.
fn printable(bytes: &[u8]) -> String {
    let text = String::from_utf8_lossy(bytes).replace('\r', "");
    text.replace(
        |c: char| c.is_control() && c != '\n' && c != '\t',
        "\u{fffd}",
    )
}
