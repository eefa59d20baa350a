//! System V shared memory. A segment is a memory capability, which its users map themselves.

use alloc::collections::BTreeMap;
use alloc::vec::Vec;

use nova_linux_client::SegmentStatus;
use runtime::abi::PAGE_SIZE;
use runtime::capability::{Capability, Rights};
use runtime::error::{EEXIST, EINVAL, ENOENT, ENOMEM, ENOSPC, EPERM};
use runtime::{Error, system, time};
use zerocopy::FromZeros;

use crate::call::{Answer, Call, DONE, READ, Result, WRITE, fail, require};
use crate::quota::{Quota, Share};

static SEGMENTS: Quota = Quota::new(4096, ENOSPC);
/// The kernel charges their pages to the server, whoever touches them.
static BYTES: Quota = Quota::among_users(usize::MAX, 512 << 20, ENOMEM);

const IPC_PRIVATE: i32 = 0;
const IPC_CREAT: u32 = 0o1000;
const IPC_EXCL: u32 = 0o2000;
/// In the mode: it goes at the last detach.
const SHM_DEST: u32 = 0o1000;

struct Segment {
    memory: Capability,
    status: SegmentStatus,
    _shares: [Share; 2],
}

impl Segment {
    fn permit(&self, call: &Call, wanted: u32) -> Result<()> {
        call.permit(self.status.uid, self.status.gid, self.status.mode, wanted)
    }
}

#[derive(Default)]
pub struct Segments {
    table: BTreeMap<u64, Segment>,
    by_key: BTreeMap<i32, u64>,
    /// How often each process has each segment attached.
    attached: BTreeMap<(u32, u64), u64>,
    next_id: u64,
}

impl Segments {
    /// `word` has the flags in its high half and the key in its low one.
    pub fn get(&mut self, call: &Call, pid: u32, word: u64, size: u64) -> Result {
        let (flags, key) = ((word >> 32) as u32, word as i32);
        if let Some(&id) = self.by_key.get(&key) {
            let segment = self.find(id)?;
            require(
                flags & (IPC_CREAT | IPC_EXCL) != IPC_CREAT | IPC_EXCL,
                EEXIST,
            )?;
            require(size <= segment.status.size, EINVAL)?;
            segment.permit(call, (flags >> 6 | flags >> 3 | flags) & (READ | WRITE))?;
            return Ok(Answer::Value(id as usize));
        }
        require(key == IPC_PRIVATE || flags & IPC_CREAT != 0, ENOENT)?;
        require(size != 0, EINVAL)?;
        require(size <= system::info().total_memory, ENOMEM)?;
        require(self.next_id < i32::MAX as u64, ENOSPC)?;

        let (who, mut status) = (call.request.credentials(), SegmentStatus::new_zeroed());
        (status.key, status.mode, status.size) = (key, flags & 0o777, size);
        (status.uid, status.creator_uid) = (who.uid, who.uid);
        (status.gid, status.creator_gid) = (who.gid, who.gid);
        (status.creator_pid, status.changed) = (pid, now());
        let segment = Segment {
            _shares: [
                SEGMENTS.take()?,
                BYTES.take_many(whole_pages(size) as usize)?,
            ],
            memory: Capability::create_memory(whole_pages(size))?,
            status,
        };
        if key != IPC_PRIVATE {
            self.by_key.insert(key, self.next_id);
        }
        self.table.insert(self.next_id, segment);
        self.next_id += 1;
        Ok(Answer::Value(self.next_id as usize - 1))
    }

    pub fn attach(&mut self, call: &Call, pid: u32, id: u64, read_only: bool) -> Result {
        let segment = self.find(id)?;
        let (wanted, rights) = match read_only {
            true => (READ, Rights::READ),
            false => (READ | WRITE, Rights::READ | Rights::WRITE),
        };
        segment.permit(call, wanted)?;
        let memory = (segment.memory).narrow(0, whole_pages(segment.status.size), rights)?;
        let fd = memory.fd().try_clone()?;
        segment.status.attachments += 1;
        (segment.status.attached, segment.status.last_pid) = (now(), pid);
        *self.attached.entry((pid, id)).or_default() += 1;
        Ok(Answer::Descriptor(fd))
    }

    pub fn detach(&mut self, pid: u32, id: u64) -> Result {
        match self.attached.remove(&(pid, id)) {
            None => return fail(EINVAL),
            Some(1) => {}
            Some(count) => _ = self.attached.insert((pid, id), count - 1),
        }
        let status = &mut self.find(id)?.status;
        (status.detached, status.last_pid) = (now(), pid);
        self.release(id, 1);
        Ok(DONE)
    }

    pub fn status(&mut self, call: &mut Call, id: u64) -> Result {
        let segment = self.find(id)?;
        segment.permit(call, READ)?;
        call.give(&segment.status)
    }

    pub fn remove(&mut self, call: &Call, id: u64) -> Result {
        let status = &mut self.find(id)?.status;
        let uid = call.request.credentials().uid;
        require(uid == 0 || uid == status.uid, EPERM)?;
        status.mode |= SHM_DEST;
        let key = core::mem::replace(&mut status.key, IPC_PRIVATE);
        self.by_key.remove(&key);
        self.release(id, 0);
        Ok(DONE)
    }

    fn attached_by(&self, pid: u32) -> Vec<(u64, u64)> {
        let own = self.attached.range((pid, 0)..=(pid, u64::MAX));
        own.map(|(&(_, id), &count)| (id, count)).collect()
    }

    pub fn inherit(&mut self, parent: u32, child: u32) {
        for (id, count) in self.attached_by(parent) {
            self.attached.insert((child, id), count);
            (self.table.entry(id)).and_modify(|segment| segment.status.attachments += count);
        }
    }

    pub fn detach_all(&mut self, pid: u32) {
        for (id, count) in self.attached_by(pid) {
            self.attached.remove(&(pid, id));
            self.release(id, count);
        }
    }

    fn find(&mut self, id: u64) -> Result<&mut Segment> {
        Ok(self.table.get_mut(&id).ok_or(Error::new(EINVAL))?)
    }

    /// Counts `attachments` fewer, and frees a removed segment that has none left.
    fn release(&mut self, id: u64, attachments: u64) {
        if let Ok(Segment { status, .. }) = self.find(id) {
            status.attachments -= attachments;
            if status.attachments == 0 && status.mode & SHM_DEST != 0 {
                self.table.remove(&id);
            }
        }
    }
}

fn whole_pages(size: u64) -> u64 {
    size.next_multiple_of(PAGE_SIZE as u64)
}

fn now() -> i64 {
    time::wall_clock().as_secs() as i64
}
