//! System V shared memory. A segment is a memory capability, which its users map themselves.

use alloc::collections::BTreeMap;

use nova_linux_client::SegmentStatus;
use runtime::abi::PAGE_SIZE;
use runtime::capability::{Capability, Rights};
use runtime::error::{EACCES, EEXIST, EINVAL, ENOENT, ENOMEM, ENOSPC, EPERM};
use runtime::{Error, system, time};
use zerocopy::FromZeros;

use crate::call::{Answer, Call, DONE, Result, fail, require};
use crate::quota::{Quota, Share};

static SEGMENTS: Quota = Quota::new(4096, ENOSPC);

const IPC_PRIVATE: i32 = 0;
const IPC_CREAT: u32 = 0o1000;
const IPC_EXCL: u32 = 0o2000;
/// In the mode: it goes at the last detach.
const SHM_DEST: u32 = 0o1000;
const READ: u32 = 4;
const WRITE: u32 = 2;

struct Segment {
    memory: Capability,
    status: SegmentStatus,
    /// How often each process has it attached.
    users: BTreeMap<u32, u64>,
    _share: Share,
}

impl Segment {
    fn is_wanted(&self) -> bool {
        self.status.mode & SHM_DEST == 0 || !self.users.is_empty()
    }

    fn permit(&self, call: &Call, wanted: u32) -> Result<()> {
        let (who, SegmentStatus { uid, gid, mode, .. }) = (call.request.credentials(), self.status);
        let granted = match who.uid {
            0 => wanted,
            user if user == uid => mode >> 6,
            _ if who.gid == gid || who.groups().contains(&gid) => mode >> 3,
            _ => mode,
        };
        require(wanted & !granted == 0, EACCES)
    }
}

#[derive(Default)]
pub struct Segments {
    table: BTreeMap<u64, Segment>,
    next_id: u64,
}

impl Segments {
    /// `word` has the flags in its high half and the key in its low one.
    pub fn get(&mut self, call: &Call, pid: u32, word: u64, size: u64) -> Result {
        let (flags, key) = ((word >> 32) as u32, word as i32);
        let mut known = self.table.iter().take_while(|_| key != IPC_PRIVATE);
        if let Some((&id, segment)) = known.find(|(_, segment)| segment.status.key == key) {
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
            _share: SEGMENTS.take()?,
            memory: Capability::create_memory(whole_pages(size))?,
            status,
            users: BTreeMap::new(),
        };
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
        *segment.users.entry(pid).or_default() += 1;
        (segment.status.attached, segment.status.last_pid) = (now(), pid);
        Ok(Answer::Descriptor(fd))
    }

    pub fn detach(&mut self, pid: u32, id: u64) -> Result {
        let segment = self.find(id)?;
        match segment.users.remove(&pid) {
            None => return fail(EINVAL),
            Some(1) => {}
            Some(count) => _ = segment.users.insert(pid, count - 1),
        }
        (segment.status.detached, segment.status.last_pid) = (now(), pid);
        self.collect(id);
        Ok(DONE)
    }

    pub fn status(&mut self, call: &mut Call, id: u64) -> Result {
        let segment = self.find(id)?;
        segment.permit(call, READ)?;
        segment.status.attachments = segment.users.values().sum();
        call.give(&segment.status)
    }

    pub fn remove(&mut self, call: &Call, id: u64) -> Result {
        let status = &mut self.find(id)?.status;
        let uid = call.request.credentials().uid;
        require(uid == 0 || uid == status.uid, EPERM)?;
        (status.key, status.mode) = (IPC_PRIVATE, status.mode | SHM_DEST);
        self.collect(id);
        Ok(DONE)
    }

    pub fn inherit(&mut self, parent: u32, child: u32) {
        for Segment { users, .. } in self.table.values_mut() {
            if let Some(&count) = users.get(&parent) {
                users.insert(child, count);
            }
        }
    }

    pub fn detach_all(&mut self, pid: u32) {
        self.table.retain(|_, segment| {
            segment.users.remove(&pid);
            segment.is_wanted()
        });
    }

    fn find(&mut self, id: u64) -> Result<&mut Segment> {
        Ok(self.table.get_mut(&id).ok_or(Error::new(EINVAL))?)
    }

    fn collect(&mut self, id: u64) {
        if !self.table.get(&id).is_some_and(Segment::is_wanted) {
            self.table.remove(&id);
        }
    }
}

fn whole_pages(size: u64) -> u64 {
    size.next_multiple_of(PAGE_SIZE as u64)
}

fn now() -> i64 {
    time::wall_clock().as_secs() as i64
}
