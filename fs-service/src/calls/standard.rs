//! Redox's standard file system calls, in Redox's layouts.

use core::ops::ControlFlow;
use core::sync::atomic::Ordering::Relaxed;

use nova::{DirEntry, RenameMode};
use nova_protocol::{Changes, O_NOATIME, RENAME_EXCHANGE, RENAME_NOREPLACE, Time};
use runtime::abi::dirent::DirentHeader;
use runtime::error::{EBADF, EINVAL, EOPNOTSUPP};
use runtime::flag::{AT_REMOVEDIR, O_RDONLY, O_WRONLY, StdFsCallKind};

use super::convert::{self, put, take};
use super::{Answer, Call};
use crate::failure::{Failure, Result, require};

impl Call<'_> {
    pub(super) fn standard(
        self,
        words: [u64; 3],
        other: Option<u64>,
        payload: &mut [u8],
    ) -> Result<Answer> {
        let (Self { fs, who, .. }, [kind, a, b]) = (self, words);
        let kind = StdFsCallKind::try_from_raw(kind as u8).ok_or(Failure::Refused(EOPNOTSUPP))?;
        Ok(match kind {
            StdFsCallKind::Unlinkat => self.unlink(payload, a)?.into(),
            StdFsCallKind::Frenameat => self.rename(self.through(other)?, payload, a)?.into(),
            StdFsCallKind::Flinkat => self.through(other)?.link(&self.node()?, payload)?.into(),
            StdFsCallKind::Getdents => self.list(a, b, payload)?,
            StdFsCallKind::Fsync => fs.sync(&self.node()?)?.into(),
            StdFsCallKind::Ftruncate => fs
                .truncate(&self.handle()?.node_with(O_WRONLY, EINVAL)?, a, who)?
                .into(),
            StdFsCallKind::Fstat => put(&convert::redox_stat(&fs.stat(&self.node()?)?), payload)
                .map(|_| ())?
                .into(),
            StdFsCallKind::Fstatvfs => put(&convert::redox_usage(&fs.usage()), payload)
                .map(|_| ())?
                .into(),
            StdFsCallKind::Fchmod => self
                .change(
                    &self.node()?,
                    Changes {
                        mode: a as u32 & 0o7777,
                        ..Changes::NONE
                    },
                )?
                .into(),
            StdFsCallKind::Futimens => {
                // Only the low half of the nanoseconds counts: the rest is padding in Redox.
                let time = |time: Time| Time::new(time.seconds, (time.nanoseconds as i32).into());
                let [accessed, modified] = take::<[Time; 2]>(payload)?.map(time);
                self.change(
                    &self.node()?,
                    Changes {
                        accessed,
                        modified,
                        ..Changes::NONE
                    },
                )?
                .into()
            }
            _ => return Err(Failure::Refused(EOPNOTSUPP)),
        })
    }

    pub(super) fn chown(self, uid: u32, gid: u32) -> Result<()> {
        let changes = Changes {
            uid,
            gid,
            ..Changes::NONE
        };
        self.change_owner(&self.node()?, changes)
    }

    /// It is a `chown` even if it keeps both owner and group.
    pub(super) fn change_owner(self, node: &nova::Node, changes: Changes) -> Result<()> {
        let mut changes = convert::changes(changes)?;
        changes.is_chown = true;
        Ok(self.fs.set_attributes(node, &changes, self.who)?)
    }

    pub(super) fn change(self, node: &nova::Node, changes: Changes) -> Result<()> {
        Ok(self
            .fs
            .set_attributes(node, &convert::changes(changes)?, self.who)?)
    }

    pub(super) fn link(self, node: &nova::Node, path: &[u8]) -> Result<()> {
        let (at, path) = self.resolve(path)?;
        Ok(self.fs.link(node, &at, path, self.who)?)
    }

    fn unlink(self, path: &[u8], flags: u64) -> Result<()> {
        let (at, path) = self.resolve(path)?;
        match flags as usize {
            0 => Ok(self.fs.unlink(&at, path, self.who)?),
            AT_REMOVEDIR => Ok(self.fs.remove_dir(&at, path, self.who)?),
            _ => Err(Failure::Refused(EINVAL)),
        }
    }

    fn rename(self, target: Self, paths: &[u8], flags: u64) -> Result<()> {
        let mode = match flags {
            0 => RenameMode::Replace,
            RENAME_NOREPLACE => RenameMode::NoReplace,
            RENAME_EXCHANGE => RenameMode::Exchange,
            _ => return Err(Failure::Refused(EINVAL)),
        };
        let nul = paths
            .iter()
            .position(|&byte| byte == 0)
            .ok_or(Failure::Refused(EINVAL))?;
        let (from_at, from) = self.resolve(&paths[..nul])?;
        let (to_at, to) = target.resolve(&paths[nul + 1..])?;
        Ok(self.fs.rename(&from_at, from, &to_at, to, mode, self.who)?)
    }

    /// Fills `into` with the entries after `cookie`, and fails only if not even one fits.
    fn list(self, cookie: u64, header_size: u64, into: &mut [u8]) -> Result<Answer> {
        require(header_size == size_of::<DirentHeader>() as u64, EINVAL)?;
        let handle = self.handle()?;
        let directory = handle.node_with(O_RDONLY, EBADF)?;
        // Names made after a listing began are left out, or renaming each would never end it.
        let mut end = handle.record.listing_end.load(Relaxed);
        if cookie == 0 || cookie >= end {
            end = self.fs.listing_end(&directory)?;
            handle.record.listing_end.store(end, Relaxed);
        }
        let (mut filled, mut too_small) = (0, false);
        let visit = |entry: DirEntry| {
            if entry.cookie >= end {
                return ControlFlow::Break(());
            }
            let Some(length) = put_entry(entry, &mut into[filled..]) else {
                too_small = filled == 0;
                return ControlFlow::Break(());
            };
            filled += length;
            ControlFlow::Continue(())
        };
        match handle.has(O_NOATIME) {
            false => self.fs.read_dir(&directory, cookie, visit),
            true => self.fs.read_dir_noatime(&directory, cookie, visit),
        }?;
        require(!too_small, EINVAL)?;
        Ok(Answer::Filled {
            value: filled,
            bytes: filled,
        })
    }
}

/// Writes one record and returns its length. Redox's own writer takes only UTF-8 names.
fn put_entry(entry: DirEntry, into: &mut [u8]) -> Option<usize> {
    let length = (size_of::<DirentHeader>() + entry.name.len() + 1).next_multiple_of(8);
    let (header, rest) = into
        .get_mut(..length)?
        .split_at_mut(size_of::<DirentHeader>());
    header.copy_from_slice(&DirentHeader {
        inode: entry.ino,
        next_opaque_id: entry.cookie,
        record_len: length as u16,
        kind: entry.kind as u8,
    });
    let (name, padding) = rest.split_at_mut(entry.name.len());
    name.copy_from_slice(entry.name);
    padding.fill(0);
    Some(length)
}
