//! System calls: each checks its arguments here, then calls into the rest of the kernel.
//! `abi::number` lists them.

#![forbid(unsafe_code)]

mod capability;
mod file;
mod memory;
mod passing;
mod process;
mod socket;
mod system;

use abi::error::ENOSYS;
use abi::number::*;
use abi::{Result, encode_result};

use crate::fail;
use crate::file::FileTable;
use crate::memory::space::Restriction;
use crate::task::{pressure, scheduler, thread};

/// Where `entry.s` delivers a system call.
pub extern "C" fn enter(a: usize, b: usize, c: usize, d: usize, e: usize, number: usize) -> usize {
    // The calls that make up a file operation come first.
    let result = if number == SYS_REPLY_RECEIVE {
        socket::reply_and_receive(a, b, c, d as u64)
    } else if number == SYS_CALL {
        file::call(a, b, c, d, e)
    } else {
        dispatch(a, b, c, d, e, number)
    };
    thread::current().exit_if_killed();
    encode_result(result)
}

#[inline]
fn dispatch(a: usize, b: usize, c: usize, d: usize, e: usize, number: usize) -> Result<usize> {
    match number {
        SYS_READ => file::read(a, b, c, file::OWN_OFFSET, file::AS_OPENED),
        SYS_READ2 => file::read(a, b, c, d as u64, e),
        SYS_WRITE => file::write(a, b, c, file::OWN_OFFSET, file::AS_OPENED),
        SYS_WRITE2 => file::write(a, b, c, d as u64, e),
        SYS_FSYNC => file::sync(a),
        SYS_OPENAT_INTO2 => file::open(a, b, c, d, e),
        SYS_CLOSE => files().remove(a)?.close().map(|()| 0),
        _ => dispatch_with_room(a, b, c, d, e, number),
    }
}

/// Any of these calls can be repeated after it has failed for lack of memory.
#[inline(never)]
fn dispatch_with_room(
    a: usize,
    b: usize,
    c: usize,
    d: usize,
    e: usize,
    number: usize,
) -> Result<usize> {
    pressure::with_room(|| dispatch_others(a, b, c, d, e, number))
}

#[inline]
fn dispatch_others(
    a: usize,
    b: usize,
    c: usize,
    d: usize,
    e: usize,
    number: usize,
) -> Result<usize> {
    let done = |()| 0;
    match number {
        SYS_DUP_INTO => file::dup(a, b, c, d),
        SYS_LSEEK => file::seek(a, b as i64, c),

        SYS_FCHOWN => file::chown(a, b, c),
        SYS_FCNTL => file::fcntl(a, b, c),
        SYS_FEVENT => file::event(a, b),
        SYS_FPATH => file::path(a, b, c),

        SYS_FMAP => memory::map(a, b, c),
        SYS_FUNMAP => memory::unmap(a, b).map(done),
        SYS_MPROTECT => memory::protect(a, b, c).map(done),
        SYS_MREMAP => memory::remap(a, b, c, d, e),
        SYS_MSYNC => memory::sync(a, b, c).map(done),
        SYS_SET_KEY => memory::set_key(a, b, c).map(done),
        SYS_PAGE_STATE => memory::page_state(a),

        SYS_EXIT => thread::current().process.exit(a as u8),
        SYS_SPAWN => process::spawn(a),
        SYS_FORK => process::fork(a, b, c, d),
        SYS_WAIT => process::wait(a, b, c as u64),
        SYS_KILL => process::kill(a).map(done),
        SYS_PROCESS_OPEN => process::open(a, b as u64),
        SYS_PROCESS_INFO => process::info(a, b),
        SYS_PROCESS_NEXT => process::next(a as u64, b),
        SYS_GET_CREDENTIALS => process::credentials(a),
        SYS_SET_CREDENTIALS => process::set_credentials(a, b != 0).map(done),
        SYS_LIMIT => process::limit(a),
        SYS_REFLECT => process::reflect(a, b, c, d).map(done),
        SYS_THREAD_SPAWN => process::spawn_thread(a, b, c, d),
        SYS_THREAD_EXIT => process::exit_thread(a, b),
        SYS_THREAD_ID => Ok(thread::current().id as usize),
        SYS_THREAD_INTERRUPT => thread::current().process.interrupt(a as u64).map(done),
        SYS_SET_BASE => process::set_base(a, b).map(done),
        SYS_SET_AFFINITY => scheduler::set_affinity(a as u64).map(done),

        SYS_FUTEX => system::futex(a, b, c, d),
        SYS_YIELD => system::yield_now(),
        SYS_NANOSLEEP => system::sleep(a, b).map(done),
        SYS_CLOCK_GETTIME => system::time(a, b),
        SYS_LOG => system::log(a, b),
        SYS_POWER_OFF => system::power_off(a, b as u8),
        SYS_SYSTEM_INFO => system::info(a),
        SYS_SHORTAGE_WAIT => crate::task::shortage::wait().map(done),

        SYS_MEMORY_CREATE => capability::create_memory(a),
        SYS_NARROW => capability::narrow(a, b, c, d),
        SYS_DESCRIBE => capability::describe(a, b),
        SYS_REVOKE_DERIVED => capability::revoke_derived(a).map(done),
        SYS_PORT_READ => capability::read_port(a, b, c),
        SYS_PORT_WRITE => capability::write_port(a, b, c, d).map(done),
        SYS_INTERRUPT_WAIT => capability::wait_for_interrupt(a, b, c as u64).map(done),
        SYS_MEMORY_ERROR_WAIT => capability::wait_for_memory_error(a, b as u64),

        SYS_SCHEME_CREATE => socket::create(),
        SYS_SET_SYNCED => socket::set_synced(a, b != 0).map(done),
        SYS_BORROW_BUFFERS => socket::borrow_buffers(a).map(done),
        SYS_GRANT => socket::grant(a, b as u64, c, d).map(done),
        SYS_WRITE_PROTECT => {
            socket::restrict(a, b as u64, c, d, Restriction::WriteProtect).map(done)
        }
        SYS_REVOKE => socket::restrict(a, b as u64, c, d, Restriction::Revoke).map(done),
        _ => fail(ENOSYS),
    }
}

/// The caller's descriptors.
#[inline]
fn files() -> &'static FileTable {
    &thread::current().process.files
}
