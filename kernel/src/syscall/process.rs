//! Calls on processes and threads.

use abi::error::{E2BIG, EINVAL, EPERM, ESRCH};
use abi::number::{FS_BASE, GS_BASE};
use abi::process::{Credentials, ExitStatus, RawStatus, Spawn};
use abi::{MAX_FDS, NO_FD, Result};
use alloc::sync::Arc;

use super::capability::require_system;
use super::{files, memory};
use crate::arch::context::{Entry, Personality};
use crate::ensure;
use crate::file::{File, FileTable};
use crate::memory::user::{self, UserSlice};
use crate::task::load::Program;
use crate::task::process::{self, Process};
use crate::task::thread;

fn own() -> &'static Arc<Process> {
    &thread::current().process
}

fn named(fd: usize) -> Result<Arc<Process>> {
    if fd == NO_FD {
        Ok(own().clone())
    } else {
        files().process(fd)
    }
}

pub fn spawn(description: usize) -> Result<usize> {
    let Spawn {
        image,
        start_block,
        fds,
        credentials,
        name,
    } = user::read(description)?;
    let reservation = files().reserve(NO_FD)?;
    let ours = own().identity.credentials();
    let credentials = if credentials == 0 {
        ours
    } else {
        read_credentials(credentials)?
    };
    ensure(ours.uid == 0 || credentials == ours, EPERM)?;

    ensure(fds.len <= MAX_FDS, E2BIG)?;
    let (pairs, passed) = (
        UserSlice::array::<[usize; 2]>(fds.address, fds.len)?,
        FileTable::default(),
    );
    for index in 0..fds.len {
        let [fd, number] = pairs.element(index)?;
        passed.insert(number, files().get(fd)?)?;
    }
    let (image, start_block) = (
        UserSlice::new(image.address, image.len)?,
        UserSlice::new(start_block.address, start_block.len)?,
    );
    let child = Process::spawn(
        name,
        Program::load(image, start_block)?,
        passed,
        credentials,
    )?;
    Ok(reservation.fill(File::Process(child)))
}

/// Where and how a new thread starts.
fn beginning(
    instruction: usize,
    stack: usize,
    argument: usize,
    gs_base: usize,
) -> Result<(Entry, Personality)> {
    let entry = Entry {
        instruction: user::address(instruction)?,
        stack: user::address(stack)?,
        arguments: [argument, 0],
    };
    let mut personality = thread::current().context.personality();
    personality.bases[GS_BASE] = user::address(gs_base)?;
    Ok((entry, personality))
}

pub fn fork(instruction: usize, stack: usize, argument: usize, gs_base: usize) -> Result<usize> {
    let (entry, personality) = beginning(instruction, stack, argument, gs_base)?;
    let reservation = files().reserve(NO_FD)?;
    Ok(reservation.fill(File::Process(own().fork(entry, personality)?)))
}

pub fn spawn_thread(
    instruction: usize,
    stack: usize,
    argument: usize,
    gs_base: usize,
) -> Result<usize> {
    let (entry, personality) = beginning(instruction, stack, argument, gs_base)?;
    own().spawn_thread(entry, personality).map(|id| id as usize)
}

pub fn exit_thread(stack: usize, len: usize) -> ! {
    _ = memory::unmap(stack, len);
    thread::current().exit()
}

pub fn wait(fd: usize, status: usize, deadline: u64) -> Result<usize> {
    user::write(
        status,
        &RawStatus::from(files().process(fd)?.wait(deadline)?),
    )
}

pub fn kill(fd: usize) -> Result<()> {
    named(fd).map(|process| _ = process.kill(ExitStatus::Killed))
}

pub fn open(system: usize, pid: u64) -> Result<usize> {
    require_system(system)?;
    let process = process::first_from(pid)?;
    ensure(process.pid == pid, ESRCH)?;
    files().insert(NO_FD, File::Process(process))
}

pub fn info(fd: usize, info: usize) -> Result<usize> {
    user::write(info, &named(fd)?.info())
}

pub fn next(pid: u64, info: usize) -> Result<usize> {
    user::write(info, &process::first_from(pid)?.info())
}

pub fn credentials(address: usize) -> Result<usize> {
    user::write(address, &own().identity.credentials())
}

pub fn set_credentials(address: usize, keep_right: bool) -> Result<()> {
    own().identity.set(read_credentials(address)?, keep_right)
}

/// Rebuilds them, so that a daemon never sees a wild count of groups.
fn read_credentials(address: usize) -> Result<Credentials> {
    let given: Credentials = user::read(address)?;
    Credentials::new(given.uid, given.gid, given.groups())
}

pub fn limit(address: usize) -> Result<usize> {
    user::write(address, &own().budget.lower(user::read(address)?))
}

pub fn reflect(
    lowest: usize,
    highest: usize,
    call_entry: usize,
    upcall_entry: usize,
) -> Result<()> {
    own().reflection.set([
        lowest,
        highest,
        user::address(call_entry)?,
        user::address(upcall_entry)?,
    ]);
    Ok(())
}

pub fn set_base(which: usize, address: usize) -> Result<()> {
    ensure(which == FS_BASE || which == GS_BASE, EINVAL)?;
    thread::current()
        .context
        .set_base(which, user::address(address)?);
    Ok(())
}
