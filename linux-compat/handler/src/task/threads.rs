//! Starting and ending threads, and their settings.

use alloc::vec::Vec;
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::SeqCst;

use linux_raw_sys::general::*;
use linux_raw_sys::prctl::{PR_GET_NAME, PR_SET_NAME};

use super::fork::Clone;
use super::{MAX_NAME, THREADS, current, family, futex};
use crate::calls::unsupported;
use crate::cpu::user::{Text, User};
use crate::cpu::{self, Block, Frame};
use crate::errno::*;
use crate::signal;

const ARCH_GET_FS: u32 = 0x1003;

/// Counts the threads that have ended, for one that waits for the others.
static ENDED: AtomicU32 = AtomicU32::new(0);

pub fn spawn(frame: &Frame, clone: &Clone) -> Result<usize> {
    let (mut frame, thread) = (frame.clone(), current().offspring());
    clone.set_up(&mut frame, &thread);
    frame.registers.rax = 0;
    // The new thread takes this lock before it runs the program, so its id is in place by then.
    let mut threads = THREADS.lock();
    require(!current().is_doomed(), RESTART)?;
    let block = Block::new(&frame, thread)?;
    let id = block.spawn(begin).or(Err(EAGAIN))?;
    block.thread.set_ids(id as u32);
    clone.tell_parent(id as u32);
    clone.tell_child(id as u32);
    threads.push(block);
    Ok(id)
}

extern "C" fn begin() -> ! {
    drop(THREADS.lock());
    // As on Linux, a thread with a wild pointer finds that out when it uses it.
    let _ = cpu::set_thread_pointer(current().own.thread_pointer.get());
    cpu::resume()
}

#[expect(unsafe_code, reason = "a thread frees its own stack")]
pub fn exit(code: u32) -> Result {
    let thread = current();
    futex::release_robust_mutexes(thread);
    let mut threads = THREADS.lock();
    if threads.len() == 1 {
        drop(threads);
        return family::exit_group(code);
    }
    threads.retain(|&block| !core::ptr::eq(block, Block::current()));
    // Still under the lock, or another thread might have replaced the program.
    let word = thread.own.exit_word.get();
    if !word.is_null() && word.store(0).is_ok() {
        let _ = futex::wake(word, 1);
    }
    ENDED.fetch_add(1, SeqCst);
    drop(threads);
    runtime::futex::wake(&ENDED, 1);
    signal::send::alert_takers();
    // SAFETY: others reach a block only through the list.
    unsafe { cpu::exit_thread() }
}

/// Ends every other thread. If another is doing the same and was first, this one ends instead.
pub fn stop_others() {
    let mut threads = THREADS.lock();
    if current().is_doomed() {
        drop(threads);
        return leave();
    }
    for block in threads
        .iter()
        .filter(|&&block| !core::ptr::eq(block, Block::current()))
    {
        block.thread.doomed.store(true, SeqCst);
        block.thread.alert();
    }
    while threads.len() > 1 {
        let ended = ENDED.load(SeqCst);
        drop(threads);
        runtime::futex::wait(&ENDED, ended, None);
        threads = THREADS.lock();
    }
}

/// Ends this thread, which is doomed and so is not the last.
pub fn leave() {
    current().own.exit_word.set(User::NULL);
    let _ = exit(0);
}

pub fn set_tid_address(word: User<u32>) -> Result<u32> {
    current().own.exit_word.set(word);
    Ok(current().id())
}

pub fn arch_prctl(command: u32, address: usize) -> Result {
    let pointer = &current().own.thread_pointer;
    match command {
        ARCH_SET_FS => cpu::set_thread_pointer(address)
            .map(|()| pointer.set(address))
            .or(Err(EPERM)),
        ARCH_GET_FS => User::at(address).write(&pointer.get()),
        _ => Err(unsupported("arch_prctl", command, EINVAL)),
    }
}

pub fn prctl(command: u32, name: Text) -> Result {
    match command {
        PR_SET_NAME => {
            // A long name is cut, so it need not end.
            let bytes = (0..MAX_NAME).map(|at| name.element(at).read());
            let name: Result<Vec<u8>> = bytes.take_while(|byte| *byte != Ok(0)).collect();
            name.map(|name| current().set_name(&name))
        }
        PR_GET_NAME => name.write_all(&current().own.name.get()),
        _ => Err(unsupported("prctl", command, EINVAL)),
    }
}
