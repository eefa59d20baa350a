//! Opening files, and the mask on the permissions of new ones.

use alloc::sync::Arc;
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

use linux_raw_sys::general::*;
use nova_client::{self as fs, File};

use super::place::Place;
use super::table::Reservation;
use super::{Description, Mount, Object};
use crate::cpu::user::{PathRoom, Text};
use crate::errno::*;
use crate::root::Device;
use crate::streams::pipe;
use crate::task::ids;

/// The flags that Linux knows. It drops any other.
const KNOWN_FLAGS: u32 = O_ACCMODE | ((2 * __O_TMPFILE - 1) & !(O_CREAT - 1));
/// Those that most opens lack.
const RARE_FLAGS: u32 = O_PATH | O_DIRECTORY | __O_TMPFILE | __O_SYNC;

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
    let flags = match flags & (RARE_FLAGS | !KNOWN_FLAGS) {
        0 => flags | O_LARGEFILE,
        _ => checked(flags)?,
    };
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

fn checked(flags: u32) -> Result<u32> {
    let has = |flag| flags & flag != 0;
    if has(O_PATH) {
        return Ok(flags & (O_PATH | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC));
    }
    // To the service, the two together would make a directory.
    require(!(has(O_CREAT) && has(O_DIRECTORY)), EINVAL)?;
    require(
        !has(__O_TMPFILE) || has(O_DIRECTORY) && has(O_ACCMODE),
        EINVAL,
    )?;
    Ok(flags & KNOWN_FLAGS | O_LARGEFILE | if has(__O_SYNC) { O_DSYNC } else { 0 })
}

#[inline(never)]
pub fn open(place: &Place, flags: u32, mode: u32) -> Result<Arc<Description>> {
    let object = match place {
        Place::Stored { .. } => open_stored(place, place.mount().ok_or(ENOTDIR)?, flags, mode)?,
        Place::Missing => return Err(if flags & O_CREAT != 0 { EROFS } else { ENOENT }),
        _ if is_exclusive(flags) => return Err(EEXIST),
        Place::Open(description) => return reopen(description, flags),
        Place::Root(node) => node.open(flags)?,
    };
    Ok(Description::new(object, flags))
}

/// Opens `/proc/self/fd/N`.
fn reopen(description: &Arc<Description>, flags: u32) -> Result<Arc<Description>> {
    let object = match &description.object {
        Object::Stored(_, mount) => {
            open_stored(&Place::Open(description.clone()), *mount, flags, 0)?
        }
        Object::Root(node, _) => node.open(flags)?,
        _ if flags & O_DIRECTORY != 0 => return Err(ENOTDIR),
        Object::Device(device, _) if flags & O_PATH == 0 => device.open(None)?,
        // A stream that has no name can only be shared.
        _ => {
            let (reads, writes) = (
                flags & (O_ACCMODE | O_PATH) == O_RDONLY,
                flags & O_ACCMODE == O_WRONLY,
            );
            require(!reads || description.can_read(), EACCES)?;
            require(!writes || description.can_write(), EACCES)?;
            return Ok(description.clone());
        }
    };
    Ok(Description::new(object, flags))
}

#[inline(always)]
fn open_stored(place: &Place, mount: Mount, flags: u32, mode: u32) -> Result<Object> {
    match place.ask(ENOTDIR, |path| options(flags, mode).open(path)) {
        Ok(file) if flags & O_DIRECT != 0 && file.metadata()?.mode & S_IFMT != S_IFREG => {
            Err(EINVAL)
        }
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
    let file = place.ask(EACCES, |path| options.open(path))?;
    Ok(Description::new(Object::Stored(file, mount), O_RDONLY))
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
        .no_access_time(has(O_NOATIME))
        .mode(mode)
}

/// A service only stores the names of FIFOs and devices.
#[cold]
fn open_special(place: &Place, flags: u32) -> Result<Object> {
    let name = open(place, O_PATH, 0)?;
    let file = name.file(ENXIO)?;
    let status = file.metadata()?;
    let is_owner = [0, status.uid].contains(&ids::effective().0);
    require(flags & O_NOATIME == 0 || is_owner, EPERM)?;
    let object = match status.mode & S_IFMT {
        S_IFIFO => Object::Stream(pipe::open_fifo(file, flags)?, Some(name)),
        S_IFCHR => (Device::with_number(status.device).ok_or(ENXIO)?).open(Some(name))?,
        _ => return Err(ENXIO),
    };
    require(flags & O_DIRECT == 0, EINVAL).map(|()| object)
}
