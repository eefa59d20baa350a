//! Reads and shows the values that commands share: numbers, sizes, times, paths and tables.

use alloc::string::{String, ToString};
use alloc::vec::Vec;
use alloc::{format, vec};
use core::str::FromStr;

use chrono::{DateTime, Datelike, NaiveDate, NaiveDateTime, NaiveTime, Timelike};
use nova_client::Time;
use nova_line::UnicodeWidthStr;

use crate::call::{Failure, Outcome};

/// A longer table is lined up in parts of this many rows, which bounds its memory.
pub const TABLE_ROWS: usize = 1024;

/// Reads `argument` with `read`, or says that it is not what was `expected`.
pub fn parse<T>(argument: &[u8], expected: &str, read: impl Fn(&str) -> Option<T>) -> Outcome<T> {
    let value = str::from_utf8(argument).ok().and_then(read);
    value.ok_or_else(|| Failure::invalid(argument, expected))
}

pub fn number<T: FromStr>(argument: &[u8], expected: &str) -> Outcome<T> {
    parse(argument, expected, |text| text.parse().ok())
}

pub fn size(argument: &[u8]) -> Outcome<u64> {
    parse(argument, "a size such as 4096, 4K or 1.5G", |text| {
        nova::parse_size(text).ok()
    })
}

pub fn show_size(bytes: u64) -> String {
    // Rounding may carry, so the unit is chosen after it.
    let in_units = "KMGTPE".chars().zip(1..).map(|(unit, power)| {
        (
            unit,
            (u128::from(bytes) * 10 + (1 << (10 * power - 1))) >> (10 * power),
        )
    });
    match in_units
        .take_while(|_| bytes >= 1024)
        .find(|&(_, tenths)| tenths < 10240)
    {
        Some((unit, tenths)) => format!("{}.{}{unit}", tenths / 10, tenths % 10),
        None => bytes.to_string(),
    }
}

pub fn time(argument: &[u8]) -> Outcome<Time> {
    parse(
        argument,
        "a time such as 2024-05-17, '2024-05-17 09:30:00' or @1715938200",
        |text| {
            if let Some(seconds) = text.strip_prefix('@') {
                return Some(Time::new(seconds.parse().ok()?, 0));
            }
            let text = text.trim().trim_end_matches(" UTC").replacen(' ', "T", 1);
            let moment = (DateTime::parse_from_rfc3339(&text).map(|moment| moment.naive_utc()))
                .or_else(|_| text.parse::<NaiveDateTime>())
                .or_else(|_| format!("{text}:00").parse())
                .or_else(|_| {
                    text.parse()
                        .map(|day: NaiveDate| day.and_time(NaiveTime::MIN))
                });
            let moment = moment.ok()?.and_utc();
            Some(Time::new(
                moment.timestamp(),
                moment.timestamp_subsec_nanos().into(),
            ))
        },
    )
}

/// To the second, in UTC.
pub fn show_time(time: Time) -> String {
    let Some(at) = DateTime::from_timestamp(time.seconds, 0) else {
        return format!("@{}", time.seconds);
    };
    let day = format!("{:04}-{:02}-{:02}", at.year(), at.month(), at.day());
    format!(
        "{day} {:02}:{:02}:{:02}",
        at.hour(),
        at.minute(),
        at.second()
    )
}

pub fn join(directory: &[u8], name: &[u8]) -> Vec<u8> {
    let slash: &[u8] = if directory.is_empty() || directory.ends_with(b"/") {
        b""
    } else {
        b"/"
    };
    [directory, slash, name].concat()
}

/// All up to and with the last slash, and the rest.
pub fn split(path: &[u8]) -> (&[u8], &[u8]) {
    path.split_at(
        path.iter()
            .rposition(|&byte| byte == b'/')
            .map_or(0, |slash| slash + 1),
    )
}

/// [`split`], ignoring slashes at the end.
pub fn parent_and_name(mut path: &[u8]) -> (&[u8], &[u8]) {
    while let [rest @ .., b'/'] = path
        && !rest.is_empty()
    {
        path = rest;
    }
    split(path)
}

pub fn width(cell: &[u8]) -> usize {
    String::from_utf8_lossy(cell).width()
}

/// Lines up `rows`. `alignments` has a `<` or a `>` for each column.
pub fn table<Cell: AsRef<[u8]>>(alignments: &str, rows: &[impl AsRef<[Cell]>]) -> Vec<u8> {
    let mut widths = vec![0; alignments.len()];
    for row in rows {
        for (widest, cell) in widths.iter_mut().zip(row.as_ref()) {
            *widest = width(cell.as_ref()).max(*widest);
        }
    }
    let mut text = Vec::new();
    for row in rows {
        let mut owed = 0;
        for ((cell, widest), side) in row.as_ref().iter().zip(&widths).zip(alignments.chars()) {
            let padding = widest - width(cell.as_ref());
            let before = if side == '>' { padding } else { 0 };
            text.resize(text.len() + owed + before, b' ');
            text.extend_from_slice(cell.as_ref());
            owed = padding - before + 2;
        }
        text.push(b'\n');
    }
    text
}
