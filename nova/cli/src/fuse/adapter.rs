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
    Access, Changes, Credentials, DirEntry, FileKind, Follow, NewFile, Node, OpenFlags, Result,
    Usage,
};

use super::convert::{self, errno};
use super::reply::{NO_HANDLE, send_data, send_done, send_xattr};
use super::state::Served;

const PERMISSION_BITS: u32 = 0o7777;
const SEEK_DATA: i32 = 3;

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

    /// The kernel takes a short read for the end of the file, so one that stops before a lost page
    /// must fail instead. The kernel then asks again, a page at a time.
    fn read_fully(&self, ino: INodeNo, offset: u64, size: usize) -> Result<Vec<u8>> {
        let node = self.node(ino)?;
        let (mut data, mut filled) = (vec![0; size], 0);
        while filled < size {
            match self
                .fs
                .read(&node, offset + filled as u64, &mut data[filled..])?
            {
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
        self.release(ino, lookups);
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
        let stat = self.call(request, ino, |node, who| {
            match size {
                // Truncation sets the times itself. Through a handle, the open has checked the right.
                Some(size) => {
                    if handle.is_none() {
                        self.fs.access(node, Access::WRITE, who)?;
                    }
                    self.fs.truncate(node, size, who)?;
                }
                None => self.fs.set_attributes(node, &changes, who)?,
            }
            self.fs.stat(node)
        });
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
        self.send_entry(
            reply,
            self.make(request, parent, name, NewFile::Directory, mode),
        );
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
            self.fs.unlink(at, name.as_bytes(), who)
        });
        send_done(reply, done);
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let done = self.call(request, parent, |at, who| {
            self.fs.remove_dir(at, name.as_bytes(), who)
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
            self.fs
                .rename(from, name.as_bytes(), &to, new_name.as_bytes(), mode, who)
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
        let allowed = self.call(request, ino, |node, who| {
            if convert::open_flags(flags.0).contains(OpenFlags::TRUNCATE) {
                self.fs
                    .access(node, convert::access(flags.0) | Access::WRITE, who)?;
                return self.fs.truncate(node, 0, who);
            }
            self.fs.access(node, convert::access(flags.0), who)
        });
        match allowed {
            Ok(()) => reply.opened(NO_HANDLE, FopenFlags::empty()),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn opendir(&self, request: &Request, ino: INodeNo, flags: fuser::OpenFlags, reply: ReplyOpen) {
        self.open(request, ino, flags, false, reply);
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
        let flags = convert::open_flags(flags) | OpenFlags::CREATE | OpenFlags::NO_FOLLOW;
        let file = self.call(request, parent, |at, who| {
            self.fs
                .open(at, name.as_bytes(), flags, mode & PERMISSION_BITS, who)
        });
        self.send_created(reply, file);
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
        let flags = convert::open_flags(flags) | OpenFlags::TEMPORARY;
        let file = self.call(request, parent, |at, who| {
            self.fs.open(at, b".", flags, mode & PERMISSION_BITS, who)
        });
        self.send_created(reply, file);
    }

    fn read(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: fuser::OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        send_data(reply, self.read_fully(ino, offset, size as usize));
    }

    fn write(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        _: WriteFlags,
        _: fuser::OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        match self.call(request, ino, |node, who| {
            self.fs.write(node, offset, data, who)
        }) {
            Ok(()) => reply.written(data.len() as u32),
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

    fn syncfs(&self, request: &Request, ino: INodeNo, reply: ReplyEmpty) {
        self.fsync(request, ino, NO_HANDLE, false, reply);
    }

    fn readdir(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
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
        match self
            .node(ino)
            .and_then(|node| self.fs.read_dir(&node, cookie, add))
        {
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
        let done = self.call(request, ino, |node, who| {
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
        let value = self.call(request, ino, |node, who| {
            self.fs.get_xattr(node, name.as_bytes(), who)
        });
        send_xattr(reply, room, value);
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, room: u32, reply: ReplyXattr) {
        let names = self.call(request, ino, |node, who| self.fs.list_xattrs(node, who));
        let terminated = |name: Vec<u8>| name.into_iter().chain([0]);
        send_xattr(
            reply,
            room,
            names.map(|names| names.into_iter().flat_map(terminated).collect()),
        );
    }

    fn removexattr(&self, request: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let done = self.call(request, ino, |node, who| {
            // The kernel drops a file's capabilities in the name of whoever writes to it. It lets
            // nobody else ask without the right to.
            let is_kernels = name == "security.capability";
            let who = if is_kernels { &Credentials::ROOT } else { who };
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
        let done = self.call(request, ino, |node, who| {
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
        let found = self.node(ino).and_then(|node| match whence {
            SEEK_DATA => self.fs.seek_data(&node, offset as u64),
            _ => self.fs.seek_hole(&node, offset as u64),
        });
        match found {
            Ok(offset) => reply.offset(offset as i64),
            Err(error) => reply.error(errno(error)),
        }
    }
}
