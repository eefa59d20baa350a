//! Commands that show names and attributes.

use alloc::format;
use alloc::string::{String, ToString};
use alloc::vec::Vec;

use nova_client::{self as fs, FileType, Metadata};

use super::names::split_device;
use crate::builtin::{Builtin, MANY};
use crate::call::{Call, Outcome};
use crate::values::{self, TABLE_ROWS, show_size, show_time};
use crate::{sorted, streams};

pub const ALL: &[Builtin] = &[
    Builtin {
        usage: "ls [-1adhil] [PATH]...",
        about: "List directories",
        options: &[
            (
                "-l",
                "with mode, links, owner, group, size and time of modification (UTC)",
            ),
            ("-a, --all", "also names that start with a dot"),
            (
                "-d, --directory",
                "directories themselves, not what they hold",
            ),
            ("-h, --human-readable", "sizes in K, M and G"),
            ("-i, --inode", "with inode numbers"),
            ("-1", "one name a line"),
        ],
        operands: 0..=MANY,
        run: ls,
    },
    Builtin {
        usage: "stat [-L] PATH...",
        about: "Show all of a file's attributes",
        options: &[("-L, --dereference", "follow a symlink")],
        operands: 1..=MANY,
        run: |call| call.each_operand(0, stat),
    },
    Builtin {
        usage: "readlink LINK...",
        about: "Print a symlink's target",
        options: &[],
        operands: 1..=MANY,
        run: |call| {
            call.each_operand(0, |call, link| {
                call.print_line(call.shown(&fs::read_link(link)?))
            })
        },
    },
];

fn ls(call: &mut Call) -> Outcome {
    if call.operands.is_empty() {
        call.operands.push(b".");
    }
    let (mut files, mut directories) = (Vec::new(), Vec::new());
    call.each_operand(0, |call, path| {
        let own = fs::symlink_metadata(path)?;
        let leads_to_directory =
            || !call.has("-l") && fs::metadata(path).is_ok_and(|to| to.is_dir());
        let opened = !call.has("-d") && (own.is_dir() || leads_to_directory());
        if opened { &mut directories } else { &mut files }.push(path.to_vec());
        Ok(())
    })?;

    let mut first = files.is_empty();
    files.sort_unstable();
    for block in files.chunks(TABLE_ROWS) {
        list(call, b"", &Vec::from_iter(block.iter().map(Vec::as_slice)))?;
    }
    call.each(
        &Vec::from_iter(directories.iter().map(Vec::as_slice)),
        |call, directory| {
            let (listing, all) = (fs::read_dir(directory)?, call.has("-a"));
            if call.operands.len() > 1 {
                call.print(if core::mem::take(&mut first) {
                    ""
                } else {
                    "\n"
                })?;
                call.print(call.shown(directory))?;
                call.print(":\n")?;
            }
            let wanted = |name: &[u8]| all || !name.starts_with(b".");
            sorted::for_each_block(listing, wanted, TABLE_ROWS, |names| {
                list(call, directory, names)
            })
        },
    )
}

fn list(call: &mut Call, directory: &[u8], names: &[&[u8]]) -> Outcome {
    if !call.has("-l") && !call.has("-i") {
        let shown: Vec<_> = names.iter().map(|name| call.shown(name)).collect();
        if call.streams.output.is_terminal && !call.has("-1") {
            return call.print(columns(&shown, streams::columns()));
        }
        return shown.iter().try_for_each(|name| call.print_line(name));
    }

    let mut rows = Vec::new();
    call.each(names, |call, name| {
        rows.push(row(call, &values::join(directory, name), name)?);
        Ok(())
    })?;
    let inode = if call.has("-i") { ">" } else { "" };
    let details = if call.has("-l") { "<>>>><" } else { "" };
    call.print(values::table(&format!("{inode}{details}<"), &rows))
}

fn row(call: &Call, path: &[u8], name: &[u8]) -> Outcome<Vec<Vec<u8>>> {
    let file = fs::symlink_metadata(path)?;
    let mut cells = Vec::from_iter(call.has("-i").then(|| file.ino.to_string()));
    let mut name = call.shown(name);
    if call.has("-l") {
        let size = if call.has("-h") {
            show_size(file.size)
        } else {
            file.size.to_string()
        };
        cells.push(show_mode(&file));
        cells.extend([file.links, file.uid, file.gid].map(|number| number.to_string()));
        cells.extend([show_device(&file).unwrap_or(size), show_time(file.modified)]);
        name.extend(arrow(call, path, &file)?);
    }
    Ok(cells
        .into_iter()
        .map(String::into_bytes)
        .chain([name])
        .collect())
}

/// As many columns as fit, each read downwards.
fn columns(names: &[Vec<u8>], room: usize) -> Vec<u8> {
    let widths: Vec<_> = names.iter().map(|name| values::width(name) + 2).collect();
    let fits = |&height: &usize| {
        widths
            .chunks(height)
            .flat_map(|column| column.iter().max())
            .sum::<usize>()
            <= room + 2
    };
    let mut heights = (2..=room / 3)
        .rev()
        .map(|count| names.len().div_ceil(count).max(1));
    let height = heights.find(fits).unwrap_or(names.len()).min(names.len());
    let row = |first| Vec::from_iter(names[first..].iter().step_by(height));
    values::table(&"<".repeat(room), &Vec::from_iter((0..height).map(row)))
}

fn stat(call: &mut Call, path: &[u8]) -> Outcome {
    let file = if call.has("-L") {
        fs::metadata(path)
    } else {
        fs::symlink_metadata(path)
    }?;
    call.print_line(
        [
            b"    File: ",
            &call.shown(path)[..],
            &arrow(call, path, &file)?[..],
        ]
        .concat(),
    )?;
    let time = |time: fs::Time| Some(format!("{}.{:09} UTC", show_time(time), time.nanoseconds));
    let fields = [
        ("Type", Some(describe(file.file_type()).1.into())),
        ("Device", show_device(&file)),
        ("Size", Some(file.size.to_string())),
        ("Stored", Some((file.blocks * 512).to_string())),
        ("Inode", Some(file.ino.to_string())),
        ("Links", Some(file.links.to_string())),
        (
            "Mode",
            Some(format!("{:04o} {}", file.permissions(), show_mode(&file))),
        ),
        ("Owner", Some(format!("{}:{}", file.uid, file.gid))),
        ("Accessed", time(file.accessed)),
        ("Modified", time(file.modified)),
        ("Changed", time(file.changed)),
        ("Created", time(file.created)),
    ];
    let mut lines = fields
        .into_iter()
        .filter_map(|(label, value)| Some(format!("{label:>8}: {}", value?)));
    lines.try_for_each(|line| call.print_line(line))
}

/// What follows a symlink's name.
fn arrow(call: &Call, path: &[u8], file: &Metadata) -> Outcome<Vec<u8>> {
    Ok(match file.is_symlink() {
        true => [b" -> ", &call.shown(&fs::read_link(path)?)[..]].concat(),
        false => Vec::new(),
    })
}

fn describe(kind: FileType) -> (char, &'static str) {
    match kind {
        FileType::File => ('-', "regular file"),
        FileType::Directory => ('d', "directory"),
        FileType::Symlink => ('l', "symlink"),
        FileType::Fifo => ('p', "FIFO"),
        FileType::Socket => ('s', "socket"),
        FileType::CharDevice => ('c', "character device"),
        FileType::BlockDevice => ('b', "block device"),
    }
}

fn show_device(file: &Metadata) -> Option<String> {
    let (major, minor) = split_device(file.device);
    matches!(
        file.file_type(),
        FileType::CharDevice | FileType::BlockDevice
    )
    .then(|| format!("{major},{minor}"))
}

fn show_mode(file: &Metadata) -> String {
    let mut text = String::from(describe(file.file_type()).0);
    for (shift, special, letters) in [
        (6, 0o4000, b"-xSs"),
        (3, 0o2000, b"-xSs"),
        (0, 0o1000, b"-xTt"),
    ] {
        let bits = file.mode >> shift;
        text.push(if bits & 4 != 0 { 'r' } else { '-' });
        text.push(if bits & 2 != 0 { 'w' } else { '-' });
        text.push(letters[(bits & 1) as usize + 2 * usize::from(file.mode & special != 0)].into());
    }
    text
}
