//! A thread: how it sleeps, is woken, interrupted and killed, and what it does about a fault.

use abi::error::{EINTR, ETIMEDOUT};
use abi::process::{ExitStatus, RawStatus, Upcall};
use abi::time::FOREVER;
use abi::{Result, number::GS_BASE};
use alloc::sync::Arc;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicBool, AtomicU64};

use super::census::Counted;
use super::process::Process;
use super::scheduler::{self, Parking, Ready};
use super::timer::Alarm;
use crate::arch::context::{Context, Entry, Personality};
use crate::arch::cpu;
use crate::device::clock;
use crate::memory::{frame, user};
use crate::scheme::Pace;
use crate::{ensure, log};

/// Always in an `Arc`.
pub struct Thread {
    pub id: u64,
    pub process: Arc<Process>,
    pub context: Context,
    pub pace: Pace,
    /// The mask of CPUs that it may run on.
    pub(super) affinity: AtomicU64,
    pub(super) parking: Parking,
    killed: AtomicBool,
    interrupted: AtomicBool,
    /// Whether the machine's lack of RAM is behind its last `ENOMEM`. See `pressure`.
    pub lacked_ram: AtomicBool,
    /// Whether it is among a scheme's receivers. Kept under that scheme's lock.
    pub is_receiver: AtomicBool,
    /// Idle threads do not count.
    _counted: Option<Counted>,
}

/// The thread that runs the caller. To keep it anywhere but on its own stack, [`Thread::share`] it.
#[inline]
pub fn current() -> &'static Thread {
    cpu::current().scheduler.thread()
}

impl Thread {
    /// A thread that starts when it is first woken.
    pub(super) fn new(
        id: u64,
        process: Arc<Process>,
        entry: Entry,
        personality: Personality,
    ) -> Result<Arc<Self>> {
        let counted = Counted::new(&process)?;
        frame::ensure_room()?;
        let context = Context::new(entry, personality)?;
        Ok(Self::with(
            id,
            process,
            context,
            current().affinity.load(Relaxed),
            Some(counted),
        ))
    }

    pub(super) fn with(
        id: u64,
        process: Arc<Process>,
        context: Context,
        affinity: u64,
        counted: Option<Counted>,
    ) -> Arc<Self> {
        let (killed, interrupted, lacked_ram, is_receiver) = Default::default();
        Arc::new(Self {
            id,
            process,
            context,
            pace: Pace::default(),
            affinity: affinity.into(),
            parking: Parking::new(),
            killed,
            interrupted,
            lacked_ram,
            is_receiver,
            _counted: counted,
        })
    }

    #[inline]
    pub fn share(&self) -> Arc<Self> {
        // SAFETY: `with` makes every thread in an `Arc`, which `self` shows to be alive.
        unsafe {
            Arc::increment_strong_count(self);
            Arc::from_raw(self)
        }
    }

    /// Ends its present or next [`park`](Self::park).
    #[inline]
    pub fn wake(&self) {
        if let Some(ready) = Ready::claim(self) {
            ready.enqueue();
        }
    }

    /// Waits for a [`wake`](Self::wake) or the deadline, and may return sooner. For the current
    /// thread. The CPU goes to `successor`, if there is one.
    #[inline]
    pub fn park(&self, deadline: u64, successor: Option<Ready>) {
        let _alarm = (deadline != FOREVER).then(|| Alarm::set(self, deadline));
        scheduler::park(self, successor);
    }

    /// As [`park`](Self::park), unless there is a reason not to wait.
    pub fn sleep(&self, deadline: u64) -> Result<()> {
        self.may_sleep(deadline).map(|()| self.park(deadline, None))
    }

    /// Fails with `EINTR` or `ETIMEDOUT` if a wait is to end.
    #[inline]
    pub fn may_sleep(&self, deadline: u64) -> Result<()> {
        ensure(!self.is_killed() && !self.take_interruption(), EINTR)?;
        ensure(deadline == FOREVER || clock::now() < deadline, ETIMEDOUT)
    }

    pub(super) fn kill(&self) {
        self.killed.store(true, SeqCst);
        self.wake();
    }

    #[inline]
    pub fn is_killed(&self) -> bool {
        self.killed.load(SeqCst)
    }

    pub(super) fn interrupt(&self) {
        self.interrupted.store(true, SeqCst);
        self.wake();
    }

    #[inline]
    pub fn take_interruption(&self) -> bool {
        self.interrupted.load(SeqCst) && self.interrupted.swap(false, SeqCst)
    }

    /// Deals with a fault of the current thread's program: by an upcall, or else by ending it.
    pub fn raise(&self, status: ExitStatus) {
        if !self.is_killed() && !self.upcall(status.into()) && self.process.kill(status) {
            log!(
                "process {} ({}) {status}",
                self.process.pid,
                self.process.name
            );
        }
    }

    fn upcall(&self, cause: RawStatus) -> bool {
        let Some(entry) = self.process.reflection.upcall_entry() else {
            return false;
        };
        let resume_at = self.context.return_address();
        let upcall = Upcall {
            instruction: resume_at.load(Relaxed),
            cause,
        };
        let record = self.context.personality().bases[GS_BASE] + Upcall::GS_OFFSET;
        // A fault at the entry itself would repeat for ever.
        let delivered = upcall.instruction != entry && user::write(record, &upcall).is_ok();
        if delivered {
            resume_at.store(entry, Relaxed);
        }
        delivered
    }

    /// The last thing before the current thread goes back to code that a trap interrupted.
    pub fn before_return_from_trap(&self) {
        let instruction = self.context.return_address().load(Relaxed);
        if !self.process.reflection.is_native(instruction) && self.take_interruption() {
            self.upcall(Upcall::INTERRUPTED);
        }
        self.exit_if_killed();
    }

    #[inline]
    pub fn exit_if_killed(&self) {
        if self.is_killed() {
            self.exit();
        }
    }

    /// Ends the current thread. Nothing on its stack is dropped.
    #[cold]
    pub fn exit(&self) -> ! {
        let last_reference = self.share();
        self.process.leave(self.id);
        scheduler::retire(last_reference)
    }
}
