//! Commands that read, copy and resize what files hold.

use alloc::vec;

use nova_client::{self as fs, Allocation, AsPath, DirEntry, File, FileType, Metadata};

use super::names::for_each_destination;
use crate::builtin::{Builtin, MANY};
use crate::call::{About, Call, Failure, Outcome};
use crate::walk::{Step, Walk};
use crate::{interrupt, values};

const CHUNK: usize = 256 << 10;
const INTO_ITSELF: &str = "a directory cannot be copied into itself";
/// A directory made there would be a snapshot.
const INTO_SNAPSHOTS: &str = "nothing can be copied into /.snapshots";

pub const ALL: &[Builtin] = &[
    Builtin {
        usage: "cat [FILE]...",
        about: "Print files, or standard input",
        options: &[],
        operands: 0..=MANY,
        run: cat,
    },
    Builtin {
        usage: "cp [-r] SOURCE... TARGET",
        about: "Copy files, keeping their holes",
        options: &[(
            "-r, -R, --recursive",
            "also directories, and symlinks as symlinks",
        )],
        operands: 2..=MANY,
        run: |call| for_each_destination(call, cp),
    },
    Builtin {
        usage: "truncate -s [+|-]SIZE FILE...",
        about: "Cut a file, or extend it with a hole",
        options: &[("-s, --size SIZE", "the new size, or with + or - the change")],
        operands: 1..=MANY,
        run: truncate,
    },
    Builtin {
        usage: "fallocate [-n] [-p|-z] [-o OFFSET] -l LENGTH FILE",
        about: "Allocate, zero or free a range of a file",
        options: &[
            ("-l, --length LENGTH", "the size of the range"),
            ("-o, --offset OFFSET", "where it starts, 0 by default"),
            ("-n, --keep-size", "do not grow the file"),
            ("-p, --punch-hole", "zero the range and free its space"),
            ("-z, --zero-range", "zero the range and keep it allocated"),
        ],
        operands: 1..=1,
        run: fallocate,
    },
];

fn cat(call: &mut Call) -> Outcome {
    if call.operands.is_empty() {
        call.operands.push(b"-");
    }
    let mut buffer = vec![0; CHUNK];
    call.each_operand(0, |call, path| {
        let streams = call.streams;
        let file = (path != b"-").then(|| File::open(path)).transpose()?;
        if let (Some(from), Some(to)) = (
            file.as_ref().or(streams.input.file()),
            streams.output.file(),
        ) {
            let from = from.metadata()?;
            if from.size > 0 && from.ino == to.metadata()?.ino {
                return Err("it is also the output, and would grow without end".into());
            }
        }
        loop {
            let length = match &file {
                Some(file) => file.read(&mut buffer)?,
                None => streams.input.read(&mut buffer)?,
            };
            if length == 0 {
                return Ok(());
            }
            call.print(&buffer[..length])?;
            call.flush()?;
            interrupt::check()?;
        }
    })
}

fn cp(call: &mut Call, source: &[u8], target: &[u8]) -> Outcome {
    let recursive = call.has("-r");
    let original = if recursive {
        fs::symlink_metadata(source)
    } else {
        fs::metadata(source)
    }?;
    if !original.is_dir() {
        return copy_one(source, target, &original).about(target);
    }
    if !recursive {
        return Err("is a directory; cp -r copies those".into());
    }
    if is_within(target, &original).about(target)? {
        return Err(INTO_ITSELF.into());
    }
    let snapshots = fs::metadata("/.snapshots")?;
    if is_within(target, &snapshots).about(target)? {
        return Err(INTO_SNAPSHOTS.into());
    }
    if !fs::metadata(target).is_ok_and(|found| found.is_dir()) {
        copy_one(source, target, &original).about(target)?;
    }

    let mut walk = Walk::new(source)?;
    let mut copy = open_directory(target).about(target)?;
    while let Some(step) = walk.next()? {
        let Step::Found(DirEntry { name, .. }) = step else {
            copy = open_directory(copy.at(".."))?;
            continue;
        };
        let mut copy_entry = || -> Outcome {
            let (from, to) = (walk.directory().at(&name), copy.at(&name));
            let file = fs::symlink_metadata(from)?;
            copy_one(from, to, &file)?;
            if file.is_dir() {
                copy = open_directory(to.no_follow())?;
                match copy.metadata()?.ino {
                    ino if ino == original.ino => return Err(INTO_ITSELF.into()),
                    ino if ino == snapshots.ino => return Err(INTO_SNAPSHOTS.into()),
                    _ => walk.enter(&name)?,
                }
            }
            Ok(())
        };
        copy_entry().or_else(|error| Err(error).about(&walk.path(&name)))?;
    }
    Ok(())
}

/// A directory's copy starts empty.
fn copy_one(source: impl AsPath, target: impl AsPath, original: &Metadata) -> fs::Result<()> {
    let is_there = || fs::metadata(fs::no_follow(&target)).is_ok_and(|found| found.is_dir());
    match original.file_type() {
        FileType::File => fs::copy(source, target).map(drop),
        FileType::Symlink => fs::symlink(fs::read_link(source)?, target),
        FileType::Directory if is_there() => Ok(()),
        kind => fs::mknod(target, kind, original.permissions(), original.device),
    }
}

fn open_directory(path: impl AsPath) -> fs::Result<File> {
    File::options().directory(true).open(path)
}

/// Whether `path`, which need not exist, is `directory` or lies below it.
fn is_within(path: &[u8], directory: &Metadata) -> fs::Result<bool> {
    let open = |path: &[u8]| open_directory(values::join(path, b"."));
    let mut at = open(path).or_else(|_| open(values::parent_and_name(path).0))?;
    loop {
        let (ino, parent) = (at.metadata()?.ino, File::options().open(at.at(".."))?);
        if ino == directory.ino || ino == parent.metadata()?.ino {
            return Ok(ino == directory.ino);
        }
        at = parent;
    }
}

fn truncate(call: &mut Call) -> Outcome {
    let size = call
        .value("-s")
        .ok_or(Failure::usage("the size is missing"))?;
    let (resize, amount): (fn(u64, u64) -> u64, _) = match size {
        [b'+', amount @ ..] => (u64::saturating_add, amount),
        [b'-', amount @ ..] => (u64::saturating_sub, amount),
        _ => (|_, size| size, size),
    };
    let amount = values::size(amount)?;
    call.each_operand(0, |_, path| {
        let file = File::options().write(true).create(true).open(path)?;
        Ok(file.set_len(resize(file.metadata()?.size, amount))?)
    })
}

fn fallocate(call: &mut Call) -> Outcome {
    let length = values::size(
        call.value("-l")
            .ok_or(Failure::usage("the length is missing"))?,
    )?;
    let offset = call.value("-o").map_or(Ok(0), values::size)?;
    let how = match (call.has("-p"), call.has("-z"), call.has("-n")) {
        (true, true, _) => return Err(Failure::usage("-p and -z exclude each other")),
        (true, false, _) => Allocation::PunchHole,
        (false, true, false) => Allocation::ZeroRange,
        (false, true, true) => Allocation::ZeroRangeKeepSize,
        (false, false, false) => Allocation::Allocate,
        (false, false, true) => Allocation::AllocateKeepSize,
    };
    let options = File::options()
        .write(true)
        .create(!call.has("-p") && !call.has("-z"));
    call.each_operand(0, |_, path| {
        Ok(options.open(path)?.allocate(how, offset, length)?)
    })
}
