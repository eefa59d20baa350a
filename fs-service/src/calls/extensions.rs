//! Our extensions to the scheme protocol that concern one file. `nova_protocol` defines them.

use alloc::vec::Vec;

use nova::limits::PAGE_SIZE;
use nova::{Access, FileKind, Follow, NewFile, Node};
use nova_protocol::{Header, Lock, Operation, Subject};
use runtime::error::{EBADF, EINVAL, ENXIO, EOPNOTSUPP, EPERM};
use runtime::flag::O_WRONLY;

use super::convert::{self, copy_what_fits, put, split, take};
use super::{Answer, Call};
use crate::failure::{Failure, Result, require};

impl Call<'_> {
    pub(super) fn extension(
        self,
        words: [u64; 3],
        other: Option<u64>,
        payload: &mut [u8],
    ) -> Result<Answer> {
        let (Self { fs, who, .. }, [header, a, b]) = (self, words);
        let header = Header::from_word(header).ok_or(Failure::Refused(EOPNOTSUPP))?;
        let (path, body) = split(payload, header.path_length.into())?;
        let subject = || self.subject(header.subject, path);
        Ok(match header.operation {
            Operation::Stat => put(&convert::attributes(&fs.stat(&subject()?)?), body)
                .map(drop)?
                .into(),
            Operation::Change if header.variant == 1 => {
                self.change_owner(&subject()?, take(body)?)?.into()
            }
            Operation::Change => self.change(&subject()?, take(body)?)?.into(),
            Operation::Access => {
                let wanted = a.try_into().ok().and_then(Access::from_bits);
                fs.access(&subject()?, wanted.ok_or(Failure::Refused(EINVAL))?, who)?
                    .into()
            }
            Operation::Create => self.create(path, a, b, body)?.into(),
            Operation::ReadLink => whole_length(&fs.read_link(&subject()?)?, body),
            Operation::Link => self.through(other)?.link(&subject()?, body)?.into(),
            Operation::Allocate => {
                let node = self.handle()?.node_with(O_WRONLY, EBADF)?;
                fs.fallocate(&node, convert::allocation(header.variant)?, a, b, who)?
                    .into()
            }
            Operation::GetXattr => {
                let (name, room) = split(body, a)?;
                whole_length(&fs.get_xattr(&subject()?, name, who)?, room)
            }
            Operation::SetXattr => {
                let ((name, value), mode) = (split(body, a)?, convert::xattr_mode(header.variant)?);
                fs.set_xattr(&subject()?, name, value, mode, who)?.into()
            }
            Operation::RemoveXattr => fs.remove_xattr(&subject()?, body, who)?.into(),
            Operation::ListXattrs => {
                let names = fs.list_xattrs(&subject()?, who)?.into_iter();
                let list: Vec<u8> = names.flat_map(|name| name.into_iter().chain([0])).collect();
                whole_length(&list, body)
            }
            Operation::Lock => {
                // A request that waits keeps its payload, so that must be short.
                require(path.is_empty(), EINVAL)?;
                self.lock(other, take(body)?, header.variant == 1)?
            }
            Operation::TestLock => {
                let (wanted, room) = split(body, size_of::<Lock>() as u64)?;
                self.test_lock(other, take(wanted)?, room)?.into()
            }
            Operation::SyncAll => fs.sync_all()?.into(),
            Operation::Locate => {
                require(who.uid == 0, EPERM)?;
                let page = fs
                    .locate(&subject()?, a / PAGE_SIZE)?
                    .ok_or(Failure::Refused(ENXIO))?;
                (page + a % PAGE_SIZE).into()
            }
            _ => {
                require(path.is_empty(), EINVAL)?;
                self.about_the_volume(header, a, body)?
            }
        })
    }

    #[inline]
    fn subject(self, subject: Subject, path: &[u8]) -> Result<Node> {
        let follow = match subject {
            Subject::Handle => return self.node(),
            Subject::Path => Follow::Yes,
            Subject::Link => Follow::No,
        };
        let (at, path) = self.resolve(path)?;
        Ok(self.fs.lookup(&at, path, follow, self.who)?)
    }

    fn create(self, path: &[u8], mode: u64, device: u64, target: &[u8]) -> Result<()> {
        let kind = mode.try_into().ok().and_then(FileKind::from_mode);
        let what = match kind {
            Some(FileKind::Directory) => NewFile::Directory,
            Some(FileKind::Symlink) => NewFile::Symlink(target),
            _ => NewFile::node(kind, device)?,
        };
        let (at, path) = self.resolve(path)?;
        self.fs
            .create(&at, path, what, mode as u32 & 0o7777, self.who)?;
        Ok(())
    }
}

/// Gives as much of `output` as fits, and answers its whole length so that the client can retry.
fn whole_length(output: &[u8], room: &mut [u8]) -> Answer {
    copy_what_fits(output, room);
    Answer::Value(output.len() as u64)
}
