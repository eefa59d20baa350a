//! `open`: find or make a file, and check that the caller may use it so.

use super::path::Walk;
use crate::{
    Access, Credentials, Error, FileKind, FileSystem, Follow, NewFile, Node, OpenFlags, Result,
};

impl FileSystem {
    /// Opens the file at `path`. If one is made, it gets `mode`; no umask is applied.
    pub fn open(
        &self,
        at: &Node,
        path: &[u8],
        flags: OpenFlags,
        mode: u32,
        who: &Credentials,
    ) -> Result<Node> {
        let follow = if flags.contains(OpenFlags::NO_FOLLOW) {
            Follow::No
        } else {
            Follow::Yes
        };
        if flags.contains(OpenFlags::TEMPORARY) {
            if !flags.contains(OpenFlags::WRITE) || flags.contains(OpenFlags::CREATE) {
                return Err(Error::Invalid(
                    "a file without a name is opened for writing, and not also created",
                ));
            }
            let directory = self.lookup(at, path, follow, who)?;
            return self.create_unnamed(
                &directory,
                mode,
                !flags.contains(OpenFlags::EXCLUSIVE),
                who,
            );
        }
        if flags.contains(OpenFlags::CREATE | OpenFlags::DIRECTORY) {
            return Err(Error::Invalid("open cannot create a directory"));
        }
        if flags.contains(OpenFlags::CREATE) {
            return self.open_or_create(&mut self.walk(who), at, path, flags, mode, who);
        }
        self.open_existing(self.lookup(at, path, follow, who)?, flags, who)
    }

    /// Checks that the caller has the permissions `wanted`.
    pub fn access(&self, node: &Node, wanted: Access, who: &Credentials) -> Result<()> {
        // Writing to a device or a pipe stores nothing here.
        let is_stored = matches!(
            node.kind(),
            FileKind::File | FileKind::Directory | FileKind::Symlink
        );
        if wanted.contains(Access::WRITE) && is_stored {
            self.volume.check_writable(node)?;
        }
        who.check(&self.volume.read(node)?.file, wanted)
    }

    /// Checks that the caller is the file's owner or the superuser, as `O_NOATIME` asks.
    pub fn check_owner(&self, node: &Node, who: &Credentials) -> Result<()> {
        who.check_owns(&self.volume.read(node)?.file)
    }

    fn open_or_create(
        &self,
        walk: &mut Walk,
        at: &Node,
        path: &[u8],
        flags: OpenFlags,
        mode: u32,
        who: &Credentials,
    ) -> Result<Node> {
        let last = walk.split(at, path)?;
        if last.slash && !last.is_built_in() {
            self.access(&last.directory, Access::EXECUTE, who)?;
            return Err(Error::IsADirectory);
        }
        if flags.contains(OpenFlags::EXCLUSIVE) {
            return self.create_in(&last, NewFile::File, mode, who);
        }
        let node = loop {
            match walk.step(&last) {
                Err(Error::NotFound) => {}
                found => break found?,
            }
            // Someone else may make the name first, and then it is theirs that is opened.
            match self.create_in(&last, NewFile::File, mode, who) {
                Err(Error::Exists) if !last.is_built_in() => {}
                created => return created,
            }
        };
        match node.kind() {
            FileKind::Directory => Err(Error::IsADirectory),
            FileKind::Symlink if !flags.contains(OpenFlags::NO_FOLLOW) => {
                let target = walk.enter(&node)?;
                self.open_or_create(walk, &last.directory, &target, flags, mode, who)
            }
            _ => self.open_existing(node, flags, who),
        }
    }

    fn open_existing(&self, node: Node, flags: OpenFlags, who: &Credentials) -> Result<Node> {
        let mut wanted = Access::empty();
        wanted.set(Access::READ, flags.contains(OpenFlags::READ));
        wanted.set(
            Access::WRITE,
            flags.intersects(OpenFlags::WRITE | OpenFlags::TRUNCATE),
        );
        match node.kind() {
            FileKind::Directory if wanted.contains(Access::WRITE) => {
                return Err(Error::IsADirectory);
            }
            FileKind::Directory => {}
            _ if flags.contains(OpenFlags::DIRECTORY) => return Err(Error::NotADirectory),
            FileKind::Symlink => return Err(Error::SymlinkLoop),
            _ => {}
        }
        self.access(&node, wanted, who)?;
        if flags.contains(OpenFlags::NO_ATIME) {
            self.check_owner(&node, who)?;
        }
        if flags.contains(OpenFlags::TRUNCATE) && node.kind() == FileKind::File {
            self.truncate(&node, 0, who)?;
        }
        Ok(node)
    }
}
