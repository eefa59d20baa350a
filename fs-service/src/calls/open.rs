//! Opening and closing. A file is emptied last, when nothing can refuse the open any more.

use core::sync::atomic::Ordering::Relaxed;

use nova::{Access, FileKind, Follow, NewFile, Node, OpenFlags};
use nova_protocol::{O_NOATIME, O_PROGRAM, O_REOPEN, O_TMPFILE};
use runtime::error::{EACCES, EEXIST, EINVAL, ELOOP, ENOTDIR, ENXIO, EOPNOTSUPP};
use runtime::flag::{
    O_ACCMODE, O_CREAT, O_DIRECTORY, O_EXCL, O_FCNTL_MASK, O_NOFOLLOW, O_RDONLY, O_STAT, O_SYMLINK,
    O_TRUNC, O_WRONLY,
};

use super::{Answer, Call};
use crate::failure::{Result, require};
use crate::programs::Use;
use crate::quota::Account;

const OPEN_FLAGS: [(usize, OpenFlags); 7] = [
    (O_RDONLY, OpenFlags::READ),
    (O_WRONLY, OpenFlags::WRITE),
    (O_CREAT, OpenFlags::CREATE),
    (O_EXCL, OpenFlags::EXCLUSIVE),
    (O_DIRECTORY, OpenFlags::DIRECTORY),
    (O_NOFOLLOW, OpenFlags::NO_FOLLOW),
    (O_TMPFILE, OpenFlags::TEMPORARY),
];

impl Call<'_> {
    pub(super) fn open(self, path: &[u8], flags: usize) -> Result<Answer> {
        #[cfg(feature = "sabotage")]
        crate::sabotage::obey(path)?;
        // An `O_STAT` handle skips the permission checks, so it must not read or write.
        let flags = if flags & O_STAT != 0 {
            flags & !O_ACCMODE
        } else {
            flags
        };
        let changes = flags & (O_WRONLY | O_CREAT | O_TRUNC | O_TMPFILE) != 0;
        require(flags & O_PROGRAM == 0 || !changes, EINVAL)?;
        let kept = flags & (O_ACCMODE | O_FCNTL_MASK | O_STAT | O_PROGRAM | O_NOATIME);
        let open = || {
            let node = self.find_or_create(path, flags)?;
            self.put_to_use(&node, flags).map(|()| node)
        };
        let (pid, uid) = (self.pid, self.who.uid);
        let handles = &self.service.handles;
        let number = handles.insert(self.receipt, Account { pid, uid }, kept, open)?;
        Ok(Answer::Handle(number))
    }

    pub(super) fn close(self) -> Result<()> {
        let handle = self.handle()?;
        if handle.record.has_locked.load(Relaxed) {
            self.service.locks.release(self.service, handle.number);
        }
        self.service.programs.close(handle);
        self.service.handles.remove(self.receipt, handle);
        Ok(())
    }

    fn find_or_create(self, path: &[u8], flags: usize) -> Result<Node> {
        let (Self { fs, who, .. }, (at, path)) = (self, self.resolve(path)?);
        let (has, mode) = (|flag| flags & flag != 0, flags as u32 & 0o7777);
        if has(O_REOPEN) && path == b"." && at.kind() != FileKind::Directory {
            return self.check_reopen(&at, flags).map(|()| at);
        }
        if has(O_SYMLINK) {
            // Redox writes a new link's target afterwards, which could not be atomic.
            require(!has(O_CREAT | O_WRONLY), EOPNOTSUPP)?;
            let link = fs.lookup(&at, path, Follow::No, who)?;
            require(link.kind() == FileKind::Symlink, EINVAL)?;
            return Ok(link);
        }
        if has(O_STAT) && !has(O_CREAT | O_TRUNC | O_TMPFILE) {
            let follow = if has(O_NOFOLLOW) {
                Follow::No
            } else {
                Follow::Yes
            };
            let node = fs.lookup(&at, path, follow, who)?;
            require(
                !has(O_DIRECTORY) || node.kind() == FileKind::Directory,
                ENOTDIR,
            )?;
            return Ok(node);
        }
        let mut wanted: OpenFlags = OPEN_FLAGS
            .iter()
            .filter(|pair| has(pair.0))
            .map(|pair| pair.1)
            .collect();
        if has(O_TRUNC) && !has(O_TMPFILE) {
            wanted |= OpenFlags::WRITE;
        }
        // This is how Redox spells `mkdir`.
        if has(O_CREAT) && has(O_DIRECTORY) {
            require(!has(O_WRONLY | O_TRUNC | O_TMPFILE), EINVAL)?;
            match fs.create(&at, path, NewFile::Directory, mode, who) {
                Err(error) if error.errno() == EEXIST && !has(O_EXCL) => {
                    wanted -= OpenFlags::CREATE
                }
                made => return Ok(made?),
            }
        }
        let node = fs.open(&at, path, wanted, mode, who)?;
        // There is no pipe, socket or device here behind such a name.
        let is_stored = matches!(node.kind(), FileKind::File | FileKind::Directory);
        require(is_stored || has(O_STAT), ENXIO)?;
        Ok(node)
    }

    #[cold]
    fn check_reopen(self, node: &Node, flags: usize) -> Result<()> {
        let has = |flag| flags & flag != 0;
        require(!has(O_DIRECTORY | O_TMPFILE), ENOTDIR)?;
        require(!(has(O_CREAT) && has(O_EXCL)), EEXIST)?;
        let mut wanted = Access::empty();
        wanted.set(Access::READ, has(O_RDONLY));
        wanted.set(Access::WRITE, has(O_WRONLY | O_TRUNC));
        require(node.kind() != FileKind::Symlink || has(O_STAT), ELOOP)?;
        self.fs.access(node, wanted, self.who)?;
        require(node.kind() == FileKind::File || has(O_STAT), ENXIO)
    }

    #[inline]
    fn put_to_use(self, node: &Node, flags: usize) -> Result<()> {
        let (has, programs) = (|flag| flags & flag != 0, &self.service.programs);
        if has(O_NOATIME) {
            self.fs.check_owner(node, self.who)?;
        }
        if has(O_PROGRAM) {
            require(node.kind() == FileKind::File, EACCES)?;
            self.fs.access(node, Access::EXECUTE, self.who)?;
            return programs.begin(node.ino(), Use::Running);
        }
        if !has(O_WRONLY | O_TRUNC) || node.kind() != FileKind::File {
            return Ok(());
        }
        programs.begin(node.ino(), Use::Writing)?;
        // A commit so far has made the file, which is then empty.
        let emptied = match has(O_TRUNC) && !self.receipt.has_committed() {
            true => self.fs.truncate(node, 0, self.who),
            false => Ok(()),
        };
        if emptied.is_err() || !has(O_WRONLY) {
            programs.end(node.ino(), Use::Writing);
        }
        Ok(emptied?)
    }
}
