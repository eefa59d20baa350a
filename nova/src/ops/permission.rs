//! Who may do what, by Linux's rules.

use crate::inode::state::File;
use crate::{Access, Credentials, Error, FileKind, Result};

pub(super) const SET_UID: u32 = 0o4000;
pub(super) const SET_GID: u32 = 0o2000;
pub(super) const STICKY: u32 = 0o1000;
pub(super) const GROUP_EXECUTE: u32 = 0o010;

impl Credentials<'_> {
    pub(crate) fn is_root(&self) -> bool {
        self.uid == 0 || self.privileged
    }

    /// Whether the caller may act for this group.
    pub(super) fn speaks_for(&self, gid: u32) -> bool {
        self.is_root() || self.is_in(gid)
    }

    fn is_in(&self, gid: u32) -> bool {
        self.gid == gid || self.groups.contains(&gid)
    }

    pub(crate) fn check_owns(&self, file: &File) -> Result<()> {
        if self.is_root() || self.uid == file.uid {
            Ok(())
        } else {
            Err(Error::NotPermitted)
        }
    }

    #[inline]
    pub(super) fn check(&self, file: &File, wanted: Access) -> Result<()> {
        let allowed = if self.is_root() {
            let runnable = file.kind() == FileKind::Directory || file.mode & 0o111 != 0;
            0o6 | u32::from(runnable)
        } else if self.uid == file.uid {
            file.mode >> 6
        } else if self.is_in(file.gid) {
            file.mode >> 3
        } else {
            file.mode
        };
        if wanted.bits() & !allowed == 0 {
            Ok(())
        } else {
            Err(Error::AccessDenied)
        }
    }

    pub(super) fn check_may_add_to(&self, directory: &File) -> Result<()> {
        if directory.links == 0 {
            return Err(Error::NotFound);
        }
        self.check(directory, Access::WRITE | Access::EXECUTE)
    }

    pub(super) fn check_may_remove(&self, directory: &File, file: &File) -> Result<()> {
        self.check(directory, Access::WRITE | Access::EXECUTE)?;
        if directory.mode & STICKY == 0 {
            return Ok(());
        }
        self.check_owns(directory).or(self.check_owns(file))
    }

    /// The mode of `file` once a change by this caller has cost it its privileges.
    pub(super) fn unprivileged_mode(&self, file: &File) -> u32 {
        // Without group execute, the set-gid bit grants nothing, and stays for the group's members.
        let keeps_set_gid = file.mode & GROUP_EXECUTE == 0 && self.speaks_for(file.gid);
        file.mode & !(SET_UID | if keeps_set_gid { 0 } else { SET_GID })
    }
}
