//! The table of open files. A handle's truth is its [`Record`]; beside it, this process keeps the
//! library's `Node`. The kernel vouches for handle numbers, and closes each one exactly once.

use alloc::{boxed::Box, vec::Vec};
use core::sync::atomic::Ordering::Relaxed;

use nova::{FileKind, FileSystem, Node};
use nova_protocol::{MAX_HANDLES, ROOT_HANDLE};
use runtime::error::{EBADF, EMFILE, ENFILE, ESTALE};
use runtime::flag::{O_DIRECTORY, O_RDONLY};
use runtime::sync::Mutex;
use spin::Once;

use crate::failure::{Failure, Result, require};
use crate::lasting::Record;
use crate::quota::Quota;

/// Slots are allocated so many at a time, as the table grows.
const CHUNK: usize = 1024;

#[derive(Default)]
struct Slot {
    /// Empty for a directory that a rollback took away.
    node: Mutex<Option<Node>>,
    /// Held from reading the offset to moving it, so that threads never use the same one.
    turn: Mutex<()>,
}

pub struct Handles {
    records: &'static [Record],
    slots: Box<[Once<Box<[Slot]>>]>,
    numbers: Mutex<Numbers>,
    quota: Quota,
}

struct Numbers {
    freed: Vec<u64>,
    /// This one and all above it have never been used.
    fresh: u64,
}

/// One open file.
#[derive(Clone, Copy)]
pub struct Handle<'a> {
    pub record: &'a Record,
    slot: &'a Slot,
}

impl Handles {
    pub fn new(records: &'static [Record], root: &Node) -> Self {
        let handles = Self {
            records,
            slots: records.chunks(CHUNK).map(|_| Once::new()).collect(),
            numbers: Mutex::new(Numbers {
                freed: Vec::new(),
                fresh: ROOT_HANDLE + 1,
            }),
            quota: Quota::new(MAX_HANDLES, EMFILE),
        };
        handles.at(ROOT_HANDLE).fill(root.clone(), O_RDONLY, 0);
        handles
    }

    #[inline]
    pub fn get(&self, number: u64) -> Result<Handle<'_>> {
        let record = self.records.get(number as usize);
        require(
            record.is_some_and(|record| record.ino.load(Relaxed) != 0),
            EBADF,
        )?;
        Ok(self.at(number))
    }

    #[inline]
    fn at(&self, number: u64) -> Handle<'_> {
        let index = number as usize;
        let chunk =
            self.slots[index / CHUNK].call_once(|| (0..CHUNK).map(|_| Slot::default()).collect());
        Handle {
            record: &self.records[index],
            slot: &chunk[index % CHUNK],
        }
    }

    /// Makes a handle for the file that `open` gives. The limits are checked first, so a refusal
    /// has created and truncated nothing.
    pub fn insert(
        &self,
        pid: u64,
        flags: usize,
        open: impl FnOnce() -> Result<Node>,
    ) -> Result<u64> {
        self.quota.take(pid)?;
        let number = self
            .take_number()
            .inspect_err(|_| self.quota.give_back(pid))?;
        let node = open().inspect_err(|_| self.give_back(number, pid))?;
        self.at(number).fill(node, flags, pid);
        Ok(number)
    }

    pub fn remove(&self, number: u64) -> Result<()> {
        // Init can make new descriptors for the root at any time.
        if number != ROOT_HANDLE {
            let handle = self.get(number)?;
            handle.record.ino.store(0, Relaxed);
            drop(handle.slot.node.lock().take());
            self.give_back(number, handle.record.owner.load(Relaxed));
        }
        Ok(())
    }

    fn take_number(&self) -> Result<u64> {
        let mut numbers = self.numbers.lock();
        if let Some(number) = numbers.freed.pop() {
            return Ok(number);
        }
        require(numbers.fresh < self.records.len() as u64, ENFILE)?;
        numbers.fresh += 1;
        Ok(numbers.fresh - 1)
    }

    fn give_back(&self, number: u64, pid: u64) {
        self.numbers.lock().freed.push(number);
        self.quota.give_back(pid);
    }

    /// How many are open, not counting the root's.
    pub fn count(&self) -> u64 {
        self.quota.total()
    }

    fn all(&self) -> impl Iterator<Item = Handle<'_>> {
        let end = self.numbers.lock().fresh;
        (0..end).flat_map(|number| self.get(number))
    }

    pub fn release_all(&self) {
        self.all()
            .for_each(|handle| *handle.slot.node.lock() = None);
    }

    /// Lets go of the directories' nodes, and keeps their records.
    pub fn release_directories(&self) {
        self.all()
            .filter(|handle| handle.has(O_DIRECTORY))
            .for_each(|handle| *handle.slot.node.lock() = None);
    }

    /// Finds each directory again from its record. One that is gone stays stale for good, even if
    /// a new file comes to match its record.
    pub fn find_directories(&self, fs: &FileSystem) {
        for Handle { record, slot } in self.all().filter(|handle| handle.has(O_DIRECTORY)) {
            let found = fs.node(record.ino.load(Relaxed)).ok();
            let found = found.filter(|node| node.generation() == record.generation.load(Relaxed));
            if found.is_none() {
                record.flags.fetch_and(!O_DIRECTORY as u32, Relaxed);
            }
            *slot.node.lock() = found;
        }
    }
}

impl Handle<'_> {
    fn fill(self, node: Node, flags: usize, pid: u64) {
        let directory = if node.kind() == FileKind::Directory {
            O_DIRECTORY
        } else {
            0
        };
        self.record.generation.store(node.generation(), Relaxed);
        self.record
            .flags
            .store((flags & !O_DIRECTORY | directory) as u32, Relaxed);
        self.record.offset.store(0, Relaxed);
        self.record.owner.store(pid, Relaxed);
        self.record.ino.store(node.ino(), Relaxed);
        *self.slot.node.lock() = Some(node);
    }

    #[inline]
    pub fn node(self) -> Result<Node> {
        self.slot
            .node
            .lock()
            .clone()
            .ok_or(Failure::Refused(ESTALE))
    }

    /// The node, if the handle has all of `flags`. Otherwise `errno`.
    #[inline]
    pub fn node_with(self, flags: usize, errno: i32) -> Result<Node> {
        require(self.has(flags), errno)?;
        self.node()
    }

    #[inline]
    pub fn has(self, flags: usize) -> bool {
        self.record.flags.load(Relaxed) as usize & flags == flags
    }

    /// Gives `step` the offset, and moves it to where `step` says, as one action.
    #[inline]
    pub fn advance(self, step: impl FnOnce(u64) -> Result<u64>) -> Result<(u64, u64)> {
        let _turn = self.slot.turn.lock();
        let from = self.record.offset.load(Relaxed);
        let to = step(from)?;
        self.record.offset.store(to, Relaxed);
        Ok((from, to))
    }
}
