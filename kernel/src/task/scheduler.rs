//! Decides which thread runs. There is one queue for all CPUs, and a request bypasses it: the client
//! hands its CPU to the daemon, and the daemon hands it back.
//!
//! A thread counts as parked, or joins the queue, only once its CPU has left its stack. So whoever
//! gets a [`Ready`] may switch to it at once.

use abi::Result;
use abi::error::EINVAL;
use abi::time::FOREVER;
use alloc::collections::VecDeque;
use alloc::sync::Arc;
use core::ptr;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicPtr, AtomicU8, AtomicU32, AtomicU64};

use super::process::Process;
use super::thread::{self, Thread};
use super::timer;
use crate::arch::context::Context;
use crate::arch::cpu;
use crate::device::{apic, clock};
use crate::ensure;
use crate::sync::{Once, RelaxStrategy, Spin, SpinLock};

/// How long a CPU runs one thread, and those that it hands off to, while others wait.
const SLICE: u64 = 4_000_000;

static QUEUE: SpinLock<RunQueue> = SpinLock::new(RunQueue {
    waiting: VecDeque::new(),
    round: 0,
    halted: 0,
});

/// The length of the queue, and the mask of CPUs in their idle loop, to read without the lock.
static WAITING: AtomicU32 = AtomicU32::new(0);
static IDLE: AtomicU64 = AtomicU64::new(0);

/// Threads run in rounds, and a process has one turn in each, however many threads it has.
struct RunQueue {
    /// In order of round.
    waiting: VecDeque<(u64, Ready)>,
    round: u64,
    /// The mask of CPUs that have nothing to do, and have not been nudged.
    halted: u64,
}

impl RunQueue {
    fn push(&mut self, ready: Ready) {
        let next_round = &ready.0.process.next_round;
        let round = next_round.load(Relaxed).max(self.round);
        next_round.store(round + 1, Relaxed);
        let place = self.waiting.partition_point(|&(other, _)| other <= round);
        self.waiting.insert(place, (round, ready));
        WAITING.store(self.waiting.len() as u32, Relaxed);
    }

    /// The next thread that may run on the current CPU.
    fn pop(&mut self) -> Option<Ready> {
        let place = self
            .waiting
            .iter()
            .position(|(_, ready)| ready.may_run_here())?;
        let (round, ready) = self.waiting.remove(place)?;
        self.round = self.round.max(round);
        WAITING.store(self.waiting.len() as u32, Relaxed);
        Some(ready)
    }

    /// Has a halted CPU out of `allowed` look at the queue, if there is one.
    fn rouse(&mut self, allowed: u64) {
        let (candidates, own) = (self.halted & allowed, cpu::current().bit());
        if candidates & own != 0 {
            // This is an interrupt of the idle loop, which is about to look anyway.
            self.halted &= !own;
        } else if let Some(cpu) = cpu::each(candidates).next() {
            self.halted &= !cpu.bit();
            apic::nudge(cpu);
        }
    }
}

/// Whether a thread is parked, and if not, whether it has been woken since it last was.
pub(super) struct Parking(AtomicU8);

const RUNNING: u8 = 0;
const WOKEN: u8 = 1;
const PARKED: u8 = 2;

impl Parking {
    pub fn new() -> Self {
        Self(AtomicU8::new(PARKED))
    }
}

/// The sole right, and the duty, to run a thread that is on no CPU. The thread cannot end meanwhile.
#[must_use]
pub struct Ready(&'static Thread);

impl Ready {
    /// Wakes `thread`. If it was parked, running it is left to the caller.
    #[inline]
    pub fn claim(thread: &Thread) -> Option<Self> {
        // SAFETY: a parked thread is a member of its process until it has run again.
        (thread.parking.0.swap(WOKEN, SeqCst) == PARKED)
            .then(|| Self(unsafe { &*ptr::from_ref(thread) }))
    }

    pub fn enqueue(self) {
        let allowed = self.0.affinity.load(Relaxed);
        let mut queue = QUEUE.lock();
        queue.push(self);
        queue.rouse(allowed);
    }

    /// The same, but of the halted CPUs it rouses one on this NUMA node if it can.
    pub fn enqueue_nearby(self) {
        let allowed = self.0.affinity.load(Relaxed);
        let mut queue = QUEUE.lock();
        let near = allowed & queue.halted & cpu::current().neighbours();
        queue.push(self);
        queue.rouse(if near == 0 { allowed } else { near });
    }

    #[inline]
    fn may_run_here(&self) -> bool {
        self.0.affinity.load(Relaxed) & cpu::current().bit() != 0
    }
}

/// Each CPU's part.
pub struct Local {
    thread: AtomicPtr<Thread>,
    idle: AtomicPtr<Thread>,
    pub(super) slice_end: AtomicU64,
    idle_time: AtomicU64,
    /// When the CPU halted, or `FOREVER` while it runs.
    halted_at: AtomicU64,
    wakeups: AtomicU64,
}

impl Local {
    pub const fn new() -> Self {
        Self {
            thread: AtomicPtr::new(ptr::null_mut()),
            idle: AtomicPtr::new(ptr::null_mut()),
            slice_end: AtomicU64::new(FOREVER),
            idle_time: AtomicU64::new(0),
            halted_at: AtomicU64::new(FOREVER),
            wakeups: AtomicU64::new(0),
        }
    }

    #[inline]
    pub(super) fn thread(&self) -> &'static Thread {
        // SAFETY: `adopt_cpu` set it before any use, and a thread is freed only after it has run.
        unsafe { &*self.thread.load(Relaxed) }
    }

    fn idle_thread(&self) -> Ready {
        // SAFETY: `adopt_cpu` leaked it.
        Ready(unsafe { &*self.idle.load(Relaxed) })
    }
}

/// How long the CPUs have been halted, summed, and how often they have woken.
pub fn idle_statistics() -> (u64, u64) {
    cpu::each(cpu::online())
        .map(|cpu| &cpu.scheduler)
        .fold((0, 0), |(time, wakeups), local| {
            let finished = local.idle_time.load(SeqCst);
            let present = clock::now().saturating_sub(local.halted_at.load(SeqCst));
            (
                time + finished + present,
                wakeups + local.wakeups.load(Relaxed),
            )
        })
}

/// Makes the caller this CPU's idle thread.
pub fn adopt_cpu() {
    static KERNEL: Once<Arc<Process>> = Once::new();
    let cpu = cpu::current();
    let idle = Thread::with(
        0,
        KERNEL.call_once(Process::kernel).clone(),
        Context::default(),
        // It never joins the queue, but init inherits this from it.
        u64::MAX,
        None,
    );
    let idle = Arc::into_raw(idle).cast_mut();
    cpu.scheduler.idle.store(idle, Relaxed);
    cpu.scheduler.thread.store(idle, Relaxed);
    cpu.set_online();
}

/// What an idle thread does: runs others, and halts when there are none.
pub fn idle() -> ! {
    let (local, bit) = (&cpu::current().scheduler, cpu::current().bit());
    loop {
        let mut queue = QUEUE.lock();
        if let Some(next) = queue.pop() {
            queue.halted &= !bit;
            IDLE.fetch_and(!bit, SeqCst);
            // This CPU may have been roused for another thread than the one that it found.
            if let Some(allowed) = queue
                .waiting
                .front()
                .map(|(_, ready)| ready.0.affinity.load(Relaxed))
            {
                queue.rouse(allowed);
            }
            drop(queue);
            start_slice();
            switch(local.thread(), next, Fate::Idle);
            local.slice_end.store(FOREVER, Relaxed);
        } else {
            queue.halted |= bit;
            IDLE.fetch_or(bit, SeqCst);
            drop(queue);
            local.halted_at.store(clock::now(), SeqCst);
            cpu::take_interrupts::<true>();
            let halted_at = local.halted_at.swap(FOREVER, SeqCst);
            local
                .idle_time
                .fetch_add(clock::now().saturating_sub(halted_at), SeqCst);
            local.wakeups.fetch_add(1, Relaxed);
        }
    }
}

fn start_slice() {
    cpu::current()
        .scheduler
        .slice_end
        .store(clock::now() + SLICE, Relaxed);
    timer::rearm();
}

/// Lets another thread run if the current one's slice is over.
pub fn preempt_if_due() {
    if clock::now() >= cpu::current().scheduler.slice_end.load(Relaxed) {
        start_slice();
        yield_now();
    }
}

/// Lets interrupts and other threads in, during long work in the kernel. Hold no lock.
pub fn breathe() {
    cpu::take_interrupts::<false>();
    preempt_if_due();
}

pub fn yield_now() {
    let next = QUEUE.lock().pop();
    if let Some(next) = next {
        switch(thread::current(), next, Fate::Queued);
    }
}

/// Keeps the current thread on the CPUs in `mask`.
pub fn set_affinity(mask: u64) -> Result<()> {
    ensure(mask & cpu::online() != 0, EINVAL)?;
    let thread = thread::current();
    thread.affinity.store(mask, Relaxed);
    if mask & cpu::current().bit() == 0 {
        switch(thread, next_or_idle(), Fate::Queued);
    }
    Ok(())
}

/// Whether another CPU of this NUMA node has nothing to do.
#[inline]
pub fn has_idle_neighbour() -> bool {
    let idle = IDLE.load(Relaxed);
    idle != 0 && idle & cpu::current().neighbours() != 0
}

/// Keeps the CPU until the current thread is woken, and returns whether it was. It gives up after
/// `patience`, or once some thread has no other CPU to go to.
pub fn linger(thread: &Thread, patience: u64) -> bool {
    const LOOKS: usize = 128;
    if cpu::current().neighbours() == 0 {
        return false;
    }
    let mut deadline = None;
    loop {
        if (0..LOOKS).any(|_| thread.parking.0.load(Relaxed) == WOKEN) {
            return true;
        }
        let (now, idle) = (clock::now(), IDLE.load(SeqCst).count_ones());
        if WAITING.load(SeqCst) > idle || now >= *deadline.get_or_insert(now + patience) {
            return false;
        }
        Spin::relax();
    }
}

/// See [`Thread::park`].
#[inline]
pub(super) fn park(thread: &Thread, successor: Option<Ready>) {
    match successor {
        Some(successor) if successor.may_run_here() => switch(thread, successor, Fate::Parked),
        _ => park_without_handoff(thread, successor),
    }
    thread.parking.0.swap(RUNNING, SeqCst);
}

fn park_without_handoff(thread: &Thread, elsewhere: Option<Ready>) {
    if let Some(ready) = elsewhere {
        ready.enqueue();
    }
    if thread.parking.0.load(SeqCst) != WOKEN {
        switch(thread, next_or_idle(), Fate::Parked);
    }
}

/// Leaves the current thread for good.
pub(super) fn retire(thread: Arc<Thread>) -> ! {
    // SAFETY: the reference lasts until `settle` takes it back.
    switch(
        unsafe { &*Arc::into_raw(thread) },
        next_or_idle(),
        Fate::Freed,
    );
    unreachable!("a thread ran after its end")
}

fn next_or_idle() -> Ready {
    QUEUE
        .lock()
        .pop()
        .unwrap_or_else(|| cpu::current().scheduler.idle_thread())
}

/// What becomes of the thread that a CPU leaves. It travels in the low bits of the thread's address.
#[derive(Clone, Copy)]
enum Fate {
    Parked,
    Queued,
    Freed,
    Idle,
}

#[inline]
fn switch(current: &Thread, Ready(next): Ready, fate: Fate) {
    let cpu = cpu::current();
    cpu.scheduler
        .thread
        .store(ptr::from_ref(next).cast_mut(), Relaxed);
    next.process.space.activate(cpu, &current.process.space);
    let message = ptr::from_ref(current) as usize | fate as usize;
    // SAFETY: `Ready` shows that `next` is not running, and a thread keeps its process alive.
    settle(unsafe {
        current
            .context
            .switch(cpu, &next.context, &next.process.reflection, message)
    });
}

/// Carries out the fate of the thread that this CPU has just left.
#[inline]
fn settle(message: usize) {
    const PARKS: usize = Fate::Parked as usize;
    const FREED: usize = Fate::Freed as usize;
    const IDLE: usize = Fate::Idle as usize;
    let previous = (message & !3) as *const Thread;
    // SAFETY: nothing else can run or free it until this has parked it or put it in the queue.
    let parking = unsafe { &(*previous).parking.0 };
    match message & 3 {
        PARKS
            if parking
                .compare_exchange(RUNNING, PARKED, SeqCst, SeqCst)
                .is_ok() => {}
        // SAFETY: this is the reference that `retire` gave up.
        FREED => drop(unsafe { Arc::from_raw(previous) }),
        IDLE => {}
        // SAFETY: as above.
        _ => Ready(unsafe { &*previous }).enqueue(),
    }
}

/// Where a new thread first runs, in place of returning from [`switch`].
pub extern "C" fn thread_begins(message: usize) {
    settle(message);
    let thread = thread::current();
    thread.parking.0.swap(RUNNING, SeqCst);
    thread.exit_if_killed();
}
