//! A daemon's calls on its socket.

use abi::capability::Rights;
use abi::error::{EINVAL, EPERM};
use abi::memory::Run;
use abi::scheme::{Cqe, NO_REPLY, NewFdFlags, Sqe, cqe_from_words};
use abi::time::FOREVER;
use abi::{NO_FD, PAGE_SIZE, Plain, Result};
use alloc::sync::Arc;
use core::sync::atomic::Ordering::SeqCst;

use super::files;
use crate::ensure;
use crate::file::File;
use crate::memory::frame;
use crate::memory::object::{Extent, Object, PAGE_LIMIT};
use crate::memory::space::Restriction;
use crate::memory::user::{self, UserSlice};
use crate::scheme::{Handle, Socket};
use crate::task::{scheduler, thread};

pub fn create() -> Result<usize> {
    ensure(thread::current().process.is_root(), EPERM)?;
    files().insert(NO_FD, File::Socket(Arc::new(Socket::new()?)))
}

/// `parameters` is Redox's `NewFdParams`.
pub fn new_handle(socket: &Socket, parameters: UserSlice) -> Result<File> {
    ensure(parameters.len() == size_of::<[u64; 4]>(), EINVAL)?;
    let [offset, number, flags, kind] = parameters.element::<[u64; 4]>(0)?;
    let kind = NewFdFlags::from_bits_retain(kind as u8);
    Ok(File::Handle(Handle::new(
        socket.0.clone(),
        number,
        flags as usize,
        kind,
        offset,
    )))
}

#[inline]
pub fn reply_and_receive(fd: usize, head: usize, result: usize, deadline: u64) -> Result<usize> {
    let reply = (head != NO_REPLY).then(|| cqe_from_words(head, result));
    files().socket(fd)?.reply_and_receive(reply, deadline)
}

/// Receives one `Sqe`, as Redox's daemons do.
#[cold]
pub fn read(fd: usize, buffer: UserSlice) -> Result<usize> {
    files().socket(fd)?;
    ensure(buffer.len() >= size_of::<Sqe>(), EINVAL)?;
    // A bad buffer must not lose a request.
    let buffer = buffer.part(0, size_of::<Sqe>());
    buffer.write(Sqe::default().as_bytes())?;
    let sqe: Sqe = user::read(reply_and_receive(fd, NO_REPLY, 0, FOREVER)?)?;
    buffer.write(sqe.as_bytes()).map(|()| buffer.len())
}

/// Sends `Cqe`s, up to the first that is refused.
#[cold]
pub fn write(fd: usize, buffer: UserSlice) -> Result<usize> {
    let socket = files().socket(fd)?;
    ensure(buffer.len().is_multiple_of(size_of::<Cqe>()), EINVAL)?;
    for index in 0..buffer.len() / size_of::<Cqe>() {
        if let Err(error) = buffer.element(index).and_then(|cqe| socket.reply(cqe)) {
            return if index == 0 {
                Err(error)
            } else {
                Ok(index * size_of::<Cqe>())
            };
        }
    }
    Ok(buffer.len())
}

pub fn set_synced(fd: usize, is_synced: bool) -> Result<()> {
    let socket = files().socket(fd)?;
    socket.adopt(thread::current())?;
    socket.0.is_synced.store(is_synced, SeqCst);
    Ok(())
}

pub fn borrow_buffers(fd: usize) -> Result<()> {
    files().socket(fd)?.0.borrows.store(true, SeqCst);
    Ok(())
}

/// Only the daemon may change an object, so that its death takes back all that was granted.
fn object(fd: usize, number: u64) -> Result<Option<Arc<Object>>> {
    let socket = files().socket(fd)?;
    socket.adopt(thread::current())?;
    Ok(socket.0.object(number))
}

pub fn grant(fd: usize, number: u64, runs: usize, count: usize) -> Result<()> {
    let (object, runs) = (object(fd, number)?, UserSlice::array::<Run>(runs, count)?);
    for index in 0..count {
        let extent = extent(runs.element(index)?)?;
        frame::ensure_room()?;
        object
            .iter()
            .for_each(|object| object.grant(extent.clone()));
        if index % 256 == 255 {
            scheduler::breathe();
        }
    }
    Ok(())
}

fn extent(run: Run) -> Result<Extent> {
    let (page, count, offset) = (run.page as usize, run.pages as usize, run.offset as usize);
    ensure(
        count > 0 && page.saturating_add(count) <= PAGE_LIMIT,
        EINVAL,
    )?;
    let pages = page..page + count;
    if run.memory == Run::ZEROS {
        return Ok(Extent {
            pages,
            memory: None,
            shift: 0,
            writable: false,
        });
    }
    ensure(offset.is_multiple_of(PAGE_SIZE), EINVAL)?;
    let (memory, first, writable) = (
        files().capability(run.memory as usize)?,
        offset / PAGE_SIZE,
        run.writable != 0,
    );
    memory.check_pages(
        first,
        count,
        if writable {
            Rights::READ | Rights::WRITE
        } else {
            Rights::READ
        },
    )?;
    Ok(Extent {
        pages,
        memory: Some(memory),
        shift: first.wrapping_sub(page),
        writable,
    })
}

pub fn restrict(
    fd: usize,
    number: u64,
    first: usize,
    count: usize,
    restriction: Restriction,
) -> Result<()> {
    let pages = first..first.saturating_add(count).min(PAGE_LIMIT);
    if let Some(object) = object(fd, number)?.filter(|_| !pages.is_empty()) {
        object.restrict(pages, restriction);
    }
    Ok(())
}
