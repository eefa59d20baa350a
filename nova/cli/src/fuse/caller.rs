//! In whose name the library is called.
//!
//! A request carries only a user, a group and a process number. The kernel knows the caller's
//! groups and capabilities as well, so where it has allowed a call the library must not refuse it.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;

use fuser::{INodeNo, Request};
use nova::{Changes, Credentials, Error, FileKind, Node, Result};
use rustix::thread::CapabilitySet;

use super::state::Served;

pub const SET_ID_BITS: u32 = 0o6000;
/// No file belongs to it.
const NO_USER: u32 = u32::MAX;

/// Who checks a caller's permissions.
#[derive(Clone, Copy, PartialEq)]
pub enum Checks {
    Kernel,
    Library,
    /// Every caller acts as the superuser.
    Nobody,
}

impl Served {
    /// Runs a library call on a file, for the process that made `request`.
    pub fn call<T>(
        &self,
        request: &Request,
        ino: INodeNo,
        call: impl FnOnce(&Node, &Credentials) -> Result<T>,
    ) -> Result<T> {
        let node = self.node(ino)?;
        match self.checks {
            Checks::Kernel => {
                let (uid, gid) = ids(request)?;
                let mut who = Credentials::new(uid, gid, &[]);
                who.privileged = true;
                call(&node, &who)
            }
            Checks::Library if request.uid() != Some(0) => {
                call(&node, &Caller::of(request)?.credentials())
            }
            Checks::Library => call(&node, &Credentials::new(0, ids(request)?.1, &[])),
            Checks::Nobody => call(&node, &Credentials::ROOT),
        }
    }

    /// The same, for a call that the kernel leaves to us, whose outcome depends on `capability`.
    pub fn call_by_capability<T>(
        &self,
        request: &Request,
        ino: INodeNo,
        capability: CapabilitySet,
        call: impl FnOnce(&Node, &Credentials) -> Result<T>,
    ) -> Result<T> {
        if self.checks != Checks::Kernel {
            return self.call(request, ino, call);
        }
        let caller = Caller::of(request)?;
        let mut who = caller.credentials();
        who.privileged = caller.capabilities.contains(capability);
        if who.uid == 0 && !who.privileged {
            who.uid = NO_USER;
        }
        call(&self.node(ino)?, &who)
    }

    /// The same, for a change to the contents, which may cost the file its set-id bits.
    pub fn call_to_write<T>(
        &self,
        request: &Request,
        ino: INodeNo,
        call: impl FnOnce(&Node, &Credentials) -> Result<T>,
    ) -> Result<T> {
        if self.fs.stat(&self.node(ino)?)?.mode & SET_ID_BITS == 0 {
            return self.call(request, ino, call);
        }
        self.call_by_capability(request, ino, CapabilitySet::FSETID, call)
    }

    /// The kernel checks the right to every attribute but those in `system.`.
    pub fn call_on_attribute<T>(
        &self,
        request: &Request,
        ino: INodeNo,
        name: &OsStr,
        call: impl FnOnce(&Node, &Credentials) -> Result<T>,
    ) -> Result<T> {
        if name.as_bytes().starts_with(b"system.") {
            return self.call_by_capability(request, ino, CapabilitySet::DAC_OVERRIDE, call);
        }
        self.call(request, ino, call)
    }

    /// Sets attributes. The kernel leaves it to us what a `chown` does to set-id bits.
    pub fn change(&self, request: &Request, ino: INodeNo, mut changes: Changes) -> Result<()> {
        let stat = self.fs.stat(&self.node(ino)?)?;
        // Such a request is `chown(-1, -1)`, or comes before a write that will clear the bits.
        let is_empty = changes == Changes::default();
        changes.is_chown = is_empty;
        let is_chown = is_empty || changes.uid.or(changes.gid).is_some();
        let is_set_id = stat.kind != FileKind::Directory && stat.mode & SET_ID_BITS != 0;
        if is_chown && is_set_id && self.checks != Checks::Nobody {
            let caller = Caller::of(request)?;
            if caller.uid != stat.uid && !caller.capabilities.contains(CapabilitySet::FOWNER) {
                let precedes_write = is_empty && self.is_open_for_writing(ino);
                return precedes_write.then_some(()).ok_or(Error::NotPermitted);
            }
            // The library would take the caller for a member of the file's group.
            let is_member = caller.gid == stat.gid || caller.groups.contains(&stat.gid);
            if !is_member && !caller.capabilities.contains(CapabilitySet::FSETID) {
                changes.mode = Some(stat.mode & !SET_ID_BITS);
            }
        }
        self.call(request, ino, |node, who| {
            let who = if is_empty { &Credentials::ROOT } else { who };
            self.fs.set_attributes(node, &changes, who)
        })
    }
}

fn ids(request: &Request) -> Result<(u32, u32)> {
    request.uid().zip(request.gid()).ok_or(Error::AccessDenied)
}

struct Caller {
    uid: u32,
    gid: u32,
    groups: Vec<u32>,
    capabilities: CapabilitySet,
}

impl Caller {
    /// A process that `/proc` does not show has no further groups, and capabilities only as user 0.
    fn of(request: &Request) -> Result<Self> {
        let ((uid, gid), pid) = (ids(request)?, request.pid());
        let status = fs::read(format!("/proc/{pid}/status")).unwrap_or_default();
        let status = String::from_utf8_lossy(&status);
        let field = |name| status.lines().find_map(|line| line.strip_prefix(name));
        let groups = field("Groups:").unwrap_or_default().split_whitespace();
        let effective = field("CapEff:").and_then(|bits| u64::from_str_radix(bits.trim(), 16).ok());
        let capabilities = match effective {
            Some(bits) if is_in_our_namespace(pid) => CapabilitySet::from_bits_retain(bits),
            None if uid == 0 => CapabilitySet::all(),
            _ => CapabilitySet::empty(),
        };
        Ok(Self {
            uid,
            gid,
            groups: groups.flat_map(str::parse).collect(),
            capabilities,
        })
    }

    fn credentials(&self) -> Credentials<'_> {
        Credentials::new(self.uid, self.gid, &self.groups)
    }
}

/// Anyone can have every capability in a user namespace of their own.
fn is_in_our_namespace(pid: u32) -> bool {
    let namespace = |process: &str| fs::read_link(format!("/proc/{process}/ns/user")).ok();
    namespace(&pid.to_string()) == namespace("self")
}
