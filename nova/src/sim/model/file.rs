//! One file of the model, and the operations that concern it alone.

use alloc::{collections::BTreeMap, string::String, vec::Vec};

use super::tree::Id;
use super::{Call, Content};
use crate::limits::PAGE_SIZE;
use crate::sim::script::{FileOp, Kind};
use crate::sim::view::{Attributes, Entry};
use crate::{Error, FallocateMode, FileKind, Result, Timestamp};

const SET_UID: u32 = 0o4000;
const SET_GID: u32 = 0o2000;
const GROUP_EXECUTE: u32 = 0o010;
const DAY: i64 = 24 * 60 * 60;

#[derive(Clone)]
pub(super) struct File {
    pub attributes: Attributes,
    pub content: Content,
    pub names: BTreeMap<String, Id>,
    pub target: String,
    /// Whether an unnamed file may still be given a name.
    pub is_linkable: bool,
    pub is_mapped_writable: bool,
    xattrs: BTreeMap<Vec<u8>, Vec<u8>>,
    /// The contents before each store through a mapping that nobody has made durable.
    unsettled: Vec<Content>,
}

impl File {
    pub fn new(what: Kind<'_>, parent: Option<&File>, now: Timestamp) -> Self {
        let (kind, mut mode, size, device, target) = match what {
            Kind::File => (FileKind::File, 0o644, 0, 0, ""),
            Kind::Directory => (FileKind::Directory, 0o755, PAGE_SIZE, 0, ""),
            Kind::Symlink(target) => (FileKind::Symlink, 0o777, target.len() as u64, 0, target),
            Kind::Device(number) => (FileKind::CharDevice, 0o644, 0, number, ""),
        };
        let group_giver = parent
            .map(|dir| &dir.attributes)
            .filter(|dir| dir.mode & SET_GID != 0);
        if group_giver.is_some() && kind == FileKind::Directory {
            mode |= SET_GID;
        }
        let attributes = Attributes {
            kind,
            mode,
            links: if kind == FileKind::Directory { 2 } else { 1 },
            uid: 0,
            gid: group_giver.map_or(0, |dir| dir.gid),
            device,
            size,
            pages: 0,
            accessed: now,
            modified: now,
            changed: now,
            created: now,
        };
        let (mut content, names, xattrs, unsettled) = <(Content, _, _, _)>::default();
        content.write(0, target.as_bytes());
        let (target, is_linkable, is_mapped_writable) = (target.into(), false, false);
        Self {
            attributes,
            content,
            names,
            target,
            is_linkable,
            is_mapped_writable,
            xattrs,
            unsettled,
        }
    }

    pub fn is_directory(&self) -> bool {
        self.attributes.kind == FileKind::Directory
    }

    pub fn modify(&mut self, now: Timestamp) {
        (self.attributes.modified, self.attributes.changed) = (now, now);
    }

    /// Notes that every store through a mapping is durable, and that the next one faults.
    pub fn settle(&mut self) {
        self.unsettled.clear();
        self.is_mapped_writable = false;
    }

    pub fn entry(&self, path: String, same_as: Option<usize>) -> Entry {
        let (content, unsettled) = (self.content.clone(), self.unsettled.clone());
        Entry {
            path,
            same_as,
            attributes: self.attributes,
            xattrs: self.xattrs.clone(),
            content,
            unsettled,
            lost_pages: Vec::new(),
        }
    }

    pub fn apply(&mut self, op: FileOp<'_>, call: &Call<'_>) -> Result<()> {
        let attributes = &mut self.attributes;
        match op {
            FileOp::Read => return self.read(call.now),
            FileOp::Chmod { .. } if attributes.kind == FileKind::Symlink => {
                return Err(Error::Unsupported("a symlink has no mode"));
            }
            FileOp::Fallocate { length: 0, .. } => return Err(Error::Invalid("an empty range")),
            FileOp::Chmod { mode } => attributes.mode = mode,
            FileOp::Chown { uid, gid } => self.chown(uid, gid),
            FileOp::Touch { seconds } => {
                let time = Timestamp {
                    seconds,
                    nanoseconds: 123_456_789,
                };
                (attributes.accessed, attributes.modified) = (time, time);
            }
            FileOp::SetXattr { name, .. } => {
                _ = self.xattrs(name)?.insert(name.into(), call.bytes.into())
            }
            FileOp::RemoveXattr { name } => {
                self.xattrs(name)?
                    .remove(name.as_bytes())
                    .ok_or(Error::NoAttribute)?;
            }
            _ => return self.apply_to_data(op, call),
        }
        self.attributes.changed = call.now;
        Ok(())
    }

    fn read(&mut self, now: Timestamp) -> Result<()> {
        if !self.is_directory() {
            self.expect_regular()?;
        } else if self.attributes.links == 0 {
            return Err(Error::NotFound);
        }
        let Attributes {
            accessed,
            modified,
            changed,
            ..
        } = self.attributes;
        if accessed <= modified || accessed <= changed || now.seconds - accessed.seconds >= DAY {
            self.attributes.accessed = now;
        }
        Ok(())
    }

    fn chown(&mut self, uid: u32, gid: u32) {
        (self.attributes.uid, self.attributes.gid) = (uid, gid);
        if !self.is_directory() {
            let is_set_gid_program = self.attributes.mode & GROUP_EXECUTE != 0;
            self.attributes.mode &= !(SET_UID | if is_set_gid_program { SET_GID } else { 0 });
        }
    }

    fn xattrs(&mut self, name: &str) -> Result<&mut BTreeMap<Vec<u8>, Vec<u8>>> {
        match self.attributes.kind {
            FileKind::File | FileKind::Directory => Ok(&mut self.xattrs),
            _ if name.starts_with("user.") => Err(Error::NotPermitted),
            _ => Ok(&mut self.xattrs),
        }
    }

    fn expect_regular(&self) -> Result<()> {
        match self.attributes.kind {
            FileKind::File => Ok(()),
            FileKind::Directory => Err(Error::IsADirectory),
            _ => Err(Error::Invalid("not a regular file")),
        }
    }

    fn apply_to_data(&mut self, op: FileOp<'_>, call: &Call<'_>) -> Result<()> {
        self.expect_regular()?;
        let size = self.attributes.size;
        match op {
            FileOp::Write { offset, .. } => self.write(offset, call),
            FileOp::Append { .. } => self.write(size, call),
            FileOp::Truncate { size } => self.truncate(size, call.now),

            FileOp::Fallocate {
                mode,
                offset,
                length,
            } => {
                self.fallocate(mode, offset, offset + length, call.now);
            }
            FileOp::Load { offset } | FileOp::Store { offset, .. } if offset >= size => {
                return Err(Error::PastEnd);
            }
            FileOp::Store {
                offset, persist, ..
            } => self.store(offset, persist, call),
            FileOp::Msync => self.settle(),
            _ => {}
        }
        self.attributes.pages = self.content.allocated_pages();
        Ok(())
    }

    /// Makes a change that is durable on return, and so is in every state that a crash can leave.
    fn change_durably(&mut self, change: impl Fn(&mut Content)) {
        self.unsettled
            .iter_mut()
            .chain([&mut self.content])
            .for_each(change);
    }

    fn write(&mut self, offset: u64, call: &Call<'_>) {
        if !call.bytes.is_empty() {
            self.change_durably(|content| content.write(offset, call.bytes));
            self.attributes.size = self.attributes.size.max(offset + call.bytes.len() as u64);
            self.modify(call.now);
        }
    }

    fn truncate(&mut self, size: u64, now: Timestamp) {
        if size <= self.attributes.size {
            self.change_durably(|content| content.punch(size..u64::MAX));
        }
        self.attributes.size = size;
        self.modify(now);
    }

    fn fallocate(&mut self, mode: FallocateMode, start: u64, end: u64, now: Timestamp) {
        use FallocateMode::{Allocate, AllocateKeepSize, PunchHole, ZeroRange};
        if !matches!(mode, Allocate | AllocateKeepSize) {
            self.change_durably(|content| content.punch(start..end));
        }
        if mode != PunchHole {
            self.content.allocate(start..end);
        }
        if matches!(mode, Allocate | ZeroRange) {
            self.attributes.size = self.attributes.size.max(end);
        }
        self.modify(now);
    }

    fn store(&mut self, offset: u64, persist: bool, call: &Call<'_>) {
        if persist {
            self.change_durably(|content| content.write(offset, call.bytes));
        } else {
            self.unsettled.push(self.content.clone());
            self.content.write(offset, call.bytes);
        }
        self.is_mapped_writable = true;
        if call.faulted {
            self.modify(call.now);
        }
    }
}
