//! Making, reading, moving and removing names.

use linux_raw_sys::general::*;
use nova_client::{self as fs, FileType};

use super::open::{masked, open};
use super::place::Place;
use crate::cpu::user::{Buffer, PathRoom, Text, User};
use crate::errno::*;

pub fn mkdirat(directory: i32, path: Text, mode: u32) -> Result {
    Place::name_at(directory, path, &mut PathRoom::new())?
        .create(|path| fs::mknod(path, FileType::Directory, masked(mode & 0o1777), 0))
}

pub fn mknodat(directory: i32, path: Text, mode: u32, device: u32) -> Result {
    let kind = match mode & S_IFMT {
        0 | S_IFREG => FileType::File,
        S_IFIFO => FileType::Fifo,
        S_IFSOCK => FileType::Socket,
        S_IFCHR => FileType::CharDevice,
        S_IFBLK => FileType::BlockDevice,
        S_IFDIR => return Err(EPERM),
        _ => return Err(EINVAL),
    };
    Place::name_at(directory, path, &mut PathRoom::new())?
        .create(|path| fs::mknod(path, kind, masked(mode), device.into()))
}

pub fn symlinkat(target: Text, directory: i32, path: Text) -> Result {
    let mut room = PathRoom::new();
    let target = target.read_path(&mut room)?;
    require(!target.is_empty(), ENOENT)?;
    Place::name_at(directory, path, &mut PathRoom::new())?.create(|path| fs::symlink(target, path))
}

pub fn readlinkat(directory: i32, path: Text, start: User<u8>, len: i32) -> Result<usize> {
    require(len > 0, EINVAL)?;
    let target = match Place::at(
        directory,
        path,
        AT_SYMLINK_NOFOLLOW | AT_EMPTY_PATH,
        &mut PathRoom::new(),
    )? {
        Place::Root(node) => node.link_target()?,
        place @ Place::Open(_) => match place.ask(ENOENT, |path| fs::read_link(path)) {
            Err(EINVAL) => return Err(ENOENT),
            target => target?,
        },
        place => place.ask(ENOENT, |path| fs::read_link(path))?,
    };
    Buffer {
        start,
        len: len as usize,
    }
    .fill(&target)
}

pub fn linkat(old_directory: i32, old: Text, new_directory: i32, new: Text, flags: u32) -> Result {
    require(flags & !(AT_SYMLINK_FOLLOW | AT_EMPTY_PATH) == 0, EINVAL)?;
    let follow = flags & AT_SYMLINK_FOLLOW != 0;
    let (mut old_room, mut new_room) = (PathRoom::new(), PathRoom::new());
    let mut old = Place::at(
        old_directory,
        old,
        if follow {
            flags
        } else {
            flags | AT_SYMLINK_NOFOLLOW
        },
        &mut old_room,
    )?;
    if follow {
        old = Place::Open(open(&old, O_PATH, 0)?);
    }
    let new = Place::name_at(new_directory, new, &mut new_room)?;
    require(
        new.mount().is_none() || old.mount() == new.mount() || matches!(old, Place::Missing),
        EXDEV,
    )?;
    old.ask(EROFS, |old| new.create(|new| fs::hard_link(old, new)))
}

#[inline]
pub fn unlinkat(directory: i32, path: Text, flags: u32) -> Result {
    require(flags & !AT_REMOVEDIR == 0, EINVAL)?;
    Place::name_at(directory, path, &mut PathRoom::new())?.change(|path| {
        if flags == 0 {
            fs::remove_file(path)
        } else {
            fs::remove_dir(path)
        }
    })
}

#[inline]
pub fn renameat(
    old_directory: i32,
    old: Text,
    new_directory: i32,
    new: Text,
    flags: u32,
) -> Result {
    require(
        matches!(flags, 0 | RENAME_NOREPLACE | RENAME_EXCHANGE),
        EINVAL,
    )?;
    let (mut old_room, mut new_room) = (PathRoom::new(), PathRoom::new());
    let old = Place::name_at(old_directory, old, &mut old_room)?;
    let new = Place::name_at(new_directory, new, &mut new_room)?;
    require(old.mount() == new.mount(), EXDEV)?;
    old.ask(EROFS, |old| {
        new.change(|new| match flags {
            RENAME_NOREPLACE => fs::rename_no_replace(old, new),
            RENAME_EXCHANGE => fs::exchange(old, new),
            _ => fs::rename(old, new),
        })
    })
}
