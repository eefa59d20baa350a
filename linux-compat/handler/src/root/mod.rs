//! The root directory: a read-only tree that each process keeps for itself.
//!
//! It holds the host's files at their own paths, the [`devices`], the [`generated`] files, and the two
//! mounts. [`walk`] follows a path through it.

pub mod devices;
mod generated;

use alloc::borrow::Cow;
use alloc::collections::BTreeSet;
use alloc::string::ToString;
use alloc::vec::Vec;
use core::ops::Range;

pub use devices::Device;
use linux_raw_sys::general::*;
use nova_client::Time;
use nova_host_files::{Entry, HostFiles};
use runtime::Fd;
use runtime::capability::Capability;
use runtime::memory::MapFlags;
use spin::Once;

use crate::errno::*;
use crate::files::place::Place;
use crate::files::status::{Keeper, Status};
use crate::files::{Mount, Object, directory, table};
use crate::task::{ids, pid};

pub const MAX_SYMLINKS: usize = 40;
const DESCRIPTORS: &str = "/proc/self/fd";

static HOST: Once<(Capability, HostFiles)> = Once::new();

#[expect(unsafe_code, reason = "the host's files are a raw mapping")]
pub fn set_host_files(memory: Fd) -> Result {
    let memory = Capability::from(memory);
    let mapping = memory.map(MapFlags::PROT_READ)?;
    let len = mapping.len();
    // SAFETY: the mapping is never unmapped, and no one has the right to write to it.
    let bytes = unsafe { core::slice::from_raw_parts(mapping.into_raw(), len) };
    HOST.call_once(|| (memory, HostFiles::new(bytes)));
    Ok(())
}

/// The memory in which [`Node::host_contents`] lie.
pub fn host_memory() -> &'static Fd {
    HOST.wait().0.fd()
}

fn host_files() -> HostFiles<'static> {
    HOST.wait().1
}

#[derive(Clone)]
enum Kind {
    Directory,
    Host(Entry<'static>),
    Device(Device),
    Generated(fn() -> Vec<u8>),
    Link(fn() -> Vec<u8>),
    Descriptor(i32),
    Mount(Mount),
}

#[derive(Clone)]
pub struct Node {
    /// Absolute, and free of symlinks, `.` and `..`.
    path: Vec<u8>,
    kind: Kind,
}

/// Every path that is not the host's, but for their directories and the descriptors.
fn own_paths() -> impl Iterator<Item = (&'static [u8], Kind)> {
    let mounts = Mount::ALL.map(|mount| (mount.path(), Kind::Mount(mount)));
    let devices = Device::ALL.map(|device| (device.path().as_bytes(), Kind::Device(device)));
    let files = generated::FILES
        .iter()
        .map(|&(path, make)| (path.as_bytes(), Kind::Generated(make)));
    let links = generated::LINKS
        .iter()
        .map(|&(path, make)| (path.as_bytes(), Kind::Link(make)));
    mounts
        .into_iter()
        .chain(devices)
        .chain(files)
        .chain(links)
        .chain([(DESCRIPTORS.as_bytes(), Kind::Directory)])
}

/// The first name of `path` below `directory`, if it lies there.
fn name_below<'a>(directory: &[u8], path: &'a [u8]) -> Option<&'a [u8]> {
    let rest = path
        .strip_prefix(directory.strip_suffix(b"/").unwrap_or(directory))?
        .strip_prefix(b"/")?;
    Some(split_name(rest).0).filter(|name| !name.is_empty())
}

/// The first name, and the rest from the slash that ends it.
pub fn split_name(path: &[u8]) -> (&[u8], &[u8]) {
    let path = without_slashes(path);
    path.split_at(
        path.iter()
            .position(|&byte| byte == b'/')
            .unwrap_or(path.len()),
    )
}

fn without_slashes(path: &[u8]) -> &[u8] {
    &path[path.iter().take_while(|&&byte| byte == b'/').count()..]
}

fn inode_number(path: &[u8]) -> u64 {
    // FNV-1a, cut so that it is positive.
    path.iter().fold(0xcbf2_9ce4_8422_2325, |hash: u64, &byte| {
        (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3)
    }) >> 1
}

impl Node {
    pub fn root() -> Self {
        Self {
            path: b"/".into(),
            kind: Kind::Directory,
        }
    }

    /// The host's files come before our own, so that `--with /etc/passwd` works, but hide no mount.
    fn at(path: Vec<u8>) -> Option<Self> {
        let own = || own_paths().find_map(|(known, kind)| (known == path).then_some(kind));
        let implied = || {
            own_paths()
                .any(|(known, _)| name_below(&path, known).is_some())
                .then_some(Kind::Directory)
        };
        let descriptor = || {
            let fd = str::from_utf8(name_below(DESCRIPTORS.as_bytes(), &path)?)
                .ok()?
                .parse()
                .ok()?;
            table::get_any(fd).ok().map(|_| Kind::Descriptor(fd))
        };
        let mount = Mount::ALL
            .into_iter()
            .find(|mount| mount.path() == path)
            .map(Kind::Mount);
        let kind = mount
            .or_else(|| host_files().get(&path).map(Kind::Host))
            .or_else(own)
            .or_else(implied)
            .or_else(descriptor)?;
        Some(Self { path, kind })
    }

    fn child(&self, name: &[u8]) -> Option<Self> {
        let directory = self.path.strip_suffix(b"/").unwrap_or(&self.path);
        match name {
            b"." => Some(self.clone()),
            b".." => Self::at(
                self.path[..directory
                    .iter()
                    .rposition(|&byte| byte == b'/')
                    .unwrap_or(0)
                    .max(1)]
                    .into(),
            ),
            _ if directory == b"/proc" && name == pid().to_string().as_bytes() => {
                self.child(b"self")
            }
            _ => Self::at([directory, name].join(&b'/')),
        }
    }

    pub fn path(&self) -> &[u8] {
        &self.path
    }

    fn mode(&self) -> u32 {
        match &self.kind {
            Kind::Directory | Kind::Mount(_) => S_IFDIR | 0o555,
            // Anyone may read what was brought, and nobody may change it.
            Kind::Host(entry) => {
                entry.file_type()
                    | if entry.mode & 0o111 == 0 {
                        0o444
                    } else {
                        0o555
                    }
            }
            Kind::Device(_) => S_IFCHR | 0o666,
            Kind::Generated(_) => S_IFREG | 0o444,
            Kind::Link(_) | Kind::Descriptor(_) => S_IFLNK | 0o777,
        }
    }

    pub fn is_directory(&self) -> bool {
        self.mode() & S_IFMT == S_IFDIR
    }

    pub fn status(&self) -> Status {
        let mut status = Status::plain(Keeper::Root, inode_number(&self.path), self.mode());
        match &self.kind {
            Kind::Device(device) => return device.status(),
            Kind::Host(entry) => {
                let (size, time) = (entry.contents.len() as u64, Time::new(entry.mtime, 0));
                (status.file.size, status.file.blocks, status.file.modified) =
                    (size, size.div_ceil(512), time);
            }
            _ => {}
        }
        status
    }

    /// Where a file of the host's lies in [`host_memory`].
    pub fn host_contents(&self) -> Option<Range<usize>> {
        match &self.kind {
            Kind::Host(entry) if entry.file_type() == S_IFREG => Some(entry.contents.clone()),
            _ => None,
        }
    }

    pub fn link_target(&self) -> Result<Vec<u8>> {
        match &self.kind {
            Kind::Host(entry) if entry.file_type() == S_IFLNK => {
                Ok(host_files().contents(entry).into())
            }
            Kind::Link(target) => Ok(target()),
            Kind::Descriptor(fd) => directory::path_of(&*table::get_any(*fd)?),
            _ => Err(EINVAL),
        }
    }

    pub fn open(&self, flags: u32) -> Result<Object> {
        require(flags & O_DIRECTORY == 0 || self.is_directory(), ENOTDIR)?;
        require(flags & O_NOATIME == 0 || ids::effective().0 == 0, EPERM)?;
        require(
            flags & O_DIRECT == 0 || self.host_contents().is_some(),
            EINVAL,
        )?;
        let contents = match &self.kind {
            _ if flags & O_PATH != 0 => Cow::default(),
            _ if self.mode() & S_IFMT == S_IFLNK => return Err(ELOOP),
            Kind::Device(device) => return device.open(None),
            _ if flags & (O_ACCMODE | O_TRUNC) != O_RDONLY => {
                return Err(if self.is_directory() && flags & __O_TMPFILE == 0 {
                    EISDIR
                } else {
                    EROFS
                });
            }
            Kind::Host(entry) => host_files().contents(entry).into(),
            Kind::Generated(make) => make().into(),
            _ => Cow::default(),
        };
        Ok(Object::Root(self.clone().into(), contents))
    }

    /// A directory's entries after `cookie`, each with its own cookie.
    pub fn list(&self, cookie: u64) -> Result<impl Iterator<Item = (u64, Vec<u8>, Status)>> {
        require(self.is_directory(), ENOTDIR)?;
        let paths = host_files()
            .entries()
            .map(|entry| entry.path)
            .chain(own_paths().map(|(path, _)| path));
        let mut names: BTreeSet<Vec<u8>> = paths
            .filter_map(|path| name_below(&self.path, path))
            .map(Vec::from)
            .collect();
        names.extend([b".".into(), b"..".into()]);
        // A descriptor's cookie follows from its number, so closing one skips no other.
        let count = names.len() as u64;
        let first = cookie.saturating_sub(count).try_into().unwrap_or(u32::MAX);
        let descriptors = table::descriptors(first, u32::MAX)
            .take_while(|_| self.path == DESCRIPTORS.as_bytes())
            .map(move |fd| (count + fd as u64 + 1, fd.to_string().into_bytes()));
        let all = (1..).zip(names).skip(cookie as usize).chain(descriptors);
        Ok(all.filter_map(|(cookie, name)| {
            let status = self.child(&name)?.status();
            Some((cookie, name, status))
        }))
    }
}

/// Follows `path` from `node`, until it ends or leaves the root.
pub fn walk(mut node: Node, path: &[u8], follow: bool) -> Result<Place<'static>> {
    let (mut rest, mut symlinks) = (Vec::from(path), 0);
    loop {
        let (name, after) = split_name(&rest);
        let child = if name.is_empty() {
            None
        } else {
            node.child(name)
        };
        let start = match node.kind {
            Kind::Mount(mount) if name != b".." => Some(table::root(mount)?),
            Kind::Descriptor(fd) if rest.is_empty() && follow => {
                return table::get_any(fd).map(Place::of);
            }
            Kind::Descriptor(fd) if !rest.is_empty() => Some(table::get_any(fd)?),
            _ => None,
        };
        if let Some(start) = start {
            let path = if name.is_empty() {
                b"."
            } else {
                without_slashes(&rest)
            };
            return Ok(Place::Stored {
                start,
                path: Vec::from(path).into(),
                follow,
            });
        }
        require(rest.is_empty() || node.is_directory(), ENOTDIR)?;
        require(name.len() <= NAME_MAX as usize, ENAMETOOLONG)?;
        let Some(child) = child else {
            return if name.is_empty() {
                Ok(Place::Root(node.into()))
            } else {
                // Linux lets nothing be made among the descriptors, but does not call them read-only.
                let is_last = without_slashes(after).is_empty();
                require(is_last && node.path != DESCRIPTORS.as_bytes(), ENOENT)
                    .map(|()| Place::Missing)
            };
        };
        let is_link =
            child.mode() & S_IFMT == S_IFLNK && !matches!(child.kind, Kind::Descriptor(_));
        if is_link && (follow || !after.is_empty()) {
            symlinks += 1;
            require(symlinks <= MAX_SYMLINKS, ELOOP)?;
            rest = [&child.link_target()?, after].concat();
            if rest.starts_with(b"/") {
                node = Node::root();
            }
        } else {
            (node, rest) = (child, after.into());
        }
    }
}
