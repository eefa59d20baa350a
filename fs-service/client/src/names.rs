//! Making, moving and removing names.

use alloc::vec::Vec;

use nova_protocol::{Operation, RENAME_EXCHANGE, RENAME_NOREPLACE};
use runtime::error::{EEXIST, EINVAL};
use runtime::flag::{AT_REMOVEDIR, CallFlags, StdFsCallKind};

use crate::request::{Request, with_payload};
use crate::{AsPath, Error, File, FileType, Path, Result, metadata, read_dir};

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
    for prefix in ends.map(|end| path.prefix(end)) {
        // The mount point's parent is no directory of ours.
        if prefix.bytes()? == b"/scheme" && bytes.starts_with(crate::MOUNT_POINT) {
            continue;
        }
        match create_dir(prefix) {
            Err(_) if metadata(prefix).is_ok_and(|found| found.is_dir()) => {}
            Err(error) if error.errno() == EEXIST && prefix.bytes()? != bytes => {}
            made => made?,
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
    // A stack of our own, since a tree can be deeper than a thread's.
    let mut open_directories = alloc::vec![(read_dir(&open(path)?)?, Vec::new())];
    while let Some((listing, _)) = open_directories.last_mut() {
        match listing.next().transpose()? {
            Some(entry) if entry.file_type == FileType::Directory => {
                let inner = read_dir(&open(listing.directory().at(&entry.name))?)?;
                open_directories.push((inner, entry.name));
            }
            Some(entry) => remove_file(listing.directory().at(&entry.name))?,
            None => {
                let emptied = open_directories.pop();
                if let (Some((parent, _)), Some((_, name))) = (open_directories.last(), emptied) {
                    remove_dir(parent.directory().at(&name))?;
                }
            }
        }
    }
    remove_dir(path)
}
