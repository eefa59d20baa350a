//! A process: an address space, descriptors and threads. Its last thread to leave releases them.

#![forbid(unsafe_code)]

use abi::error::{EAGAIN, EINTR, ESRCH};
use abi::process::{Credentials, ExitStatus, Limits, Name, ProcessInfo};
use abi::time::FOREVER;
use abi::{Error, Result};
use alloc::collections::BTreeMap;
use alloc::sync::{Arc, Weak};
use alloc::vec::Vec;
use core::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use super::budget::Budget;
use super::identity::Identity;
use super::load::Program;
use super::thread::{self, Thread};
use super::wait::WaitQueue;
use crate::arch::context::{Entry, Personality, Reflection};
use crate::ensure;
use crate::file::{File, FileTable};
use crate::memory::space::{AddressSpace, EVERYTHING};
use crate::scheme::Scheme;
use crate::sync::SpinLock;

const INIT: u64 = 1;

/// The processes that have not ended, by id.
static LIVE: SpinLock<BTreeMap<u64, Arc<Process>>> = SpinLock::new(BTreeMap::new());
/// Processes and threads are numbered together.
static NEXT_ID: AtomicU64 = AtomicU64::new(INIT);

pub struct Process {
    pub pid: u64,
    parent: u64,
    pub name: Name,
    pub space: Arc<AddressSpace>,
    pub files: FileTable,
    pub identity: Identity,
    pub budget: Arc<Budget>,
    pub reflection: Reflection,
    /// The schemes whose daemon it is.
    pub served: SpinLock<Vec<Weak<Scheme>>>,
    is_service: AtomicBool,
    /// See `scheduler::RunQueue`.
    pub(super) next_round: AtomicU64,
    members: SpinLock<Members>,
    /// Woken when a thread leaves.
    departures: WaitQueue,
}

#[derive(Default)]
struct Members {
    threads: BTreeMap<u64, Arc<Thread>>,
    /// Set as soon as it is decided. The process has ended once it also has no threads.
    status: Option<ExitStatus>,
}

pub fn all() -> Vec<Arc<Process>> {
    LIVE.lock().values().cloned().collect()
}

/// About how many mappings and descriptors the processes of a user have had. Services do not count.
pub fn records_of(uid: u32) -> usize {
    let live = LIVE.lock();
    let own = live
        .values()
        .filter(|process| process.identity.uid() == uid && !process.is_service());
    own.map(|process| process.budget.records()).sum()
}

/// The live process with the lowest id from `pid` on.
pub fn first_from(pid: u64) -> Result<Arc<Process>> {
    LIVE.lock()
        .range(pid..)
        .next()
        .map(|(_, process)| process.clone())
        .ok_or(Error::new(ESRCH))
}

impl Process {
    /// The process of the idle threads.
    pub(super) fn kernel() -> Arc<Self> {
        let space = AddressSpace::new().expect("there is RAM at boot");
        Arc::new(Self::new(0, 0, Name::new(b"kernel"), space, Limits::NONE))
    }

    fn new(pid: u64, parent: u64, name: Name, space: Arc<AddressSpace>, limits: Limits) -> Self {
        Self {
            pid,
            parent,
            name,
            space,
            files: FileTable::default(),
            identity: Identity::new(Credentials::ROOT),
            budget: Budget::new(limits),
            reflection: Reflection::new(Reflection::NONE),
            served: SpinLock::default(),
            is_service: AtomicBool::new(pid == INIT),
            next_round: AtomicU64::new(0),
            members: SpinLock::default(),
            departures: WaitQueue::new(),
        }
    }

    fn child(&self, name: Name, space: Arc<AddressSpace>) -> Self {
        Self::new(
            NEXT_ID.fetch_add(1, Relaxed),
            self.pid,
            name,
            space,
            self.budget.lower(Limits::NONE),
        )
    }

    /// Starts a child of the current process.
    pub fn spawn(
        name: Name,
        program: Program,
        files: FileTable,
        credentials: Credentials,
    ) -> Result<Arc<Self>> {
        let parent = &thread::current().process;
        let child = parent.child(name, program.space);
        // From the start, as it may have much to recover before it first receives.
        files.each(|file| {
            if matches!(file, File::Socket(_)) && parent.is_root() {
                child.become_service();
            }
        });
        Self {
            files,
            identity: Identity::new(credentials),
            ..child
        }
        .start(program.entry, Personality::default())
    }

    /// Starts a copy of this process, the current one.
    pub fn fork(&self, entry: Entry, personality: Personality) -> Result<Arc<Self>> {
        let child = self.child(self.name, self.space.fork()?);
        child.reflection.set(self.reflection.get());
        Self {
            files: self.files.fork()?,
            identity: self.identity.fork(),
            ..child
        }
        .start(entry, personality)
    }

    fn start(self, entry: Entry, personality: Personality) -> Result<Arc<Self>> {
        let process = Arc::new(self);
        let thread = Thread::new(process.pid, process.clone(), entry, personality)?;
        process
            .members
            .lock()
            .threads
            .insert(thread.id, thread.clone());
        LIVE.lock().insert(process.pid, process.clone());
        thread.wake();
        Ok(process)
    }

    /// Returns the new thread's id.
    pub fn spawn_thread(self: &Arc<Self>, entry: Entry, personality: Personality) -> Result<u64> {
        let thread = Thread::new(
            NEXT_ID.fetch_add(1, Relaxed),
            self.clone(),
            entry,
            personality,
        )?;
        let mut members = self.members.lock();
        ensure(members.status.is_none(), EINTR)?;
        ensure(members.threads.len() < self.budget.threads(), EAGAIN)?;
        members.threads.insert(thread.id, thread.clone());
        thread.wake();
        Ok(thread.id)
    }

    pub fn is_root(&self) -> bool {
        self.identity.uid() == 0
    }

    /// Whether others depend on it: it is init, or serves a scheme, or was started to.
    pub fn is_service(&self) -> bool {
        self.is_service.load(Relaxed)
    }

    pub fn become_service(&self) {
        self.is_service.store(true, Relaxed);
    }

    pub fn info(&self) -> ProcessInfo {
        let threads = self.members.lock().threads.len() as u32;
        ProcessInfo {
            pid: self.pid,
            parent: self.parent,
            memory: self.space.resident() as u64,
            faults: self.space.faults.load(Relaxed),
            uid: self.identity.uid(),
            threads,
            name: self.name,
        }
    }

    pub fn interrupt(&self, id: u64) -> Result<()> {
        self.members
            .lock()
            .threads
            .get(&id)
            .ok_or(Error::new(ESRCH))?
            .interrupt();
        self.space.nudge_users();
        Ok(())
    }

    /// Waits until it has ended.
    pub fn wait(&self, deadline: u64) -> Result<ExitStatus> {
        self.departures.wait(deadline, || {
            let members = self.members.lock();
            members.status.filter(|_| members.threads.is_empty())
        })
    }

    /// Makes every thread leave, whatever it is doing. Returns whether that decided the status.
    pub fn kill(&self, status: ExitStatus) -> bool {
        self.end(status, None)
    }

    fn end(&self, status: ExitStatus, spared: Option<u64>) -> bool {
        let mut members = self.members.lock();
        let is_first = members.status.is_none();
        // Of two threads that exit at once, the second must not kill the first.
        if is_first || spared.is_none() {
            members.status.get_or_insert(status);
            members
                .threads
                .values()
                .filter(|thread| Some(thread.id) != spared)
                .for_each(|thread| thread.kill());
            self.space.nudge_users();
        }
        is_first
    }

    /// Ends this process, the current one. Unlike a killed thread, the caller leaves last and may
    /// still wait, so its files are closed by the time that the parent hears of it.
    pub fn exit(&self, code: u8) -> ! {
        let thread = thread::current();
        self.end(ExitStatus::Exited(code), Some(thread.id));
        let is_alone = || (self.members.lock().threads.len() == 1).then_some(());
        while !thread.is_killed() && self.departures.wait(FOREVER, is_alone).is_err() {}
        thread.exit()
    }

    /// Takes the current thread out, and ends the process if that was the last.
    pub(super) fn leave(&self, id: u64) {
        let mut members = self.members.lock();
        if members.threads.len() == 1 {
            let status = *members.status.get_or_insert(ExitStatus::Exited(0));
            drop(members);
            assert!(self.pid != INIT, "init ended: {status}");
            self.release();
            LIVE.lock().remove(&self.pid);
            members = self.members.lock();
        }
        members.threads.remove(&id);
        drop(members);
        self.departures.wake_all();
    }

    fn release(&self) {
        let served = core::mem::take(&mut *self.served.lock());
        let served: Vec<_> = served.iter().filter_map(Weak::upgrade).collect();
        served.iter().for_each(|scheme| scheme.lose_daemon());
        // A daemon may hold handles of its own scheme, whose closing nobody is left to answer.
        if !served.is_empty() {
            thread::current().kill();
        }
        _ = self.space.unmap(EVERYTHING);
        self.files.take_all().for_each(|file| _ = file.close());
    }
}
