//! Commands that make, move and remove names.

use alloc::format;

use nova_client::{self as fs, DirEntry, FileType};
use nova_line::quote;
use runtime::error::ENOENT;

use crate::builtin::{Builtin, MANY};
use crate::call::{About, Call, Failure, Outcome};
use crate::values;
use crate::walk::{Step, Walk};

const NODE_MODE: u32 = 0o644;

pub const ALL: &[Builtin] = &[
    Builtin {
        usage: "mkdir [-p] DIRECTORY...",
        about: "Make directories",
        options: &[(
            "-p, --parents",
            "and any missing above them; no error if they exist",
        )],
        operands: 1..=MANY,
        run: mkdir,
    },
    Builtin {
        usage: "rmdir DIRECTORY...",
        about: "Remove empty directories",
        options: &[],
        operands: 1..=MANY,
        run: |call| call.each_operand(0, |_, path| Ok(fs::remove_dir(path)?)),
    },
    Builtin {
        usage: "rm [-rf] PATH...",
        about: "Remove files",
        options: &[
            (
                "-r, -R, --recursive",
                "also directories, with all that they hold",
            ),
            ("-f, --force", "no error if there is no such file"),
        ],
        operands: 1..=MANY,
        run: |call| call.each_operand(0, rm),
    },
    Builtin {
        usage: "mv [-n|-x] SOURCE... TARGET",
        about: "Rename, move or swap files, atomically",
        options: &[
            (
                "-n, --no-replace, --no-clobber",
                "fail if the target exists",
            ),
            ("-x, --exchange", "swap the two"),
        ],
        operands: 2..=MANY,
        run: mv,
    },
    Builtin {
        usage: "ln [-s] SOURCE... LINK",
        about: "Make hard links or symlinks",
        options: &[("-s, --symbolic", "a symlink")],
        operands: 2..=MANY,
        run: |call| for_each_destination(call, ln),
    },
    Builtin {
        usage: "mkfifo PATH...",
        about: "Make FIFO nodes",
        options: &[],
        operands: 1..=MANY,
        run: |call| {
            call.each_operand(0, |_, path| {
                Ok(fs::mknod(path, FileType::Fifo, NODE_MODE, 0)?)
            })
        },
    },
    Builtin {
        usage: "mknod PATH p | PATH s | PATH c MAJOR MINOR | PATH b MAJOR MINOR",
        about: "Make a FIFO, socket, character device or block device node",
        options: &[],
        operands: 2..=4,
        run: mknod,
    },
];

/// Runs `action` on each operand but the last, and where that last one would have it go.
pub fn for_each_destination(
    call: &mut Call,
    action: fn(&mut Call, &[u8], &[u8]) -> Outcome,
) -> Outcome {
    let target = call.operands.pop().unwrap_or_default();
    if fs::metadata(target).is_ok_and(|found| found.is_dir()) {
        call.each_operand(0, |call, source| {
            action(
                call,
                source,
                &values::join(target, values::parent_and_name(source).1),
            )
        })
    } else if call.operands.len() == 1 {
        call.each_operand(0, |call, source| action(call, source, target))
    } else {
        Err("with several sources, the target must be a directory").about(target)
    }
}

fn mkdir(call: &mut Call) -> Outcome {
    call.each_operand(0, |call, path| {
        Ok(if call.has("-p") {
            fs::create_dir_all(path)
        } else {
            fs::create_dir(path)
        }?)
    })
}

fn rm(call: &mut Call, path: &[u8]) -> Outcome {
    let file = match fs::symlink_metadata(path) {
        Err(error) if error.errno() == ENOENT && call.has("-f") => return Ok(()),
        found => found?,
    };
    if !file.is_dir() {
        return Ok(fs::remove_file(path)?);
    }
    if !call.has("-r") {
        return Err("is a directory; rm -r removes those".into());
    }
    if matches!(values::parent_and_name(path).1, b"." | b"..") || file.ino == fs::metadata("/")?.ino
    {
        return Err("rm leaves '.', '..' and the root alone".into());
    }
    let mut walk = Walk::new(path)?;
    while let Some(step) = walk.next()? {
        let (removed, name) = match &step {
            Step::Found(DirEntry {
                name,
                file_type: FileType::Directory,
                ..
            }) => (walk.enter(name), name),
            Step::Found(DirEntry { name, .. }) => (
                fs::remove_file(walk.directory().at(name)).map_err(Failure::from),
                name,
            ),
            Step::Left(name) => (
                fs::remove_dir(walk.directory().at(name)).map_err(Failure::from),
                name,
            ),
        };
        removed.or_else(|error| Err(error).about(&walk.path(name)))?;
    }
    Ok(fs::remove_dir(path)?)
}

fn mv(call: &mut Call) -> Outcome {
    match (call.has("-x"), call.has("-n"), &call.operands[..]) {
        (true, false, [one, other]) => fs::exchange(one, other)
            .map_err(|error| between("with", other, error))
            .about(one),
        (true, ..) => Err(Failure::usage("-x takes two paths, and excludes -n")),
        (false, ..) => for_each_destination(call, |call, from, to| {
            let moved = if call.has("-n") {
                fs::rename_no_replace(from, to)
            } else {
                fs::rename(from, to)
            };
            moved.map_err(|error| between("to", to, error))
        }),
    }
}

fn ln(call: &mut Call, source: &[u8], link: &[u8]) -> Outcome {
    let linked = if call.has("-s") {
        fs::symlink(source, link)
    } else {
        fs::hard_link(source, link)
    };
    linked.map_err(|error| between("as", link, error))
}

/// An error that either of two paths may have caused.
fn between(relation: &str, other: &[u8], error: fs::Error) -> Failure {
    format!("{relation} {}: {error}", quote(other)).into()
}

fn mknod(call: &mut Call) -> Outcome {
    let device = |major, minor| -> Outcome<u64> {
        let number = |text| values::number(text, "a device number");
        Ok(join_device(number(major)?, number(minor)?))
    };
    let (kind, device) = match call.operands[1..] {
        [b"p"] => (FileType::Fifo, 0),
        [b"s"] => (FileType::Socket, 0),
        [b"c", major, minor] => (FileType::CharDevice, device(major, minor)?),
        [b"b", major, minor] => (FileType::BlockDevice, device(major, minor)?),
        _ => {
            return Err(Failure::usage(
                "the type is p or s, or else c or b with two numbers",
            ));
        }
    };
    fs::mknod(call.operands[0], kind, NODE_MODE, device).about(call.operands[0])
}

/// Linux's `dev_t`, so that the host sees the same numbers.
fn join_device(major: u32, minor: u32) -> u64 {
    let (major, minor) = (u64::from(major), u64::from(minor));
    (major >> 12) << 44 | (minor >> 8) << 20 | (major & 0xfff) << 8 | minor & 0xff
}

pub fn split_device(device: u64) -> (u32, u32) {
    let major = (device >> 44) << 12 | (device >> 8) & 0xfff;
    (major as u32, ((device >> 20) << 8 | device & 0xff) as u32)
}
