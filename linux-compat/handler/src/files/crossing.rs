//! Paths that leave a service's file system, by `..` or by a symlink.
//!
//! The service refuses one with `EXDEV` before it changes anything. The call then runs again inside
//! [`carefully`], where each path goes through [`resolve`] first.

use alloc::vec::Vec;

use nova_client as fs;

use super::place::Place;
use super::{Description, Mount};
use crate::errno::*;
use crate::root::{self, MAX_SYMLINKS, Node, split_name};
use crate::task::current;

/// Runs `call` with every path resolved here, at the cost of a round trip for each name.
pub fn carefully<T>(call: impl FnOnce() -> T) -> T {
    let flag = &current().own.resolves_paths;
    let before = flag.replace(true);
    let result = call();
    flag.set(before);
    result
}

/// The same place, by a path that stays in one file system and follows no symlink.
#[cold]
pub fn resolve(mut place: Place<'_>) -> Result<Place<'_>> {
    let mut symlinks = 0;
    loop {
        let Place::Stored {
            start,
            path,
            follow,
        } = &place
        else {
            return Ok(place);
        };
        let next = match first_turn(start, path, *follow)? {
            None => return Ok(place),
            Some(Turn::Up(mount, rest)) => [mount.path(), b"/..", rest].concat(),
            Some(Turn::Link(next)) => {
                symlinks += 1;
                require(symlinks <= MAX_SYMLINKS, ELOOP)?;
                next
            }
        };
        place = match next.starts_with(b"/") {
            true => root::walk(Node::root(), &next, *follow)?,
            false => Place::Stored {
                start: start.clone(),
                path: next.into(),
                follow: *follow,
            },
        };
    }
}

enum Turn<'a> {
    /// Out of the root of a mount, with this much of the path to go.
    Up(Mount, &'a [u8]),
    /// The whole path, with a symlink's target in place of its name.
    Link(Vec<u8>),
}

fn first_turn<'a>(start: &Description, path: &'a [u8], follow: bool) -> Result<Option<Turn<'a>>> {
    let (directory, mount) = (start.file(ENOTDIR)?, start.mount().ok_or(ENOTDIR)?);
    let mut rest = path;
    loop {
        let (name, after) = split_name(rest);
        let is_last = split_name(after).0.is_empty();
        if name.is_empty() || is_last && !follow && name != b".." {
            return Ok(None);
        }
        let so_far = &path[..path.len() - after.len()];
        match fs::read_link(directory.at(so_far)).map_err(Errno::from) {
            Ok(target) if target.starts_with(b"/") => {
                return Ok(Some(Turn::Link([&target, after].concat())));
            }
            Ok(target) => {
                let before = &so_far[..so_far.len() - name.len()];
                return Ok(Some(Turn::Link([before, &target, after].concat())));
            }
            Err(EXDEV) => return Ok(Some(Turn::Up(mount, after))),
            Err(EINVAL) => rest = after,
            // The call itself will meet the same error, unless it is to make this name.
            Err(_) => return Ok(None),
        }
    }
}
