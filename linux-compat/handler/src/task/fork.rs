//! `clone`, `fork` and `vfork`.
//!
//! The child of `vfork` gets a copy of memory, as any other. Programs rely on sharing for one thing: a
//! child that cannot run its program leaves the error in a variable of its parent's. So a child that
//! exits sends back what it changed near the top of the parent's stack.

use alloc::vec::Vec;

use linux_raw_sys::general::*;
use nova_linux_client::{Process, Stream};
use runtime::abi::PAGE_SIZE;
use runtime::process::Child;
use runtime::sync::Mutex;

use super::{THREADS, Thread, current, ids, server, threads};
use crate::calls::{self, unsupported};
use crate::cpu::user::User;
use crate::cpu::{self, Frame};
use crate::errno::*;
use crate::files::table;
use crate::{exec, memory, signal};

const THREAD_FLAGS: u32 = CLONE_VM | CLONE_FS | CLONE_FILES | CLONE_SIGHAND | CLONE_THREAD;
const OPTIONAL_FLAGS: u32 = CLONE_SYSVSEM
    | CLONE_SETTLS
    | CLONE_PARENT_SETTID
    | CLONE_CHILD_SETTID
    | CLONE_CHILD_CLEARTID
    | CLONE_DETACHED;
const VFORK_FLAGS: u32 = CLONE_VM | CLONE_VFORK | SIGCHLD;

/// The parent that waits in `vfork` for this process. The lock also keeps forks apart, so that no
/// child inherits the handles that are meant for another.
static WAITING_PARENT: Mutex<Option<Parent>> = Mutex::new(None);

struct Parent {
    /// It waits until this is closed.
    pipe: Stream,
    stack: User<u8>,
    before: Vec<u8>,
}

/// The arguments of `clone`.
pub struct Clone {
    flags: u32,
    stack: usize,
    parent_word: User<u32>,
    child_word: User<u32>,
    thread_pointer: usize,
}

impl Clone {
    fn plain(flags: u32) -> Self {
        Self {
            flags,
            stack: 0,
            parent_word: User::NULL,
            child_word: User::NULL,
            thread_pointer: 0,
        }
    }

    fn has(&self, flag: u32) -> bool {
        self.flags & flag != 0
    }

    pub fn set_up(&self, frame: &mut Frame, thread: &Thread) {
        if self.stack != 0 {
            frame.rsp = self.stack;
        }
        if self.has(CLONE_SETTLS) {
            thread.own.thread_pointer.set(self.thread_pointer);
        }
        thread.own.exit_word.set(if self.has(CLONE_CHILD_CLEARTID) {
            self.child_word
        } else {
            User::NULL
        });
        thread.own.robust_list.set(User::NULL);
    }

    /// Linux ignores a bad pointer here, and in [`tell_child`](Self::tell_child).
    pub fn tell_parent(&self, id: u32) {
        if self.has(CLONE_PARENT_SETTID) {
            let _ = self.parent_word.store(id);
        }
    }

    pub fn tell_child(&self, id: u32) {
        if self.has(CLONE_CHILD_SETTID) {
            let _ = self.child_word.store(id);
        }
    }
}

pub fn clone(frame: &mut Frame) -> Result<usize> {
    let [flags, stack, parent_word, child_word, thread_pointer] =
        core::array::from_fn(|index| frame.argument(index));
    let clone = Clone {
        flags: flags as u32,
        stack,
        parent_word: User::at(parent_word),
        child_word: User::at(child_word),
        thread_pointer,
    };
    match clone.flags & !OPTIONAL_FLAGS {
        THREAD_FLAGS => threads::spawn(frame, &clone),
        SIGCHLD | VFORK_FLAGS => new_process(frame, &clone),
        flags => Err(unsupported("clone flags", flags, EINVAL)),
    }
}

pub fn fork(frame: &mut Frame) -> Result<usize> {
    new_process(frame, &Clone::plain(SIGCHLD))
}

pub fn vfork(frame: &mut Frame) -> Result<usize> {
    new_process(frame, &Clone::plain(VFORK_FLAGS))
}

fn new_process(frame: &mut Frame, clone: &Clone) -> Result<usize> {
    let mut waiting_parent = WAITING_PARENT.lock();
    let (handle, stack) = (server().prepare_child()?, User::at(frame.rsp));
    let (reader, writer) = clone
        .has(CLONE_VFORK)
        .then(|| server().pipe())
        .transpose()?
        .unzip();
    let Some(child) = copy_process()? else {
        *waiting_parent = writer.map(|pipe| Parent {
            pipe,
            stack,
            before: read_stack(stack),
        });
        begin_child(frame, clone, handle);
        return Ok(0);
    };
    let pid = adopt(handle, &child).inspect_err(|_| _ = child.kill())?;
    drop((writer, child, waiting_parent));
    clone.tell_parent(pid);
    if let Some(pipe) = reader {
        await_child(&pipe, stack);
    }
    Ok(pid as usize)
}

/// Forks at a moment when no other thread is changing any of the handler's state.
#[expect(
    unsafe_code,
    reason = "the child inherits the counts of threads that it lacks"
)]
fn copy_process() -> Result<Option<Child>> {
    let mut table = table::TABLE.lock();
    let _held = (
        memory::SPACE.lock(),
        signal::send::COLLECTING.lock(),
        signal::SIGNALS.lock(),
        THREADS.lock(),
        ids::IDS.lock(),
        exec::RUNNING.lock(),
        calls::NAMED.lock(),
    );
    let child = runtime::with_heap_locked(cpu::fork)?;
    if child.is_none() {
        // SAFETY: this is the child, and `clone` holds no description.
        unsafe { table.after_fork() };
    }
    Ok(child)
}

fn adopt(handle: Process, child: &Child) -> Result<u32> {
    let pid = child.info()?.pid as u32;
    handle.attach(child)?;
    Ok(pid)
}

fn begin_child(frame: &mut Frame, clone: &Clone, handle: Process) {
    let thread = current();
    clone.set_up(frame, thread);
    let begun = super::begin_process(handle)
        .and_then(|()| cpu::set_thread_pointer(thread.own.thread_pointer.get()));
    if let Err(error) = begun {
        runtime::log!("cannot start a forked process: {error}");
        runtime::process::exit(crate::CANNOT_RUN);
    }
    clone.tell_child(thread.id());
}

/// A page's worth from `start`, or up to the end of the stack.
fn read_stack(start: User<u8>) -> Vec<u8> {
    let rest_of_page = PAGE_SIZE - start.address() % PAGE_SIZE;
    start
        .read_all(PAGE_SIZE)
        .or_else(|_| start.read_all(rest_of_page))
        .unwrap_or_default()
}

/// Lets a parent that waits in `vfork` go on.
pub fn release_parent() {
    *WAITING_PARENT.lock() = None;
}

/// Sends that parent the offset and the new value of each byte that has changed.
pub fn report_to_parent() {
    let Some(Parent {
        pipe,
        stack,
        before,
    }) = WAITING_PARENT.lock().take()
    else {
        return;
    };
    let bytes = (0u16..).zip(before.into_iter().zip(read_stack(stack)));
    let changes = bytes
        .filter(|(_, (old, new))| old != new)
        .flat_map(|(at, (_, new))| [at as u8, (at >> 8) as u8, new]);
    // A parent that has died needs no report.
    let _ = pipe.fd().write_all(&Vec::from_iter(changes));
}

fn await_child(pipe: &Stream, stack: User<u8>) {
    let (mut changes, mut piece) = (Vec::new(), [0; 1024]);
    while !current().is_doomed() {
        match pipe.fd().read(&mut piece).map_err(Errno::from) {
            Ok(count @ 1..) => changes.extend_from_slice(&piece[..count]),
            Err(EINTR) => {}
            _ => break,
        }
    }
    for &[low, high, byte] in changes.as_chunks().0 {
        let _ = stack
            .element(u16::from_le_bytes([low, high]).into())
            .write(&byte);
    }
}
