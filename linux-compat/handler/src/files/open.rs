//! Opening files, and the mask on the permissions of new ones.

use alloc::sync::Arc;
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

use linux_raw_sys::general::*;
use nova_client::{self as fs, File, FileType};

use super::place::Place;
use super::status::Status;
use super::table::Reservation;
use super::{Description, Mount, Object};
use crate::cpu::user::{PathRoom, Text};
use crate::errno::*;
use crate::root::Device;
use crate::streams::pipe;

static UMASK: AtomicU32 = AtomicU32::new(0o022);

pub fn umask(mask: u32) -> Result<u32> {
    Ok(UMASK.swap(mask & 0o777, Relaxed))
}

/// The permissions of a new file for which the program asks for `mode`.
#[inline]
pub fn masked(mode: u32) -> u32 {
    mode & 0o7777 & !UMASK.load(Relaxed)
}

#[inline]
pub fn openat(directory: i32, path: Text, flags: u32, mode: u32) -> Result<i32> {
    let flags = if flags & O_PATH != 0 {
        flags & (O_PATH | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC)
    } else {
        flags | O_LARGEFILE
    };
    // To the service, the two together would make a directory.
    require(
        flags & (O_CREAT | O_DIRECTORY) != O_CREAT | O_DIRECTORY,
        EINVAL,
    )?;
    let at_flags = if flags & O_NOFOLLOW != 0 || is_exclusive(flags) {
        AT_SYMLINK_NOFOLLOW
    } else {
        0
    };
    let mut room = PathRoom::new();
    let place = Place::at(directory, path, at_flags, &mut room)?;
    let (fd, mode) = (Reservation::new()?, masked(mode));
    Ok(match place.mount() {
        Some(mount) if matches!(place, Place::Stored { .. }) => {
            fd.fill_with_opened(open_stored(&place, mount, flags, mode)?, flags)
        }
        _ => fd.fill(open(&place, flags, mode)?, flags),
    })
}

#[inline(never)]
pub fn open(place: &Place, flags: u32, mode: u32) -> Result<Arc<Description>> {
    let object = match place {
        Place::Stored { .. } => open_stored(place, place.mount().ok_or(ENOTDIR)?, flags, mode)?,
        Place::Missing => return Err(if flags & O_CREAT != 0 { EROFS } else { ENOENT }),
        _ if is_exclusive(flags) => return Err(EEXIST),
        Place::Open(description) => return Ok(description.clone()),
        Place::Root(node) => node.open(flags)?,
    };
    Ok(Description::new(object, flags))
}

#[inline(always)]
fn open_stored(place: &Place, mount: Mount, flags: u32, mode: u32) -> Result<Object> {
    match place.ask(ENOTDIR, |path| options(flags, mode).open(path)) {
        Ok(file) => Ok(Object::Stored(file, mount)),
        Err(ENXIO) => open_special(place, flags),
        Err(error) => Err(error),
    }
}

#[inline]
fn is_exclusive(flags: u32) -> bool {
    flags & (O_CREAT | O_EXCL) == O_CREAT | O_EXCL
}

/// Opens a regular file for an exec.
pub fn open_program(place: &Place) -> Result<Arc<Description>> {
    let Some(mount) = place.mount() else {
        return open(place, O_RDONLY, 0);
    };
    let options = options(O_RDONLY, 0).program(true);
    match place {
        Place::Open(description) => Ok(description.clone()),
        _ => Ok(Description::new(
            Object::Stored(place.ask(EACCES, |path| options.open(path))?, mount),
            O_RDONLY,
        )),
    }
}

#[inline]
fn options(flags: u32, mode: u32) -> fs::OpenOptions {
    let has = |flag| flags & flag != 0;
    let writes = flags & O_ACCMODE != O_RDONLY;
    File::options()
        .read(flags & O_ACCMODE != O_WRONLY && !has(O_PATH))
        .write(writes)
        .append(writes && has(O_APPEND))
        .truncate(has(O_TRUNC))
        .create(has(O_CREAT))
        .create_new(has(O_EXCL) && has(O_CREAT | __O_TMPFILE))
        .directory(has(O_DIRECTORY) && !has(__O_TMPFILE))
        .temporary(has(__O_TMPFILE))
        .mode(mode)
}

/// A service only stores the names of FIFOs and devices.
#[cold]
fn open_special(place: &Place, flags: u32) -> Result<Object> {
    let status = Status::of(place)?;
    match status.file_type() {
        kind if kind == FileType::Fifo as u32 => {
            pipe::open_fifo(&status.key(), flags).map(Object::Stream)
        }
        kind if kind == FileType::CharDevice as u32 => {
            Device::with_number(status.file.device).ok_or(ENXIO)?.open()
        }
        _ => Err(ENXIO),
    }
}
