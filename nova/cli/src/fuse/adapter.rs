//! Answers each FUSE request with the library call that means the same.

use std::ffi::OsStr;
use std::io;
use std::ops::ControlFlow;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::SystemTime;

use fuser::{
    AccessFlags, BsdFileFlags, FileHandle, Filesystem, FopenFlags, INodeNo, InitFlags,
    KernelConfig, LockOwner, Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory,
    ReplyEmpty, ReplyEntry, ReplyLseek, ReplyOpen, ReplyStatfs, ReplyWrite, ReplyXattr, Request,
    TimeOrNow, WriteFlags,
};
use nova::limits::{MAX_NAME, PAGE_SIZE};
use nova::{
    Access, Changes, Credentials, DirEntry, FileKind, FileSystem, Follow, NewFile, Node, OpenFlags,
    Result, Usage,
};
use rustix::thread::CapabilitySet;

use super::convert::{self, errno};
use super::reply::{send_data, send_done, send_offset, send_xattr};
use super::state::{Open, Served};
use crate::image::ROOT;

const PERMISSION_BITS: u32 = 0o7777;
const SEEK_DATA: i32 = 3;
const SEEK_HOLE: i32 = 4;

impl Served {
    fn make(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        what: NewFile,
        mode: u32,
    ) -> Result<Node> {
        self.call(request, parent, |at, who| {
            self.fs
                .create(at, name.as_bytes(), what, mode & PERMISSION_BITS, who)
        })
    }

    /// Runs a call that takes `name` from a file which the kernel may still be using.
    fn remove_name(
        &self,
        directory: &Node,
        name: &OsStr,
        call: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        // The kernel holds the directory's lock, so the name keeps its meaning.
        let file = self.fs.lookup(directory, name.as_bytes(), Follow::No, ROOT);
        call()?;
        if let Ok(file) = file {
            self.keep_if_nameless(&file);
        }
        Ok(())
    }

    fn truncate(&self, request: &Request, ino: INodeNo, size: u64) -> Result<()> {
        self.call_to_write(request, ino, |node, who| self.fs.truncate(node, size, who))
    }

    /// The kernel takes a short read for the end of the file, so one that stops before a lost page
    /// must fail instead. The kernel then asks again, a page at a time.
    fn read_fully(&self, ino: INodeNo, offset: u64, size: usize, flags: i32) -> Result<Vec<u8>> {
        let read = match convert::is_noatime(flags) {
            true => FileSystem::read_noatime,
            false => FileSystem::read,
        };
        let node = self.node(ino)?;
        let (mut data, mut filled) = (vec![0; size], 0);
        while filled < size {
            match read(&self.fs, &node, offset + filled as u64, &mut data[filled..])? {
                0 => break,
                length => filled += length,
            }
        }
        data.truncate(filled);
        Ok(data)
    }
}

impl Filesystem for Served {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        // The library clears set-id bits, and truncates on open, in the commit of the call itself.
        let wanted = InitFlags::FUSE_HANDLE_KILLPRIV
            | InitFlags::FUSE_ATOMIC_O_TRUNC
            | InitFlags::FUSE_PARALLEL_DIROPS;
        config
            .add_capabilities(wanted)
            .map_err(|missing| io::Error::other(format!("this kernel's FUSE lacks {missing:?}")))
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let found = self.call(request, parent, |at, who| {
            self.fs.lookup(at, name.as_bytes(), Follow::No, who)
        });
        self.send_entry(reply, found);
    }

    fn forget(&self, _: &Request, ino: INodeNo, lookups: u64) {
        self.forget_lookups(ino, lookups);
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.send_attributes(reply, self.node(ino).and_then(|node| self.fs.stat(&node)));
    }

    fn setattr(
        &self,
        request: &Request,
        ino: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        accessed: Option<TimeOrNow>,
        modified: Option<TimeOrNow>,
        _changed: Option<SystemTime>,
        handle: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        _: bool,
        reply: ReplyAttr,
    ) {
        let mut changes = Changes::default();
        changes.mode = mode.map(|mode| mode & PERMISSION_BITS);
        (changes.uid, changes.gid) = (uid, gid);
        changes.accessed = accessed.map(convert::set_time);
        changes.modified = modified.map(convert::set_time);
        let done = match size {
            // Truncation sets the times itself. Through a handle, the open has checked the right.
            Some(size) if handle.is_some() => self.truncate(request, ino, size),
            Some(size) => self
                .call(request, ino, |node, who| {
                    self.fs.access(node, Access::WRITE, who)
                })
                .and_then(|()| self.truncate(request, ino, size)),
            None => self.change(request, ino, changes),
        };
        let stat = done.and_then(|()| self.fs.stat(&self.node(ino)?));
        self.send_attributes(reply, stat);
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        send_data(
            reply,
            self.node(ino).and_then(|node| self.fs.read_link(&node)),
        );
    }

    fn mknod(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _umask: u32,
        device: u32,
        _: Owner,
        reply: ReplyEntry,
    ) {
        let what = NewFile::node(FileKind::from_mode(mode), device.into());
        self.send_entry(
            reply,
            what.and_then(|what| self.make(request, parent, name, what, mode)),
        );
    }

    fn mkdir(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _umask: u32,
        _: Owner,
        reply: ReplyEntry,
    ) {
        let (name, mode) = (name.to_owned(), mode & PERMISSION_BITS);
        if parent != self.snapshots {
            let made = self.make(request, parent, &name, NewFile::Directory, mode);
            return self.send_entry(reply, made);
        }
        // A snapshot holds every earlier store. Groups give no right to take one.
        let who = self.call(request, parent, |_, who| {
            let mut kept = Credentials::new(who.uid, who.gid, &[]);
            kept.privileged = who.privileged;
            Ok(kept)
        });
        let served = self.clone();
        self.write_back
            .after(self.mappable_files(), 0, move |written| {
                let made = written.and_then(|()| {
                    let at = served.node(parent)?;
                    served
                        .fs
                        .create(&at, name.as_bytes(), NewFile::Directory, mode, &who?)
                });
                served.send_entry(reply, made);
            });
    }

    fn symlink(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        _: Owner,
        reply: ReplyEntry,
    ) {
        let what = NewFile::Symlink(target.as_os_str().as_bytes());
        self.send_entry(reply, self.make(request, parent, name, what, 0o777));
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let done = self.call(request, parent, |at, who| {
            self.remove_name(at, name, || self.fs.unlink(at, name.as_bytes(), who))
        });
        send_done(reply, done);
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let done = self.call(request, parent, |at, who| {
            self.remove_name(at, name, || self.fs.remove_dir(at, name.as_bytes(), who))
        });
        send_done(reply, done);
    }

    fn rename(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let done = self.call(request, parent, |from, who| {
            let (to, mode) = (self.node(new_parent)?, convert::rename_mode(flags)?);
            self.remove_name(&to, new_name, || {
                self.fs
                    .rename(from, name.as_bytes(), &to, new_name.as_bytes(), mode, who)
            })
        });
        send_done(reply, done);
    }

    fn link(
        &self,
        request: &Request,
        ino: INodeNo,
        parent: INodeNo,
        name: &OsStr,
        reply: ReplyEntry,
    ) {
        let linked = self.call(request, ino, |node, who| {
            self.fs
                .link(node, &self.node(parent)?, name.as_bytes(), who)?;
            Ok(node.clone())
        });
        self.send_entry(reply, linked);
    }

    fn open(
        &self,
        request: &Request,
        ino: INodeNo,
        flags: fuser::OpenFlags,
        _: bool,
        reply: ReplyOpen,
    ) {
        let opened = self.call(request, ino, |node, who| {
            let mut wanted = convert::access(flags.0);
            let truncates = convert::open_flags(flags.0).contains(OpenFlags::TRUNCATE);
            if truncates {
                wanted |= Access::WRITE;
            }
            self.fs.access(node, wanted, who)?;
            if truncates {
                self.truncate(request, ino, 0)?;
            }
            Ok(self.add_handle(Open::new(node.clone(), flags.0)))
        });
        match opened {
            Ok(handle) => reply.opened(handle, FopenFlags::empty()),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn opendir(&self, request: &Request, ino: INodeNo, flags: fuser::OpenFlags, reply: ReplyOpen) {
        self.open(request, ino, flags, false, reply);
    }

    fn release(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: fuser::OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        send_done(reply, self.remove_handle(handle).map(drop));
    }

    fn releasedir(
        &self,
        request: &Request,
        ino: INodeNo,
        handle: FileHandle,
        flags: fuser::OpenFlags,
        reply: ReplyEmpty,
    ) {
        self.release(request, ino, handle, flags, None, false, reply);
    }

    fn create(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _umask: u32,
        flags: i32,
        _: bool,
        _: Owner,
        reply: ReplyCreate,
    ) {
        let wanted = convert::open_flags(flags) | OpenFlags::CREATE | OpenFlags::NO_FOLLOW;
        let file = self.call(request, parent, |at, who| {
            self.fs
                .open(at, name.as_bytes(), wanted, mode & PERMISSION_BITS, who)
        });
        self.send_created(reply, file, flags);
    }

    fn tmpfile(
        &self,
        request: &Request,
        parent: INodeNo,
        mode: u32,
        _umask: u32,
        flags: i32,
        _: bool,
        _: Owner,
        reply: ReplyCreate,
    ) {
        let wanted = convert::open_flags(flags) | OpenFlags::TEMPORARY;
        let file = self.call(request, parent, |at, who| {
            self.fs.open(at, b".", wanted, mode & PERMISSION_BITS, who)
        });
        self.send_created(reply, file, flags);
    }

    fn read(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        flags: fuser::OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        send_data(reply, self.read_fully(ino, offset, size as usize, flags.0));
    }

    fn write(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        flags: WriteFlags,
        _: fuser::OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let is_write_back = flags.contains(WriteFlags::FUSE_WRITE_CACHE);
        match self.call_to_write(request, ino, |node, who| {
            // A store through a mapping costs the file no set-id bit.
            let who = if is_write_back {
                &Credentials::ROOT
            } else {
                who
            };
            let mut done = 0;
            loop {
                let (at, rest) = (Some(offset + done), &data[done as usize..]);
                done = self.fs.write_some(node, at, rest, who, drop)?.end - offset;
                // The page cache takes a short write for a whole one.
                if done == data.len() as u64 || !is_write_back {
                    return Ok(done as u32);
                }
            }
        }) {
            Ok(written) => reply.written(written),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn fsync(&self, _: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        send_done(reply, self.node(ino).and_then(|node| self.fs.sync(&node)));
    }

    fn fsyncdir(
        &self,
        request: &Request,
        ino: INodeNo,
        handle: FileHandle,
        data_only: bool,
        reply: ReplyEmpty,
    ) {
        self.fsync(request, ino, handle, data_only, reply);
    }

    fn readdir(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        cookie: u64,
        mut reply: ReplyDirectory,
    ) {
        let add = |entry: DirEntry| {
            let (kind, name) = (
                convert::file_type(entry.kind),
                OsStr::from_bytes(entry.name),
            );
            let full = reply.add(INodeNo(entry.ino), entry.cookie, kind, name);
            if full {
                ControlFlow::Break(())
            } else {
                ControlFlow::Continue(())
            }
        };
        match self.list(handle, cookie, add) {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        let Usage {
            blocks,
            free_blocks: free,
            inodes,
            free_inodes,
            ..
        } = self.fs.usage();
        let (files, block) = (inodes + free_inodes, PAGE_SIZE as u32);
        reply.statfs(
            blocks,
            free,
            free,
            files,
            free_inodes,
            block,
            MAX_NAME as u32,
            block,
        );
    }

    fn setxattr(
        &self,
        request: &Request,
        ino: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let done = self.call_on_attribute(request, ino, name, |node, who| {
            self.fs.set_xattr(
                node,
                name.as_bytes(),
                value,
                convert::xattr_mode(flags)?,
                who,
            )
        });
        send_done(reply, done);
    }

    fn getxattr(
        &self,
        request: &Request,
        ino: INodeNo,
        name: &OsStr,
        room: u32,
        reply: ReplyXattr,
    ) {
        let value = self.call_on_attribute(request, ino, name, |node, who| {
            self.fs.get_xattr(node, name.as_bytes(), who)
        });
        send_xattr(reply, room, value);
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, room: u32, reply: ReplyXattr) {
        let names = self.call_by_capability(request, ino, CapabilitySet::SYS_ADMIN, |node, who| {
            self.fs.list_xattrs(node, who)
        });
        let terminated = |name: Vec<u8>| name.into_iter().chain([0]);
        send_xattr(
            reply,
            room,
            names.map(|names| names.into_iter().flat_map(terminated).collect()),
        );
    }

    fn removexattr(&self, request: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let done = self.call_on_attribute(request, ino, name, |node, who| {
            // The kernel drops a file's capabilities in the name of whoever writes to it. It lets
            // nobody else ask without the right to.
            let is_kernels = name == "security.capability";
            let who = if is_kernels { ROOT } else { who };
            self.fs.remove_xattr(node, name.as_bytes(), who)
        });
        send_done(reply, done);
    }

    fn access(&self, request: &Request, ino: INodeNo, mask: AccessFlags, reply: ReplyEmpty) {
        let wanted = Access::from_bits_truncate(mask.bits() as u32);
        send_done(
            reply,
            self.call(request, ino, |node, who| self.fs.access(node, wanted, who)),
        );
    }

    fn fallocate(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        length: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let done = self.call_to_write(request, ino, |node, who| {
            self.fs
                .fallocate(node, convert::fallocate_mode(mode)?, offset, length, who)
        });
        send_done(reply, done);
    }

    fn lseek(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        // The kernel asks only about data and holes. A negative offset is past the end of any file.
        let offset = offset as u64;
        let seek = move |served: &Served, whence| match whence {
            SEEK_DATA => served.fs.seek_data(&served.node(ino)?, offset),
            _ => served.fs.seek_hole(&served.node(ino)?, offset),
        };
        // A store to a mapping may have filled the first hole.
        match self.is_mappable(ino).then(|| seek(self, SEEK_HOLE)) {
            Some(Ok(hole)) if whence == SEEK_HOLE || hole == offset => {
                let served = self.clone();
                self.write_back.after(vec![ino], hole, move |written| {
                    send_offset(reply, written.and_then(|()| seek(&served, whence)));
                });
            }
            _ => send_offset(reply, seek(self, whence)),
        }
    }
}
