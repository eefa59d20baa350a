//! Checking permissions, and changing a file's mode, owner, times, size and allocation.

use linux_raw_sys::general::*;
use nova_client::{self as fs, Access, Allocation, Time};

use super::open::open;
use super::place::Place;
use super::status::Status;
use super::{Object, table};
use crate::cpu::user::{PathRoom, Text, User};
use crate::errno::*;
use crate::task::ids;

const PATH_FLAGS: u32 = AT_SYMLINK_NOFOLLOW | AT_EMPTY_PATH;

pub fn faccessat(directory: i32, path: Text, wanted: u32, flags: u32) -> Result {
    require(flags & !(PATH_FLAGS | AT_EACCESS) == 0, EINVAL)?;
    let wanted = Access::from_bits(wanted.into()).ok_or(EINVAL)?;
    let mut room = PathRoom::new();
    let place = Place::at(directory, path, flags, &mut room)?;
    let check = || check_access(&place, wanted);
    if flags & AT_EACCESS == 0 && place.mount().is_some() {
        ids::as_real(check)
    } else {
        check()
    }
}

pub fn check_access(place: &Place, wanted: Access) -> Result {
    if place.mount().is_some() {
        return place.ask(EACCES, |path| fs::access(path, wanted));
    }
    // Everyone may read all of the root.
    let mode = Status::of(place)?.file.mode;
    require(
        !wanted.contains(Access::WRITE) || !matches!(mode & S_IFMT, S_IFREG | S_IFDIR),
        EROFS,
    )?;
    require(
        !wanted.contains(Access::EXECUTE) || mode & 0o111 != 0,
        EACCES,
    )
}

pub fn fchmodat(directory: i32, path: Text, mode: u32, flags: u32) -> Result {
    require(flags & !PATH_FLAGS == 0, EINVAL)?;
    let mut room = PathRoom::new();
    let place = Place::at(directory, path, flags, &mut room)?;
    require(
        flags == 0 || Status::of(&place)?.file.mode & S_IFMT != S_IFLNK,
        EOPNOTSUPP,
    )?;
    place.change(|path| fs::set_permissions(path, mode))
}

pub fn fchmod(fd: i32, mode: u32) -> Result {
    Place::open(fd)?.change(|path| fs::set_permissions(path, mode))
}

pub fn fchownat(directory: i32, path: Text, uid: u32, gid: u32, flags: u32) -> Result {
    require(flags & !PATH_FLAGS == 0, EINVAL)?;
    chown(
        &Place::at(directory, path, flags, &mut PathRoom::new())?,
        uid,
        gid,
    )
}

pub fn fchown(fd: i32, uid: u32, gid: u32) -> Result {
    chown(&Place::open(fd)?, uid, gid)
}

/// To Linux and to the service alike, an id of all ones stays as it is.
fn chown(place: &Place, uid: u32, gid: u32) -> Result {
    place.change(|path| fs::chown(path, Some(uid), Some(gid)))
}

pub fn utimensat(directory: i32, path: Text, times: User<[[i64; 2]; 2]>, flags: u32) -> Result {
    require(flags & !PATH_FLAGS == 0, EINVAL)?;
    let time = |[seconds, nanoseconds]: [i64; 2]| match u32::try_from(nanoseconds) {
        Ok(UTIME_NOW) => Ok(Time::NOW),
        Ok(UTIME_OMIT) => Ok(Time::KEEP),
        Ok(0..1_000_000_000) => Ok(Time::new(seconds, nanoseconds)),
        _ => Err(EINVAL),
    };
    set_times(
        directory,
        path,
        flags,
        times.read_optional()?.map(|pair| pair.map(time)),
    )
}

pub fn futimesat(directory: i32, path: Text, times: User<[[i64; 2]; 2]>) -> Result {
    let time = |[seconds, microseconds]: [i64; 2]| {
        require((0..1_000_000).contains(&microseconds), EINVAL)
            .map(|()| Time::new(seconds, microseconds * 1000))
    };
    set_times(
        directory,
        path,
        0,
        times.read_optional()?.map(|pair| pair.map(time)),
    )
}

pub fn utime(path: Text, times: User<[i64; 2]>) -> Result {
    set_times(
        AT_FDCWD,
        path,
        0,
        times
            .read_optional()?
            .map(|pair| pair.map(|seconds| Ok(Time::new(seconds, 0)))),
    )
}

fn set_times(directory: i32, path: Text, flags: u32, times: Option<[Result<Time>; 2]>) -> Result {
    let [accessed, modified] = times.unwrap_or([Ok(Time::NOW); 2]);
    let (accessed, modified, mut room) = (accessed?, modified?, PathRoom::new());
    if [accessed, modified] == [Time::KEEP; 2] {
        // Linux does not even look for the file.
        return Ok(());
    }
    let place = if path.is_null() && directory != AT_FDCWD {
        require(flags == 0, EINVAL)?;
        Place::open(directory)?
    } else {
        Place::at(directory, path, flags, &mut room)?
    };
    place.change(|path| fs::set_times(path, accessed, modified))
}

pub fn truncate(path: Text, size: i64) -> Result {
    let size = size.try_into().or(Err(EINVAL))?;
    let mut room = PathRoom::new();
    let place = Place::at(AT_FDCWD, path, 0, &mut room)?;
    require(
        matches!(Status::of(&place)?.file.mode & S_IFMT, S_IFREG | S_IFDIR),
        EINVAL,
    )?;
    Ok(open(&place, O_WRONLY, 0)?.file(EINVAL)?.set_len(size)?)
}

pub fn ftruncate(fd: i32, size: i64) -> Result {
    let size = size.try_into().or(Err(EINVAL))?;
    Ok(table::get(fd)?.file(EINVAL)?.set_len(size)?)
}

pub fn fallocate(fd: i32, mode: u32, offset: i64, len: i64) -> Result {
    let description = table::get(fd)?;
    require(offset >= 0 && len > 0, EINVAL)?;
    let mode = u16::try_from(mode).or(Err(EOPNOTSUPP))?;
    let how: Allocation = zerocopy::try_transmute!(mode).or(Err(EOPNOTSUPP))?;
    require(description.can_write(), EBADF)?;
    require(!matches!(description.object, Object::Stream(..)), ESPIPE)?;
    Ok(description
        .file(ENODEV)?
        .allocate(how, offset as u64, len as u64)?)
}
