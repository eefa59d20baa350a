//! The table of open files. A handle's truth is its [`Record`]; beside it, this process keeps the
//! library's `Node`. The kernel vouches for handle numbers, and closes each one exactly once.

use alloc::{boxed::Box, vec::Vec};
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::{Relaxed, Release};

use nova::{FileKind, FileSystem, Node};
use nova_protocol::ROOT_HANDLE;
use runtime::error::{EBADF, ESTALE};
use runtime::flag::{O_DIRECTORY, O_RDONLY};
use runtime::sync::{Mutex, MutexGuard};
use spin::Once;

use crate::failure::{Failure, Result, require};
use crate::lasting::{Lasting, Receipt, Record};
use crate::quota::{Account, Quota};
use crate::receipts::Effect;

/// Slots are allocated so many at a time, as the table grows.
const CHUNK: usize = 1024;
/// A record's generation until its file has been seen.
const UNKNOWN: u64 = u64::MAX;
/// A record's generation once its file is gone, even if a new file comes to have its number.
const STALE: u64 = u64::MAX - 1;

#[derive(Default)]
struct Slot {
    /// Empty if a rollback, or the deletion of its snapshot, took the file away.
    node: Mutex<Option<Node>>,
    /// Held from reading the offset to moving it, so that threads never use the same one.
    turn: Mutex<()>,
}

pub struct Handles {
    records: &'static [Record],
    slots: Box<[Once<Box<[Slot]>>]>,
    stock: Mutex<Stock>,
    /// Only a holder of `stock` moves it.
    used: &'static AtomicU64,
    /// How many hold a file that is not a directory.
    files: AtomicU64,
}

struct Stock {
    freed: Vec<u32>,
    /// It ends before the records do.
    quota: Quota,
}

/// One open file.
#[derive(Clone, Copy)]
pub struct Handle<'a> {
    pub number: u64,
    pub record: &'a Record,
    slot: &'a Slot,
}

impl Handles {
    /// Takes over the handles that the last instance left, if there was one.
    pub fn new(lasting: &'static Lasting, fs: &FileSystem, quota: Quota) -> Self {
        let handles = Self {
            records: &lasting.handles,
            slots: lasting.handles.chunks(CHUNK).map(|_| Once::new()).collect(),
            stock: Mutex::new(Stock {
                freed: Vec::new(),
                quota,
            }),
            used: &lasting.header.handles_used,
            files: AtomicU64::new(0),
        };
        let root = &handles.records[ROOT_HANDLE as usize];
        if handles.used.load(Relaxed) == 0 {
            root.prepare(O_RDONLY, Account { pid: 0, uid: 0 });
            root.ino.store(fs.root().ino(), Release);
            handles.used.store(ROOT_HANDLE + 1, Release);
        }
        for number in ROOT_HANDLE + 1..handles.used.load(Relaxed) {
            let mut stock = handles.stock.lock();
            match handles.get(number) {
                Ok(handle) => _ = stock.quota.add(handle.record.account(), 1),
                Err(_) => stock.freed.push(number as u32),
            }
        }
        for handle in handles.all() {
            handle.find_again(fs);
            handles.files.fetch_add(
                handle.node().is_ok_and(|node| is_file(&node)).into(),
                Relaxed,
            );
        }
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
            number,
            record: &self.records[index],
            slot: &chunk[index % CHUNK],
        }
    }

    /// Makes a handle for the file that `open` gives. The limits are checked first, so a refusal
    /// has created and truncated nothing.
    pub fn insert(
        &self,
        receipt: &Receipt,
        account: Account,
        flags: usize,
        open: impl FnOnce() -> Result<Node>,
    ) -> Result<u64> {
        let number = self.take_number(account)?;
        let handle = self.at(number);
        handle.record.prepare(flags, account);
        receipt.plan(number, Effect::OpenCommitted, number, 0);
        let node = open().inspect_err(|_| {
            // The number is about to be someone else's.
            receipt.abandon();
            self.give_back(handle);
        })?;
        let ino = node.ino();
        if is_file(&node) {
            self.files.fetch_add(1, Relaxed);
        }
        handle.hold(node);
        receipt.carry_out(number, Effect::File, handle, ino);
        Ok(number)
    }

    pub fn remove(&self, receipt: &Receipt, handle: Handle) {
        // Init can make new descriptors for the root at any time.
        if handle.number != ROOT_HANDLE {
            receipt.carry_out(0, Effect::File, handle, 0);
            let node = handle.slot.node.lock().take();
            if node.is_some_and(|node| is_file(&node)) {
                self.files.fetch_sub(1, Relaxed);
            }
            self.give_back(handle);
        }
    }

    fn take_number(&self, account: Account) -> Result<u64> {
        let mut stock = self.stock.lock();
        stock.quota.take(account)?;
        let fresh = || self.used.fetch_add(1, Release);
        Ok(stock.freed.pop().map_or_else(fresh, u64::from))
    }

    fn give_back(&self, handle: Handle) {
        let mut stock = self.stock.lock();
        stock.quota.give_back(handle.record.account());
        stock.freed.push(handle.number as u32);
    }

    /// How many are open, not counting the root's.
    pub fn count(&self) -> u64 {
        self.stock.lock().quota.total()
    }

    /// Whether anything but directories is open.
    pub fn any_file(&self) -> bool {
        self.files.load(Relaxed) != 0
    }

    pub fn all(&self) -> impl Iterator<Item = Handle<'_>> {
        (0..self.used.load(Relaxed)).flat_map(|number| self.get(number))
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

    pub fn find_directories(&self, fs: &FileSystem) {
        self.all()
            .filter(|handle| handle.has(O_DIRECTORY))
            .for_each(|handle| handle.find_again(fs));
    }
}

fn is_file(node: &Node) -> bool {
    node.kind() != FileKind::Directory
}

impl Record {
    pub fn account(&self) -> Account {
        Account {
            pid: self.owner.load(Relaxed),
            uid: self.uid.load(Relaxed),
        }
    }

    /// Fills in all but the inode number, which is what makes it a handle.
    fn prepare(&self, flags: usize, account: Account) {
        self.generation.store(UNKNOWN, Relaxed);
        self.flags.store(flags as u64, Relaxed);
        self.offset.store(0, Relaxed);
        self.owner.store(account.pid, Relaxed);
        self.uid.store(account.uid, Relaxed);
        self.mappings.store(0, Relaxed);
        self.listing_end.store(0, Relaxed);
        self.has_locked.store(false, Relaxed);
    }
}

impl Handle<'_> {
    fn hold(self, node: Node) {
        self.record
            .generation
            .store(node.generation().into(), Relaxed);
        if node.kind() == FileKind::Directory {
            self.record.flags.fetch_or(O_DIRECTORY as u64, Relaxed);
        }
        *self.slot.node.lock() = Some(node);
    }

    /// Makes it a handle on another file.
    pub fn redirect(self, node: Node) {
        self.record.generation.store(UNKNOWN, Release);
        self.record.ino.store(node.ino(), Release);
        self.hold(node);
    }

    /// Finds the file from the record, after a new mount.
    fn find_again(self, fs: &FileSystem) {
        let generation = self.record.generation.load(Relaxed);
        match fs.node(self.record.ino.load(Relaxed)) {
            Ok(node) if [UNKNOWN, node.generation().into()].contains(&generation) => {
                self.hold(node)
            }
            _ => self.record.generation.store(STALE, Relaxed),
        }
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

    /// The offset, which nobody else uses or moves until the guard is dropped.
    #[inline]
    pub fn take_turn(&self) -> (MutexGuard<'_, ()>, u64) {
        let turn = self.slot.turn.lock();
        (turn, self.record.offset.load(Relaxed))
    }
}

/// The files that the last instance had open.
pub fn open_files(lasting: &Lasting) -> Vec<u64> {
    let records = &lasting.handles[..lasting.header.handles_used.load(Relaxed) as usize];
    let in_use = records
        .iter()
        .filter(|record| record.generation.load(Relaxed) != STALE);
    in_use
        .map(|record| record.ino.load(Relaxed))
        .filter(|&ino| ino != 0)
        .collect()
}
