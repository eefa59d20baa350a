//! The tree of Linux processes: who is whose parent, how each ended, and groups and sessions.

mod signals;

use alloc::collections::{BTreeMap, VecDeque};
use alloc::rc::Rc;
use alloc::sync::Arc;
use alloc::vec::Vec;

use linux_raw_sys::general::{SIGBUS, SIGILL, SIGKILL, SIGSEGV, WNOHANG, WNOWAIT};
use nova_linux_client::Signal;
use nova_linux_client::board::ORPHANINGS;
use nova_linux_client::protocol::ProcessCall;
use runtime::error::{EAGAIN, EBADF, ECHILD, EINVAL, EPERM, ESRCH};
use runtime::process::{Child, ExitStatus};
use runtime::{Error, thread};
use zerocopy::FromZeros;

use self::signals::Timer;
use crate::board::Board;
use crate::call::{Answer, Call, DONE, Result, Unanswered, fail, require};
use crate::events::{Event, Events};
use crate::quota::{Quota, Share};

/// The first process's handle. Those of all processes count up from it.
pub const FIRST_HANDLE: u64 = 1 << 62;
/// This counts those that have not been waited for, and those about to be forked.
static PROCESSES: Quota = Quota::new(4096, EAGAIN);
/// Each running process takes one of the server's threads, of which the kernel allows this many.
static WATCHERS: Quota = Quota::among_users(1024, 1024, EAGAIN);
/// The parent of the first process and of orphans.
const INIT: u32 = 1;

/// Whether `handle` is a process's.
pub fn owns(handle: u64) -> bool {
    handle >= FIRST_HANDLE
}

/// How a process ended, as `wait4` encodes it.
#[derive(Clone, Copy)]
pub struct WaitStatus(u32);

impl WaitStatus {
    pub fn signal(self) -> Option<u32> {
        Some(self.0 & 0x7f).filter(|&signal| signal != 0)
    }

    pub fn code(self) -> u8 {
        (self.0 >> 8) as u8
    }
}

impl From<ExitStatus> for WaitStatus {
    fn from(status: ExitStatus) -> Self {
        Self(match status {
            ExitStatus::Exited(code) => u32::from(code) << 8,
            ExitStatus::BadAccess { .. } => SIGSEGV,
            ExitStatus::Refused { .. } => SIGBUS,
            ExitStatus::Exception { .. } => SIGILL,
            _ => SIGKILL,
        })
    }
}

#[derive(Clone, Copy)]
enum Handle {
    Prepared { parent: u32 },
    Attached(u32),
}

struct Process {
    /// None once it has ended, and only waits for its parent.
    running: Option<Arc<Child>>,
    status: Option<WaitStatus>,
    parent: u32,
    group: u32,
    session: u32,
    ignores_children: bool,
    signals: VecDeque<Signal>,
    _share: Option<Rc<Share>>,
}

pub struct Processes {
    events: &'static Events,
    handles: BTreeMap<u64, Handle>,
    /// By handle. A process counts until that is closed and it has been waited for.
    shares: BTreeMap<u64, Rc<Share>>,
    last_handle: u64,
    table: BTreeMap<u32, Process>,
    timers: BTreeMap<u32, Timer>,
    first: u32,
    first_status: Option<WaitStatus>,
    board: Board,
    /// Whether a waiting call may now get further.
    changed: bool,
}

impl Processes {
    pub fn new(events: &'static Events, board: Board) -> Self {
        Self {
            events,
            handles: BTreeMap::new(),
            shares: BTreeMap::new(),
            last_handle: FIRST_HANDLE,
            table: BTreeMap::new(),
            timers: BTreeMap::new(),
            first: 0,
            first_status: None,
            board,
            changed: false,
        }
    }

    /// Returns its id, which is also that of its group and its session.
    pub fn adopt_first(&mut self, first: Child) -> runtime::Result<u32> {
        self.first = first.info()?.pid as u32;
        self.add(FIRST_HANDLE, self.first, first, INIT, None)?;
        Ok(self.first)
    }

    /// The first process's status, once no process is left.
    pub fn outcome(&self) -> Option<WaitStatus> {
        self.first_status.filter(|_| self.table.is_empty())
    }

    pub fn take_changed(&mut self) -> bool {
        core::mem::take(&mut self.changed)
    }

    /// The process that `handle` stands for. A child may call before its parent has said which.
    pub fn pid(&self, handle: u64) -> Result<u32> {
        match self.handles.get(&handle) {
            Some(&Handle::Attached(pid)) => Ok(pid),
            Some(Handle::Prepared { parent }) if self.is_running(*parent) => Err(Unanswered::Wait),
            _ => fail(ESRCH),
        }
    }

    pub fn prepare(&mut self, parent: u32) -> Result<u64> {
        require(self.first_status.is_none(), EAGAIN)?;
        self.shares
            .insert(self.last_handle + 1, PROCESSES.take()?.into());
        self.last_handle += 1;
        (self.handles).insert(self.last_handle, Handle::Prepared { parent });
        Ok(self.last_handle)
    }

    /// Returns the parent's id and the child's.
    pub fn attach(&mut self, handle: u64, child: Child) -> Result<(u32, u32)> {
        let Some(&Handle::Prepared { parent }) = self.handles.get(&handle) else {
            return fail(EBADF);
        };
        let info = child.info()?;
        let pid = info.pid as u32;
        require(info.parent == u64::from(parent), EPERM)?;
        require(!self.table.contains_key(&pid), EPERM)?;
        require(self.is_running(parent), ESRCH)?;
        if self.first_status.is_some() {
            child.kill()?;
        }
        self.add(handle, pid, child, parent, Some(WATCHERS.take()?))?;
        Ok((parent, pid))
    }

    fn add(
        &mut self,
        handle: u64,
        pid: u32,
        child: Child,
        parent: u32,
        watcher: Option<Share>,
    ) -> runtime::Result<()> {
        let child = Arc::new(child);
        let (events, watched) = (self.events, child.clone());
        let watch = move || {
            let status = watched.wait().unwrap_or(ExitStatus::Killed);
            drop((watched, watcher));
            events.post(Event::Ended(pid, status));
        };
        thread::spawn(watch).inspect_err(|_| _ = child.kill())?;
        let model = self.table.get(&parent);
        let process = Process {
            running: Some(child),
            status: None,
            parent,
            group: model.map_or(pid, |parent| parent.group),
            session: model.map_or(pid, |parent| parent.session),
            ignores_children: model.is_some_and(|parent| parent.ignores_children),
            signals: VecDeque::new(),
            _share: self.shares.get(&handle).cloned(),
        };
        self.table.insert(pid, process);
        self.handles.insert(handle, Handle::Attached(pid));
        self.changed = true;
        Ok(())
    }

    pub fn close(&mut self, handle: u64) {
        self.handles.remove(&handle);
        self.shares.remove(&handle);
    }

    /// The kernel says that `pid` has ended.
    pub fn end(&mut self, pid: u32, status: ExitStatus) {
        let Some(process) = self.table.get_mut(&pid) else {
            return;
        };
        (process.running, process.signals) = Default::default();
        let (status, parent) = (*process.status.get_or_insert(status.into()), process.parent);
        self.timers.remove(&pid);
        self.changed = true;

        self.signal_parent(parent, pid, status);
        let is_awaited = (self.table.get(&parent)).is_some_and(|parent| !parent.ignores_children);
        if !is_awaited {
            self.table.remove(&pid);
        }
        self.table.retain(|_, child| {
            let is_orphan = child.parent == pid;
            if is_orphan {
                child.parent = INIT;
                self.board.change(ORPHANINGS);
            }
            !is_orphan || child.running.is_some()
        });
        if pid == self.first {
            self.first_status = Some(status);
            let others = self.table.values().flat_map(|other| &other.running);
            others.for_each(|other| _ = other.kill());
        }
    }

    pub fn call(
        &mut self,
        call: &mut Call,
        pid: u32,
        operation: ProcessCall,
        [a, b]: [u64; 2],
    ) -> Result {
        let named = if a == 0 { pid } else { a as u32 };
        let value = match operation {
            ProcessCall::Wait => return self.wait(call, pid, a as i32, b as u32),
            ProcessCall::Kill => return self.kill(call, pid, a as i32, b),
            ProcessCall::AwaitSignal if self.get(pid)?.signals.is_empty() => {
                return Err(Unanswered::Wait);
            }
            ProcessCall::AwaitSignal => 0,
            ProcessCall::NextSignal => {
                let signal = self.get(pid)?.signals.pop_front();
                return call.give(&signal.unwrap_or(Signal::new_zeroed()));
            }
            ProcessCall::Timer => return call.give(&self.timer(pid)),
            ProcessCall::SetTimer => return call.give(&self.set_timer(pid, a, b)?),
            ProcessCall::SetGroup => return self.set_group(pid, named, b as u32),
            ProcessCall::Exiting => {
                self.get(pid)?.status = Some(WaitStatus(a as u32));
                0
            }
            ProcessCall::IgnoreChildren => {
                self.get(pid)?.ignores_children = a != 0;
                0
            }
            ProcessCall::Parent => self.get(pid)?.parent,
            ProcessCall::Group => self.get(named)?.group,
            ProcessCall::Session => self.get(named)?.session,
            ProcessCall::NewSession => {
                require(self.table.values().all(|other| other.group != pid), EPERM)?;
                let process = self.get(pid)?;
                (process.group, process.session) = (pid, pid);
                pid
            }
            _ => return fail(EINVAL),
        };
        Ok(Answer::Value(value as usize))
    }

    fn get(&mut self, pid: u32) -> Result<&mut Process> {
        Ok(self.table.get_mut(&pid).ok_or(Error::new(ESRCH))?)
    }

    fn is_running(&self, pid: u32) -> bool {
        (self.table.get(&pid)).is_some_and(|process| process.running.is_some())
    }

    /// The processes that the first argument of `wait4` or `kill` names.
    fn select(&mut self, caller: u32, selector: i32) -> Result<Vec<u32>> {
        let own_group = self.get(caller)?.group;
        let selected = self.table.iter().filter(|&(&pid, process)| match selector {
            1.. => pid == selector as u32,
            0 => process.group == own_group,
            -1 => pid != caller,
            _ => process.group == selector.unsigned_abs(),
        });
        Ok(selected.map(|(&pid, _)| pid).collect())
    }

    fn wait(&mut self, call: &mut Call, caller: u32, selector: i32, options: u32) -> Result {
        let mut children = self.select(caller, selector)?;
        children.retain(|pid| self.table[pid].parent == caller);
        require(!children.is_empty(), ECHILD)?;
        let ended = children.into_iter().find(|&pid| !self.is_running(pid));
        let Some(pid) = ended else {
            return match options & WNOHANG {
                0 => Err(Unanswered::Wait),
                _ => call.give(&[0u32; 2]),
            };
        };
        let status = self.get(pid)?.status.map_or(0, |status| status.0);
        if options & WNOWAIT == 0 {
            self.table.remove(&pid);
        }
        call.give(&[pid, status])
    }

    fn set_group(&mut self, caller: u32, pid: u32, group: u32) -> Result {
        require(group as i32 >= 0, EINVAL)?;
        let group = if group == 0 { pid } else { group };
        let session = self.get(caller)?.session;
        let exists =
            (self.table.values()).any(|other| (other.group, other.session) == (group, session));
        let process = self.get(pid)?;
        require(pid == caller || process.parent == caller, ESRCH)?;
        require(process.session == session, EPERM)?;
        // Linux refuses a session's leader even this. The first process is one only for want of a
        // shell above it, and a shell that it runs asks for a group of its own.
        require(session != pid || group == pid, EPERM)?;
        require(group == pid || exists, EPERM)?;
        process.group = group;
        self.changed = true;
        Ok(DONE)
    }
}
