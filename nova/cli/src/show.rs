//! How names, sizes, times, errors and progress look. A name from an image is hostile to a
//! terminal, so it reaches one only through [`escaped`].

use std::fmt::Write as _;
use std::io::{self, IsTerminal, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use indicatif::{BinaryBytes, ProgressBar, ProgressFinish, ProgressStyle};
use nova::Timestamp;

/// A name on one line, with backslashes, control characters and bytes that are not UTF-8 escaped.
pub fn escaped(name: &[u8]) -> String {
    let mut text = String::new();
    for chunk in name.utf8_chunks() {
        text += &without_controls(&chunk.valid().replace('\\', r"\\"));
        for byte in chunk.invalid() {
            let _ = write!(text, r"\x{byte:02x}");
        }
    }
    text
}

fn without_controls(text: &str) -> String {
    let mut safe = String::new();
    for c in text.chars() {
        let reorders_text = matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
        if c.is_control() || reorders_text {
            safe.extend(c.escape_default());
        } else {
            safe.push(c);
        }
    }
    safe
}

/// A path for a message.
pub fn path(path: impl AsRef<Path>) -> String {
    escaped(path.as_ref().as_os_str().as_bytes())
}

/// A name for standard output: escaped for a terminal, exact for a program.
pub fn listed(name: &[u8]) -> Vec<u8> {
    if io::stdout().is_terminal() {
        escaped(name).into_bytes()
    } else {
        name.to_vec()
    }
}

/// A size such as `1.50 GiB`.
pub fn size(bytes: u64) -> String {
    BinaryBytes(bytes).to_string()
}

/// A count with its noun: `1 file`, `2 files`.
pub fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// A time in UTC, to the second. One beyond the calendar is given as seconds since 1970.
pub fn time(time: Timestamp) -> String {
    match jiff::Timestamp::from_second(time.seconds) {
        Ok(time) => time.to_string(),
        Err(_) => format!("@{}", time.seconds),
    }
}

/// Prints an error and its causes as one line.
pub fn error(error: &anyhow::Error) {
    let line = without_controls(&format!("{error:#}"));
    // With standard error gone there is nobody left to tell.
    let _ = writeln!(io::stderr(), "novafs: {line}");
}

/// A progress bar on standard error, drawn only if that is a terminal and erased when dropped.
pub fn progress(activity: &'static str, total: u64) -> ProgressBar {
    let style = ProgressStyle::with_template("{msg} [{wide_bar}] {percent:>3}% {eta:>4}");
    ProgressBar::new(total)
        .with_style(style.expect("the template is valid").progress_chars("=> "))
        .with_message(activity)
        .with_finish(ProgressFinish::AndClear)
}

/// Moves a bar for one of the library's long calls, which report the work done and the total.
pub fn advance(bar: &ProgressBar) -> impl FnMut(u64, u64) {
    move |done, total| {
        bar.set_length(total);
        bar.set_position(done);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn escaping_keeps_text_and_defuses_the_rest() {
        assert_eq!(escaped("café au lait".as_bytes()), "café au lait");
        assert_eq!(escaped(b"a\nb\x1b[2J\xff\\n"), r"a\nb\u{1b}[2J\xff\\n");
        assert_eq!(escaped("\u{9b}\u{202e}".as_bytes()), r"\u{9b}\u{202e}");
    }

    #[test]
    fn every_time_can_be_shown() {
        let at = |seconds| {
            time(Timestamp {
                seconds,
                nanoseconds: 5,
            })
        };
        assert_eq!(at(1_500_000_000), "2017-07-14T02:40:00Z");
        assert_eq!(at(-1), "1969-12-31T23:59:59Z");
        assert_eq!(at(i64::MAX), "@9223372036854775807");
    }
}
