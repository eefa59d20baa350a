//! Advisory locks, which the services keep.
//!
//! There every lock belongs to a handle. A POSIX lock belongs to a process, so each process that takes
//! one opens a handle that it keeps to itself.

use alloc::sync::Arc;
use core::ops::Range;

use linux_raw_sys::general::*;
use nova_client::{File, LockKind};

use super::table::{self, TABLE};
use super::{Description, Mount, Object};
use crate::cpu::user::User;
use crate::errno::*;
use crate::signal;

const WHOLE_FILE: Range<u64> = 0..u64::MAX;

pub fn flock(fd: i32, operation: u32) -> Result {
    let kind = match operation & !LOCK_NB {
        LOCK_SH => LockKind::Shared,
        LOCK_EX => LockKind::Exclusive,
        LOCK_UN => LockKind::Unlocked,
        _ => return Err(EINVAL),
    };
    let description = table::get(fd)?;
    signal::wait(|| {
        Ok(description
            .file(ENOLCK)?
            .flock(kind, operation & LOCK_NB == 0)?)
    })
}

/// The locking commands of `fcntl`.
pub fn record(description: &Description, command: u32, argument: User<flock>) -> Result {
    let Object::Stored(file, mount) = &description.object else {
        return Err(ENOLCK);
    };
    let lock = argument.read()?;
    let kind: LockKind = zerocopy::try_transmute!(lock.l_type as u32).or(Err(EINVAL))?;
    require(command != F_GETLK || kind != LockKind::Unlocked, EINVAL)?;
    let is_posix = matches!(command, F_GETLK | F_SETLK | F_SETLKW);
    require(is_posix || lock.l_pid == 0, EINVAL)?;
    let bytes = bytes_of(file, &lock)?;
    let owner = is_posix.then(|| owner(*mount)).transpose()?;
    let set = |wait| Ok(file.lock_range(owner.as_deref(), kind, bytes.clone(), wait)?);
    match command {
        F_SETLK | F_OFD_SETLK => set(false),
        F_SETLKW | F_OFD_SETLKW => signal::wait(|| set(true)),
        _ => argument.write(
            &match file.conflicting_lock(owner.as_deref(), kind, bytes)? {
                None => flock {
                    l_type: F_UNLCK as i16,
                    ..lock
                },
                Some(held) => flock {
                    l_type: held.kind as i16,
                    l_whence: SEEK_SET as i16,
                    l_start: held.start as i64,
                    l_len: if held.end == u64::MAX {
                        0
                    } else {
                        (held.end - held.start) as i64
                    },
                    l_pid: if held.has_separate_owner {
                        held.pid as i32
                    } else {
                        -1
                    },
                },
            },
        ),
    }
}

fn bytes_of(file: &File, lock: &flock) -> Result<Range<u64>> {
    let base = match lock.l_whence as u32 {
        SEEK_SET => 0,
        SEEK_CUR => file.fd().seek(0, SEEK_CUR as usize)?,
        SEEK_END => file.metadata()?.size,
        _ => return Err(EINVAL),
    };
    let from = (base as i64).checked_add(lock.l_start).ok_or(EOVERFLOW)?;
    let to = i128::from(from) + i128::from(lock.l_len);
    require(from >= 0 && to >= 0, EINVAL)?;
    require(to - 1 <= i64::MAX.into(), EOVERFLOW)?;
    let (from, to) = (from as u64, to as u64);
    // The last byte that there can be stands for the end of the file.
    Ok(if from == to || to > i64::MAX as u64 {
        from..u64::MAX
    } else {
        from.min(to)..from.max(to)
    })
}

fn owner(mount: Mount) -> Result<Arc<File>> {
    let root = table::root(mount)?;
    // The lock keeps a fork from inheriting the handle unseen.
    let owner = &mut TABLE.lock().lock_owners[mount as usize];
    if owner.is_none() {
        *owner = Some(Arc::new(File::options().open(root.file(EIO)?.at("."))?));
    }
    owner.clone().ok_or(ENOLCK)
}

/// Closing any descriptor of a file ends all of the process's POSIX locks on it.
pub fn release_on_close(description: &Description) {
    if let Object::Stored(file, mount) = &description.object
        && !description.is_path()
    {
        let owner = TABLE.lock().lock_owners[*mount as usize].clone();
        // Nothing could be done about a failure: the descriptor is gone.
        owner.inspect(|owner| {
            _ = file.lock_range(Some(owner), LockKind::Unlocked, WHOLE_FILE, false)
        });
    }
}
