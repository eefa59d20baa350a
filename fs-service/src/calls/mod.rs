//! The dispatcher: turns each request into calls of the library. It knows nothing of how a
//! request travelled, so any transport can fill in a [`Call`] and dispatch it.

mod activity;
mod convert;
mod extensions;
mod io;
mod locks;
mod mappings;
mod open;
mod repeat;
mod standard;
mod volume;

use alloc::vec::Vec;

pub use activity::{TraceInTransit, name_of};
use nova::{Credentials, FileSystem, Node};
use nova_protocol::{MAX_PAYLOAD, MOUNT_POINT};
use runtime::capability::Rights;
use runtime::error::{E2BIG, EOPNOTSUPP};
use runtime::scheme::Operation;
pub use volume::{explain, scrub};

use crate::failure::{Failure, Result, require};
use crate::handles::Handle;
use crate::lasting::Receipt;
use crate::locks::Claim;
use crate::service::Service;

/// Who asks, and through which handle.
#[derive(Clone, Copy)]
pub struct Call<'a> {
    pub service: &'a Service,
    pub fs: &'a FileSystem,
    pub who: &'a Credentials<'a>,
    pub pid: u64,
    pub handle: u64,
    pub receipt: &'a Receipt,
    /// For a fault: the pages of its mapping that lie before it.
    pub pages_before: u64,
    /// For an unmap: the bytes by which the mapping grew.
    pub growth: u64,
}

pub enum Answer {
    Value(u64),
    /// A value, and how much of the payload has to go back.
    Filled {
        value: usize,
        bytes: usize,
    },
    Handle(u64),
    /// The file to map, and the most rights that the mapping may ever have.
    Object(u64, Rights),
    /// The request is to be parked until it can have this lock.
    Wait(Claim),
    Deferred(Deferred),
}

/// Work that is too long for a worker, or that needs the file system to itself.
pub enum Deferred {
    Scrub,
    Rollback { name: Vec<u8>, force: bool },
    Unmount,
}

impl From<()> for Answer {
    fn from((): ()) -> Self {
        Self::Value(0)
    }
}

impl From<u64> for Answer {
    fn from(value: u64) -> Self {
        Self::Value(value)
    }
}

impl<'a> Call<'a> {
    #[inline]
    pub fn dispatch(self, operation: Operation, payload: &mut [u8]) -> Result<Answer> {
        Ok(match operation {
            Operation::Read { offset, .. } => self.read(offset, payload)?.into(),
            Operation::Write { offset, flags } => self.write(offset, flags, payload)?.into(),
            Operation::Open { flags } => self.open(payload, flags)?,
            Operation::Close => self.close()?.into(),
            Operation::Seek { offset, whence } => self.seek(offset, whence)?.into(),
            Operation::Size => self.fs.stat(&self.node()?)?.size.into(),
            Operation::Sync => self.fs.sync(&self.node()?)?.into(),
            Operation::Path => self.path(payload)?.into(),
            Operation::Chown { uid, gid } => self.chown(uid, gid)?.into(),
            Operation::Fcntl { command, argument } => self.fcntl(command, argument)?.into(),
            Operation::StdFsCall { words, other } => {
                self.standard(words, other, bounded(payload)?)?
            }
            Operation::Call { words, other } => self.extension(words, other, bounded(payload)?)?,
            Operation::Map { offset, len, flags } => self.map(offset, len, flags)?,
            Operation::Fault {
                page, pages, flags, ..
            } => self.fault(page, pages, flags)?.into(),
            Operation::Msync { offset, len, .. } => self.msync(offset, len)?.into(),
            Operation::Unmap {
                offset,
                len,
                writable,
                ..
            } => self.unmap(offset, len, writable)?.into(),
            Operation::Cancel { tag } => {
                self.service.locks.cancel(self.service, tag);
                Answer::Value(0)
            }
            _ => return Err(Failure::Refused(EOPNOTSUPP)),
        })
    }

    #[inline]
    fn handle(self) -> Result<Handle<'a>> {
        self.service.handles.get(self.handle)
    }

    #[inline]
    fn node(self) -> Result<Node> {
        self.handle()?.node()
    }

    /// The same call, through the second handle of a request that needs two.
    fn through(self, other: Option<u64>) -> Result<Self> {
        Ok(Self {
            handle: other.ok_or(Failure::Refused(runtime::error::EBADF))?,
            ..self
        })
    }

    /// Where `path` starts, and the path as the library knows it. An absolute one does not need
    /// the handle's directory, which may be gone.
    #[inline]
    fn resolve(self, path: &[u8]) -> Result<(Node, &[u8])> {
        let path = match path.strip_prefix(MOUNT_POINT) {
            Some([]) => b"/",
            Some(rest @ [b'/', ..]) => rest,
            _ => path,
        };
        Ok((
            if path.starts_with(b"/") {
                self.fs.root().clone()
            } else {
                self.node()?
            },
            path,
        ))
    }
}

/// Refuses a call's payload that is too long. The kernel has copied it, so the client cannot change
/// it between a check and a use.
#[inline]
fn bounded(payload: &mut [u8]) -> Result<&mut [u8]> {
    require(payload.len() <= MAX_PAYLOAD, E2BIG).map(|()| payload)
}
