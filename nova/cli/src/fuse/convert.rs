//! Translates values between FUSE and the library.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use fuser::{Errno, FileAttr, FileType, INodeNo, RenameFlags, TimeOrNow};
use nova::limits::PAGE_SIZE;
use nova::{
    Error, FallocateMode, FileKind, OpenFlags, RenameMode, Result, SetTime, Stat, Timestamp,
    XattrMode,
};
use rustix::fs::{FallocateFlags, OFlags, XattrFlags};

/// The kernel's `__FMODE_EXEC`: this open is for `execve`.
const OPEN_TO_EXECUTE: i32 = 0x20;

pub fn errno(error: Error) -> Errno {
    Errno::from_i32(error.errno())
}

pub fn attributes(stat: &Stat) -> FileAttr {
    FileAttr {
        ino: INodeNo(stat.ino),
        size: stat.size,
        blocks: stat.pages * (PAGE_SIZE / 512),
        atime: system_time(stat.accessed),
        mtime: system_time(stat.modified),
        ctime: system_time(stat.changed),
        crtime: system_time(stat.created),
        kind: file_type(stat.kind),
        perm: stat.mode as u16,
        nlink: stat.links,
        uid: stat.uid,
        gid: stat.gid,
        // Every device number that Linux can make has the same low 32 bits in both encodings.
        rdev: stat.device as u32,
        blksize: PAGE_SIZE as u32,
        flags: 0,
    }
}

pub fn file_type(kind: FileKind) -> FileType {
    match kind {
        FileKind::Fifo => FileType::NamedPipe,
        FileKind::CharDevice => FileType::CharDevice,
        FileKind::Directory => FileType::Directory,
        FileKind::BlockDevice => FileType::BlockDevice,
        FileKind::File => FileType::RegularFile,
        FileKind::Symlink => FileType::Symlink,
        FileKind::Socket => FileType::Socket,
    }
}

fn system_time(time: Timestamp) -> SystemTime {
    let seconds = Duration::from_secs(time.seconds.unsigned_abs());
    let whole = if time.seconds < 0 {
        UNIX_EPOCH - seconds
    } else {
        UNIX_EPOCH + seconds
    };
    whole + Duration::from_nanos(time.nanoseconds.into())
}

pub fn set_time(time: TimeOrNow) -> SetTime {
    const BILLION: i128 = 1_000_000_000;
    let TimeOrNow::SpecificTime(time) = time else {
        return SetTime::Now;
    };
    let nanoseconds = match time.duration_since(UNIX_EPOCH) {
        Ok(after) => after.as_nanos() as i128,
        Err(before) => -(before.duration().as_nanos() as i128),
    };
    SetTime::To(Timestamp {
        seconds: nanoseconds.div_euclid(BILLION) as i64,
        nanoseconds: nanoseconds.rem_euclid(BILLION) as u32,
    })
}

/// The permissions that an open needs.
pub fn access(flags: i32) -> nova::Access {
    use nova::Access;
    match OFlags::from_bits_retain(flags as u32) & OFlags::RWMODE {
        _ if flags & OPEN_TO_EXECUTE != 0 => Access::EXECUTE,
        OFlags::RDONLY => Access::READ,
        OFlags::WRONLY => Access::WRITE,
        _ => Access::READ | Access::WRITE,
    }
}

pub fn is_noatime(flags: i32) -> bool {
    OFlags::from_bits_retain(flags as u32).contains(OFlags::NOATIME)
}

pub fn open_flags(flags: i32) -> OpenFlags {
    let (given, wanted) = (OFlags::from_bits_retain(flags as u32), access(flags));
    let mut flags = OpenFlags::empty();
    flags.set(OpenFlags::READ, wanted.contains(nova::Access::READ));
    flags.set(OpenFlags::WRITE, wanted.contains(nova::Access::WRITE));
    flags.set(OpenFlags::EXCLUSIVE, given.contains(OFlags::EXCL));
    flags.set(OpenFlags::TRUNCATE, given.contains(OFlags::TRUNC));
    flags
}

pub fn rename_mode(flags: RenameFlags) -> Result<RenameMode> {
    match flags {
        RenameFlags::RENAME_NOREPLACE => Ok(RenameMode::NoReplace),
        RenameFlags::RENAME_EXCHANGE => Ok(RenameMode::Exchange),
        _ if flags.is_empty() => Ok(RenameMode::Replace),
        _ => Err(Error::Invalid("unknown rename flags")),
    }
}

pub fn fallocate_mode(mode: i32) -> Result<FallocateMode> {
    const ALLOCATE: FallocateFlags = FallocateFlags::empty();
    let flags = FallocateFlags::from_bits_retain(mode as u32);
    let keep_size = flags.contains(FallocateFlags::KEEP_SIZE);
    match (flags.difference(FallocateFlags::KEEP_SIZE), keep_size) {
        (ALLOCATE, false) => Ok(FallocateMode::Allocate),
        (ALLOCATE, true) => Ok(FallocateMode::AllocateKeepSize),
        (FallocateFlags::PUNCH_HOLE, true) => Ok(FallocateMode::PunchHole),
        (FallocateFlags::ZERO_RANGE, false) => Ok(FallocateMode::ZeroRange),
        (FallocateFlags::ZERO_RANGE, true) => Ok(FallocateMode::ZeroRangeKeepSize),
        _ => Err(Error::Unsupported("unknown fallocate mode")),
    }
}

pub fn xattr_mode(flags: i32) -> Result<XattrMode> {
    match XattrFlags::from_bits_retain(flags as u32) {
        XattrFlags::CREATE => Ok(XattrMode::Create),
        XattrFlags::REPLACE => Ok(XattrMode::Replace),
        flags if flags.is_empty() => Ok(XattrMode::Any),
        _ => Err(Error::Invalid("unknown attribute flags")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_survive_the_round_trip_on_both_sides_of_1970() {
        for seconds in [i64::MIN, -2, -1, 0, 1, i64::MAX] {
            for nanoseconds in [0, 1, 999_999_999] {
                let time = Timestamp {
                    seconds,
                    nanoseconds,
                };
                assert_eq!(
                    set_time(TimeOrNow::SpecificTime(system_time(time))),
                    SetTime::To(time)
                );
            }
        }
    }
}
