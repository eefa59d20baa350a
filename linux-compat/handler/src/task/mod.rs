//! This process and its threads.

pub mod board;
pub mod family;
pub mod fork;
pub mod futex;
pub mod ids;
pub mod limits;
pub mod machine;
pub mod threads;

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::cell::Cell;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicBool, AtomicPtr, AtomicU32, AtomicU64};

use nova_linux_client::Process;
use runtime::sync::Mutex;

use crate::cpu::Block;
use crate::cpu::user::User;
use crate::errno::*;
use crate::signal::frame::AlternateStack;
use crate::{signal, time};

/// The longest name of a thread.
const MAX_NAME: usize = 15;

/// The blocks of the program's threads, oldest first. A thread leaves the list before its block goes.
pub static THREADS: Mutex<Vec<&'static Block>> = Mutex::new(Vec::new());

static SERVER: AtomicPtr<Process> = AtomicPtr::new(core::ptr::null_mut());
static PID: AtomicU32 = AtomicU32::new(0);

pub struct Thread {
    /// Nonzero while it must look at its signals before the program runs again.
    pub attention: AtomicU32,
    /// Linux's id for it, which differs from the kernel's once it has replaced the program.
    id: AtomicU32,
    kernel_id: AtomicU32,
    /// Whether another thread wants it to end.
    doomed: AtomicBool,
    /// The signals that it blocks.
    pub mask: AtomicU64,
    /// The signals that it waits for in `sigtimedwait`.
    pub awaited: AtomicU64,
    /// The CPUs that it may run on, and those that the kernel has been told.
    affinity: [AtomicU64; 2],
    pub own: Own,
}

/// What only the thread itself touches, once it runs.
#[derive(Clone)]
pub struct Own {
    /// The mask to return to after a call that waits under another.
    pub saved_mask: Cell<Option<u64>>,
    pub alternate_stack: Cell<AlternateStack>,
    /// Whether it is inside [`carefully`](crate::files::crossing::carefully).
    pub resolves_paths: Cell<bool>,
    /// The word to clear, and to wake, when it ends.
    exit_word: Cell<User<u32>>,
    robust_list: Cell<User<usize>>,
    thread_pointer: Cell<usize>,
    name: Cell<[u8; MAX_NAME + 1]>,
}

impl Thread {
    pub fn first() -> Self {
        let cpus = machine::all_cpus();
        Self {
            attention: 0.into(),
            id: 0.into(),
            kernel_id: 0.into(),
            doomed: false.into(),
            mask: 0.into(),
            awaited: 0.into(),
            affinity: [cpus.into(), cpus.into()],
            own: Own {
                saved_mask: None.into(),
                alternate_stack: AlternateStack::NONE.into(),
                resolves_paths: false.into(),
                exit_word: User::NULL.into(),
                robust_list: User::NULL.into(),
                thread_pointer: 0.into(),
                name: Cell::default(),
            },
        }
    }

    /// A thread that this one starts.
    fn offspring(&self) -> Self {
        let first = Self::first();
        Self {
            mask: self.mask.load(Relaxed).into(),
            affinity: self
                .affinity
                .each_ref()
                .map(|cpus| cpus.load(Relaxed).into()),
            own: Own {
                thread_pointer: self.own.thread_pointer.clone(),
                name: self.own.name.clone(),
                ..first.own
            },
            ..first
        }
    }

    pub fn id(&self) -> u32 {
        self.id.load(Relaxed)
    }

    fn set_ids(&self, id: u32) {
        self.id.store(id, Relaxed);
        self.kernel_id.store(id, Relaxed);
    }

    pub fn is_doomed(&self) -> bool {
        self.doomed.load(SeqCst)
    }

    /// Makes it look at its signals soon, whatever it is doing.
    pub fn alert(&self) {
        if self.attention.swap(1, SeqCst) == 0 {
            // It cannot have ended, since it is in the list.
            let _ = runtime::thread::interrupt(self.kernel_id.load(Relaxed) as usize);
        }
    }

    pub fn name(&self) -> Vec<u8> {
        self.own
            .name
            .get()
            .into_iter()
            .take_while(|&byte| byte != 0)
            .collect()
    }

    fn set_name(&self, name: &[u8]) {
        self.own.name.set(core::array::from_fn(|at| {
            *name.get(at).filter(|_| at < MAX_NAME).unwrap_or(&0)
        }));
    }

    /// Makes it the first thread of a new program.
    pub fn start_over(&self, name: &[u8]) {
        futex::release_robust_mutexes(self);
        self.id.store(pid(), Relaxed);
        self.own.alternate_stack.set(AlternateStack::NONE);
        self.own.exit_word.set(User::NULL);
        self.set_name(name);
    }
}

#[inline]
pub fn current() -> &'static Thread {
    &Block::current().thread
}

pub fn pid() -> u32 {
    PID.load(Relaxed)
}

/// This process's handle on what Linux processes share.
#[expect(unsafe_code, reason = "a child takes over its parent's statics")]
pub fn server() -> &'static Process {
    // SAFETY: `begin_process` sets it first, and frees the old one only when no call is under way.
    unsafe { &*SERVER.load(Relaxed) }
}

/// Makes the calling thread, which is the only one, the first of the process that `handle` stands for.
#[expect(unsafe_code, reason = "a child takes over its parent's statics")]
pub fn begin_process(handle: Process) -> Result {
    let parents = SERVER.swap(Box::into_raw(Box::new(handle)), Relaxed);
    if !parents.is_null() {
        // SAFETY: it came from a box, and the threads that used it stayed in the parent.
        drop(unsafe { Box::from_raw(parents) });
    }
    let pid = runtime::process::id() as u32;
    PID.store(pid, Relaxed);
    current().set_ids(pid);
    current().doomed.store(false, Relaxed);
    for block in core::mem::replace(&mut *THREADS.lock(), alloc::vec![Block::current()]) {
        if !core::ptr::eq(block, Block::current()) {
            // SAFETY: its thread stayed in the parent.
            unsafe { block.free() };
        }
    }
    time::restart_process_clock();
    board::begin_process()?;
    signal::send::begin_process()
}
