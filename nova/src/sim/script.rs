//! Reads workloads. The language is described in the [module's documentation](super).

use alloc::vec::Vec;
use core::str::{FromStr, SplitWhitespace};

use super::failure::{Checked, Failure};
use crate::{FallocateMode, RenameMode};

/// One operation of a script.
#[derive(Clone, Copy)]
pub(super) struct Step<'a> {
    pub text: &'a str,
    pub op: Op<'a>,
    /// Whether an error is fine, provided that the model gives the same one.
    pub may_fail: bool,
}

/// A `file` is a path, whose last symlink is not followed, or a handle such as `#1`.
#[derive(Clone, Copy)]
pub(super) enum Op<'a> {
    Create {
        path: &'a str,
        kind: Kind<'a>,
    },
    Link {
        file: &'a str,
        path: &'a str,
    },
    Unlink {
        path: &'a str,
    },
    RemoveDir {
        path: &'a str,
    },
    Rename {
        from: &'a str,
        to: &'a str,
        mode: RenameMode,
    },
    Open {
        handle: &'a str,
        file: &'a str,
    },
    OpenEmpty {
        path: &'a str,
    },
    Temporary {
        handle: &'a str,
        dir: &'a str,
    },
    Close {
        handle: &'a str,
    },
    On {
        file: &'a str,
        op: FileOp<'a>,
    },
    Unmap,
    Snapshot {
        name: &'a str,
    },
    Forget {
        name: &'a str,
    },
    Rollback {
        name: &'a str,
    },
    Reclaim,
    Scrub,
    Lane(usize),
    Remount,
    Crash,
}

#[derive(Clone, Copy)]
pub(super) enum Kind<'a> {
    File,
    Directory,
    Symlink(&'a str),
    Device(u64),
}

#[derive(Clone, Copy)]
pub(super) enum FileOp<'a> {
    Read,
    Write {
        offset: u64,
        length: usize,
    },
    Append {
        length: usize,
    },
    Truncate {
        size: u64,
    },
    Fallocate {
        mode: FallocateMode,
        offset: u64,
        length: u64,
    },
    Chmod {
        mode: u32,
    },
    Chown {
        uid: u32,
        gid: u32,
    },
    Touch {
        seconds: i64,
    },
    SetXattr {
        name: &'a str,
        length: usize,
    },
    RemoveXattr {
        name: &'a str,
    },
    Load {
        offset: u64,
    },
    Store {
        offset: u64,
        length: usize,
        persist: bool,
    },
    Msync,
    Damage {
        offset: u64,
        poison: bool,
    },
    MachineCheck {
        offset: u64,
    },
}

pub(super) fn parse(script: &str) -> Checked<Vec<Step<'_>>> {
    let texts = script
        .split([';', '\n'])
        .map(str::trim)
        .filter(|text| !text.is_empty());
    let step = |text| {
        parse_step(text).ok_or_else(|| Failure::new(format_args!("cannot read the step `{text}`")))
    };
    texts.map(step).collect()
}

fn parse_step(text: &str) -> Option<Step<'_>> {
    let mut words = Words(text.strip_prefix('?').unwrap_or(text).split_whitespace());
    let op = words.op()?;
    words.text().is_none().then_some(Step {
        text,
        op,
        may_fail: text.starts_with('?'),
    })
}

struct Words<'a>(SplitWhitespace<'a>);

impl<'a> Words<'a> {
    fn text(&mut self) -> Option<&'a str> {
        self.0.next()
    }

    fn number<T: FromStr>(&mut self) -> Option<T> {
        self.text()?.parse().ok()
    }

    fn handle(&mut self) -> Option<&'a str> {
        self.text().filter(|word| word.starts_with('#'))
    }

    fn op(&mut self) -> Option<Op<'a>> {
        Some(match self.text()? {
            "create" => Op::Create {
                path: self.text()?,
                kind: Kind::File,
            },
            "mkdir" => Op::Create {
                path: self.text()?,
                kind: Kind::Directory,
            },
            "symlink" => Op::Create {
                kind: Kind::Symlink(self.text()?),
                path: self.text()?,
            },
            "mknod" => Op::Create {
                path: self.text()?,
                kind: Kind::Device(self.number()?),
            },
            "link" => Op::Link {
                file: self.text()?,
                path: self.text()?,
            },
            "unlink" => Op::Unlink { path: self.text()? },
            "rmdir" => Op::RemoveDir { path: self.text()? },
            "rename" => self.rename(RenameMode::Replace)?,
            "rename-new" => self.rename(RenameMode::NoReplace)?,
            "exchange" => self.rename(RenameMode::Exchange)?,
            "open" => Op::Open {
                handle: self.handle()?,
                file: self.text()?,
            },
            "empty" => Op::OpenEmpty { path: self.text()? },
            "tmpfile" => Op::Temporary {
                handle: self.handle()?,
                dir: self.text()?,
            },
            "close" => Op::Close {
                handle: self.handle()?,
            },
            "unmap" => Op::Unmap,
            "snapshot" => Op::Snapshot { name: self.text()? },
            "forget" => Op::Forget { name: self.text()? },
            "rollback" => Op::Rollback { name: self.text()? },
            "reclaim" => Op::Reclaim,
            "scrub" => Op::Scrub,
            "lane" => Op::Lane(self.number()?),
            "remount" => Op::Remount,
            "crash" => Op::Crash,
            verb => Op::On {
                file: self.text()?,
                op: self.file_op(verb)?,
            },
        })
    }

    fn file_op(&mut self, verb: &str) -> Option<FileOp<'a>> {
        Some(match verb {
            "read" => FileOp::Read,
            "write" => FileOp::Write {
                offset: self.number()?,
                length: self.number()?,
            },
            "append" => FileOp::Append {
                length: self.number()?,
            },
            "truncate" => FileOp::Truncate {
                size: self.number()?,
            },
            "allocate" => self.fallocate(FallocateMode::Allocate)?,
            "allocate-keep" => self.fallocate(FallocateMode::AllocateKeepSize)?,
            "punch" => self.fallocate(FallocateMode::PunchHole)?,
            "zero" => self.fallocate(FallocateMode::ZeroRange)?,
            "zero-keep" => self.fallocate(FallocateMode::ZeroRangeKeepSize)?,
            "chmod" => FileOp::Chmod {
                mode: u32::from_str_radix(self.text()?, 8).ok()?,
            },
            "chown" => FileOp::Chown {
                uid: self.number()?,
                gid: self.number()?,
            },
            "touch" => FileOp::Touch {
                seconds: self.number()?,
            },
            "setxattr" => FileOp::SetXattr {
                name: self.text()?,
                length: self.number()?,
            },
            "removexattr" => FileOp::RemoveXattr { name: self.text()? },
            "load" => FileOp::Load {
                offset: self.number()?,
            },
            "store" | "persist" => FileOp::Store {
                offset: self.number()?,
                length: self.number()?,
                persist: verb == "persist",
            },
            "msync" => FileOp::Msync,
            "damage" | "poison" => FileOp::Damage {
                offset: self.number()?,
                poison: verb == "poison",
            },
            "machine-check" => FileOp::MachineCheck {
                offset: self.number()?,
            },
            _ => return None,
        })
    }

    fn rename(&mut self, mode: RenameMode) -> Option<Op<'a>> {
        Some(Op::Rename {
            from: self.text()?,
            to: self.text()?,
            mode,
        })
    }

    fn fallocate(&mut self, mode: FallocateMode) -> Option<FileOp<'a>> {
        Some(FileOp::Fallocate {
            mode,
            offset: self.number()?,
            length: self.number()?,
        })
    }
}

/// `length` bytes that depend on `seed`. None is zero, so they never pass for a hole.
pub fn pattern(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = alloc::vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes.iter_mut().for_each(|byte| *byte = (*byte).max(1));
    bytes
}
