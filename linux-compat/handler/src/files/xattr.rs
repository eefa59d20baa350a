//! Extended attributes. Each call comes in three forms, so each takes the file as a [`Place`].

use alloc::vec::Vec;

use linux_raw_sys::general::{AT_FDCWD, AT_SYMLINK_NOFOLLOW, XATTR_NAME_MAX, XATTR_SIZE_MAX};
use nova_client as fs;

use super::place::Place;
use crate::cpu::user::{Buffer, PathRoom, Text, User};
use crate::errno::*;

/// The file of `getxattr` and its kin.
pub fn path(path: Text) -> Result<Place<'static>> {
    owned(path, 0)
}

/// The file of `lgetxattr` and its kin.
pub fn link(path: Text) -> Result<Place<'static>> {
    owned(path, AT_SYMLINK_NOFOLLOW)
}

fn owned(path: Text, flags: u32) -> Result<Place<'static>> {
    Ok(
        match Place::at(AT_FDCWD, path, flags, &mut PathRoom::new())? {
            Place::Stored {
                start,
                path,
                follow,
            } => Place::Stored {
                start,
                path: path.into_owned().into(),
                follow,
            },
            Place::Open(description) => Place::Open(description),
            Place::Root(node) => Place::Root(node),
            Place::Missing => Place::Missing,
        },
    )
}

fn read_name(name: Text) -> Result<Vec<u8>> {
    let name = name.read_string(XATTR_NAME_MAX as usize, ERANGE)?;
    require(!name.is_empty(), ERANGE).map(|()| name)
}

/// A buffer of no length asks how long it would have to be.
fn answer(bytes: &[u8], start: User<u8>, len: usize) -> Result<usize> {
    require(len == 0 || bytes.len() <= len, ERANGE)?;
    Buffer { start, len }.fill(bytes).map(|_| bytes.len())
}

pub fn get(place: Place, name: Text, start: User<u8>, len: usize) -> Result<usize> {
    let name = read_name(name)?;
    answer(
        &place.ask(ENODATA, |path| fs::get_xattr(path, name))?,
        start,
        len,
    )
}

pub fn set(place: Place, name: Text, value: User<u8>, len: usize, flags: u32) -> Result {
    let flags = u16::try_from(flags).or(Err(EINVAL))?;
    let mode: fs::XattrMode = zerocopy::try_transmute!(flags).or(Err(EINVAL))?;
    require(len <= XATTR_SIZE_MAX as usize, E2BIG)?;
    let (name, value) = (read_name(name)?, value.read_all(len)?);
    place.change(|path| fs::set_xattr(path, name, value, mode))
}

pub fn remove(place: Place, name: Text) -> Result {
    let name = read_name(name)?;
    place.change(|path| fs::remove_xattr(path, name))
}

pub fn list(place: Place, start: User<u8>, len: usize) -> Result<usize> {
    let names = match place.ask(ENODATA, |path| fs::list_xattrs(path)) {
        Err(ENODATA) => Vec::new(),
        names => names?,
    };
    let list: Vec<u8> = names
        .into_iter()
        .flat_map(|name| name.into_iter().chain([0]))
        .collect();
    answer(&list, start, len)
}
