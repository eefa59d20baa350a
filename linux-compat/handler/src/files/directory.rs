//! Listing directories, and the working directory.

use alloc::vec::Vec;
use alloc::{format, vec};
use core::sync::atomic::Ordering::Relaxed;

use linux_raw_sys::general::{AT_FDCWD, O_DIRECTORY, O_PATH, S_IFDIR, S_IFMT};
use nova_client::{Access, File, MOUNT_POINT};
use nova_protocol::MAX_PATH;
use runtime::abi::dirent::DirentHeader;
use runtime::flag::{CallFlags, StdFsCallKind};

use super::attributes::check_access;
use super::open::open;
use super::place::Place;
use super::status::Status;
use super::{Description, LISTED, Object, table};
use crate::cpu::user::{Buffer, PathRoom, Text, User};
use crate::errno::*;
use crate::root::Node;

/// The most bytes of entries that one call returns.
const BATCH: usize = 64 << 10;
/// Redox's header is Linux's `linux_dirent64` field for field, so a service's records pass unchanged.
const HEADER: usize = size_of::<DirentHeader>();
const _: () = assert!(HEADER == 19);

pub fn getdents64(fd: i32, out: User<u8>, len: u32) -> Result<usize> {
    let description = table::get(fd)?;
    let (cookie, room) = (description.position.load(Relaxed), BATCH.min(len as usize));
    let records = match &description.object {
        Object::Stored(directory, _) => list_stored(directory, cookie, room)?,
        Object::Root(directory, _) => list_root(directory, cookie, room)?,
        _ => return Err(ENOTDIR),
    };
    out.write_all(&records)?;
    description.flags.fetch_or(LISTED, Relaxed);
    description
        .position
        .store(last_cookie(&records).unwrap_or(cookie), Relaxed);
    Ok(records.len())
}

fn list_stored(directory: &File, cookie: u64, room: usize) -> Result<Vec<u8>> {
    let (mut records, words) = (
        vec![0; room],
        [StdFsCallKind::Getdents as u64, cookie, HEADER as u64],
    );
    let flags = CallFlags::STD_FS | CallFlags::READ;
    let filled = match directory
        .fd()
        .call(&mut records, flags, &words)
        .map_err(Errno::from)
    {
        // It is not open for reading, as every directory is.
        Err(EBADF) => return Err(ENOTDIR),
        filled => filled?,
    };
    records.truncate(filled);
    Ok(records)
}

fn list_root(directory: &Node, cookie: u64, room: usize) -> Result<Vec<u8>> {
    let mut records = Vec::new();
    for (next, name, status) in directory.list(cookie)? {
        let len = (HEADER + name.len() + 1).next_multiple_of(8);
        let end = records.len() + len;
        if end > room {
            require(!records.is_empty(), EINVAL)?;
            break;
        }
        let kind = status.file_type() as u8;
        records.extend_from_slice(&DirentHeader {
            inode: status.file.ino,
            next_opaque_id: next,
            record_len: len as u16,
            kind,
        });
        records.extend(name);
        records.resize(end, 0);
    }
    Ok(records)
}

fn last_cookie(mut records: &[u8]) -> Option<u64> {
    loop {
        let (&cookie, rest) = records.get(8..)?.split_first_chunk()?;
        records =
            records.get(usize::from(u16::from_le_bytes(*rest.first_chunk()?)).max(HEADER)..)?;
        if records.is_empty() {
            return Some(u64::from_le_bytes(cookie));
        }
    }
}

pub fn chdir(path: Text) -> Result {
    enter(open(
        &Place::at(AT_FDCWD, path, 0, &mut PathRoom::new())?,
        O_PATH | O_DIRECTORY,
        0,
    )?)
}

/// It takes a handle of its own, so that the locks of `fd` end when that is closed.
pub fn fchdir(fd: i32) -> Result {
    let place = Place::of(table::get_any(fd)?);
    enter(open(&place, O_PATH | O_DIRECTORY, 0)?)
}

fn enter(directory: alloc::sync::Arc<Description>) -> Result {
    let place = Place::Open(directory.clone());
    require(Status::of(&place)?.file.mode & S_IFMT == S_IFDIR, ENOTDIR)?;
    check_access(&place, Access::EXECUTE).map(|()| table::set_current(directory))
}

pub fn getcwd(start: User<u8>, len: usize) -> Result<usize> {
    let mut path = path_of(&*table::start(AT_FDCWD)?)?;
    path.push(0);
    require(path.len() <= len, ERANGE)?;
    Buffer { start, len }.fill(&path)
}

/// The path of an open file. Of a service's files, only a directory has one.
pub fn path_of(description: &Description) -> Result<Vec<u8>> {
    Ok(match &description.object {
        Object::Stored(file, mount) => {
            let mut path = vec![0; MOUNT_POINT.len() + MAX_PATH];
            let len = file.fd().path(&mut path)?;
            let path = &path[..len];
            [
                mount.path(),
                path.strip_prefix(MOUNT_POINT)
                    .or(path.strip_prefix(mount.path()))
                    .ok_or(EIO)?,
            ]
            .concat()
        }
        Object::Root(node, _) => node.path().into(),
        Object::Device(device, _) => device.path().into(),
        Object::Stream(stream, _) if stream.kind() == nova_linux_client::Kind::Terminal => {
            crate::root::Device::Terminal.path().into()
        }
        Object::Stream(stream, _) => format!("stream:[{}]", stream.id()).into(),
    })
}
