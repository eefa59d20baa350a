//! Making, moving and removing names.

use alloc::collections::VecDeque;
use alloc::vec::Vec;

use nova_protocol::{Operation, RENAME_EXCHANGE, RENAME_NOREPLACE};
use runtime::error::{EEXIST, EINVAL, ESTALE};
use runtime::flag::{AT_REMOVEDIR, CallFlags, StdFsCallKind};

use crate::request::{Request, with_payload};
use crate::{AsPath, Error, File, FileType, Path, ReadDir, Result, metadata, read_dir};

/// How many levels of a tree that is being removed stay open.
const OPEN_LEVELS: usize = 16;
/// After so many bytes of a path that is being made, the rest starts at a new handle.
const STRIDE: usize = 128;

fn create(path: Path, kind: FileType, mode: u32, device: u64) -> Result<Request> {
    let mode = (kind as u64) << 12 | u64::from(mode & 0o7777);
    Ok(Request::new(Operation::Create, path)?.arguments(mode, device))
}

/// Makes an empty file, a directory, a FIFO, a socket or a device node, with the given permissions.
pub fn mknod(path: impl AsPath, kind: FileType, mode: u32, device: u64) -> Result<()> {
    create(path.as_path(), kind, mode, device)?.run()
}

/// Makes a directory with permissions `0o755`. [`mknod`] takes others.
pub fn create_dir(path: impl AsPath) -> Result<()> {
    mknod(path, FileType::Directory, 0o755, 0)
}

/// Makes a directory and any that are missing above it.
pub fn create_dir_all(path: impl AsPath) -> Result<()> {
    let path = path.as_path();
    let bytes = path.bytes()?;
    let ends = (1..=bytes.len()).filter(|&end| bytes.get(end).is_none_or(|&byte| byte == b'/'));
    let (mut start, mut done) = (None::<File>, 0);
    for end in ends {
        // The mount point's parent is no directory of ours.
        let is_above_us = &bytes[..end] == b"/scheme" && bytes.starts_with(crate::MOUNT_POINT);
        if is_above_us || end <= done {
            continue;
        }
        let prefix = match &start {
            Some(start) => start.at(&bytes[done..end]),
            None => path.prefix(end),
        };
        match create_dir(prefix) {
            Err(_) if metadata(prefix).is_ok_and(|found| found.is_dir()) => {}
            Err(error) if error.errno() == EEXIST && end != bytes.len() => {}
            made => made?,
        }
        if end - done > STRIDE && end != bytes.len() {
            start = Some(File::options().directory(true).open(prefix)?);
            done = end
                + bytes[end..]
                    .iter()
                    .take_while(|&&byte| byte == b'/')
                    .count();
        }
    }
    Ok(())
}

/// Makes a symlink at `path` that leads to `target`.
pub fn symlink(target: impl AsRef<[u8]>, path: impl AsPath) -> Result<()> {
    create(path.as_path(), FileType::Symlink, 0o777, 0)?
        .input(target.as_ref())
        .run()
}

/// A symlink's target.
pub fn read_link(path: impl AsPath) -> Result<Vec<u8>> {
    Request::new(Operation::ReadLink, path.as_path().no_follow())?.fetch_bytes()
}

/// Gives a file another name. If `original` is a symlink, it is the link that gets one.
pub fn hard_link(original: impl AsPath, link: impl AsPath) -> Result<()> {
    let link = link.as_path();
    let request = Request::new(Operation::Link, original.as_path().no_follow())?;
    request.input(link.bytes()?).with(Some(link.start()?)).run()
}

/// Moves a name, replacing any file at the new one.
#[inline]
pub fn rename(from: impl AsPath, to: impl AsPath) -> Result<()> {
    rename_with(from.as_path(), to.as_path(), 0)
}

/// Moves a name, and fails if the new one exists.
pub fn rename_no_replace(from: impl AsPath, to: impl AsPath) -> Result<()> {
    rename_with(from.as_path(), to.as_path(), RENAME_NOREPLACE)
}

/// Swaps the files at two names.
pub fn exchange(one: impl AsPath, other: impl AsPath) -> Result<()> {
    rename_with(one.as_path(), other.as_path(), RENAME_EXCHANGE)
}

#[inline]
fn rename_with(from: Path, to: Path, flags: u64) -> Result<()> {
    let (old, new) = (from.bytes()?, to.bytes()?);
    // A NUL parts the two paths, so one inside the first would name another file.
    if old.contains(&0) {
        return Err(Error::new(EINVAL));
    }
    let (from, to) = (from.start()?, to.start()?);
    with_payload(old.len() + 1 + new.len(), |paths| {
        paths[..old.len()].copy_from_slice(old);
        paths[old.len() + 1..].copy_from_slice(new);
        let words = [StdFsCallKind::Frenameat as u64, flags];
        from.send_with(&to, paths, CallFlags::STD_FS, &words)?;
        Ok(())
    })
}

/// Removes a name that is not a directory's. An open or mapped file lives on until it is closed.
#[inline]
pub fn remove_file(path: impl AsPath) -> Result<()> {
    unlink(path.as_path(), 0)
}

/// Removes an empty directory.
pub fn remove_dir(path: impl AsPath) -> Result<()> {
    unlink(path.as_path(), AT_REMOVEDIR as u64)
}

#[inline]
fn unlink(path: Path, flags: u64) -> Result<()> {
    path.start()?.send(
        path.bytes()?,
        CallFlags::STD_FS,
        &[StdFsCallKind::Unlinkat as u64, flags],
    )?;
    Ok(())
}

/// Removes a directory and all in it. Symlinks are removed, never followed.
pub fn remove_dir_all(path: impl AsPath) -> Result<()> {
    let path = path.as_path().no_follow();
    if metadata(path)?.is_symlink() {
        return remove_file(path);
    }
    let open = |path: Path| {
        File::options()
            .read(true)
            .directory(true)
            .open(path.no_follow())
    };
    let mut listing = read_dir(&open(path)?)?;
    // The names that lead to `listing`. Of the directories that hold them, the nearest are open,
    // and the rest are known by their inode numbers.
    let (mut names, mut near, mut far) = (Vec::new(), VecDeque::new(), Vec::new());
    loop {
        match listing.next().transpose()? {
            Some(entry) if entry.file_type == FileType::Directory => {
                let inner = read_dir(&open(listing.directory().at(&entry.name))?)?;
                near.push_back(core::mem::replace(&mut listing, inner));
                names.push(entry.name);
                if near.len() > OPEN_LEVELS
                    && let Some(farthest) = near.pop_front()
                {
                    far.push(farthest.directory().metadata()?.ino);
                }
            }
            Some(entry) => remove_file(listing.directory().at(&entry.name))?,
            None => {
                let Some(name) = names.pop() else {
                    return remove_dir(path);
                };
                let was_open = near.pop_back().map(Ok);
                listing =
                    was_open.unwrap_or_else(|| list_parent(listing.directory(), far.pop()))?;
                remove_dir(listing.directory().at(&name))?;
            }
        }
    }
}

/// Fails if `directory` has been moved to another parent than `expected`.
fn list_parent(directory: &File, expected: Option<u64>) -> Result<ReadDir> {
    let parent = read_dir(directory.at(".."))?;
    match Some(parent.directory().metadata()?.ino) == expected {
        true => Ok(parent),
        false => Err(Error::new(ESTALE)),
    }
}
