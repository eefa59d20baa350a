//! Redox's calls on descriptors, most of which become a request to a scheme.

use abi::error::{E2BIG, EINVAL, EIO, ENAMETOOLONG, EOVERFLOW, EXDEV};
use abi::flag::*;
use abi::scheme::{BUFFER_LIMIT, COPY_LIMIT, CQE_SHORT_PAYLOAD, OP_SEEK, Opcode};
use abi::{Error, MAX_PATH, Plain, Result};
use alloc::sync::Arc;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};

use super::{files, passing, socket};
use crate::file::File;
use crate::memory::user::{self, UserSlice};
use crate::scheme::{Handle, Payload};
use crate::{ensure, fail};

/// In place of an offset: the handle's own.
pub const OWN_OFFSET: u64 = u64::MAX;
/// In place of `RwFlags`: as the file was opened.
pub const AS_OPENED: usize = usize::MAX;
/// The bits of a call's flags that count its words.
const WORD_COUNT: usize = 0xff;

pub fn open(
    directory: usize,
    path: usize,
    len_and_flags: usize,
    flags: usize,
    new_fd: usize,
) -> Result<usize> {
    let (len, fcntl_flags) = (len_and_flags & !O_FCNTL_MASK, len_and_flags & O_FCNTL_MASK);
    ensure(len <= MAX_PATH, ENAMETOOLONG)?;
    let subject = (files().handle(directory)?, flags | fcntl_flags);
    let reservation = files().reserve(new_fd)?;
    let mut request = subject.0.request(Opcode::OpenAt as u8)?;
    let path = request.attach(UserSlice::new(path, len)?, Payload::Copy)?;
    let args = [
        subject.0.number,
        path,
        len as u64,
        flags as u64,
        fcntl_flags as u64,
        0,
    ];
    Ok(reservation.fill(request.send(args, &subject, Handle::opened)?))
}

pub fn dup(fd: usize, address: usize, len: usize, new_fd: usize) -> Result<usize> {
    let (file, buffer) = (files().get(fd)?, UserSlice::new(address, len)?);
    let reservation = files().reserve(new_fd)?;
    Ok(reservation.fill(match file {
        file if len == 0 => file,
        File::Handle(handle) => {
            ensure(len <= COPY_LIMIT, E2BIG)?;
            let subject = (handle.clone(), handle.flags.load(Relaxed));
            let mut request = handle.request(Opcode::Dup as u8)?;
            let args = [
                handle.number,
                request.attach(buffer, Payload::Copy)?,
                len as u64,
                0,
                0,
                0,
            ];
            request.send(args, &subject, Handle::opened)?
        }
        File::Socket(socket) => socket::new_handle(&socket, buffer)?,
        _ => return fail(EINVAL),
    }))
}

pub fn read(fd: usize, address: usize, len: usize, offset: u64, flags: usize) -> Result<usize> {
    let buffer = UserSlice::new(address, len)?.part(0, BUFFER_LIMIT);
    match files().handle(fd) {
        Ok(handle) => transfer(&handle, Opcode::Read, buffer, offset, flags),
        Err(_) => socket::read(fd, buffer),
    }
}

pub fn write(fd: usize, address: usize, len: usize, offset: u64, flags: usize) -> Result<usize> {
    let buffer = UserSlice::new(address, len)?.part(0, BUFFER_LIMIT);
    match files().handle(fd) {
        Ok(handle) => transfer(&handle, Opcode::Write, buffer, offset, flags),
        Err(_) => socket::write(fd, buffer),
    }
}

pub fn path(fd: usize, address: usize, len: usize) -> Result<usize> {
    let buffer = UserSlice::new(address, len)?.part(0, COPY_LIMIT);
    transfer(&files().handle(fd)?, Opcode::Fpath, buffer, 0, AS_OPENED)
}

/// Sends a request whose answer is a count of the buffer's bytes.
#[inline(always)]
fn transfer(
    handle: &Arc<Handle>,
    opcode: Opcode,
    buffer: UserSlice,
    offset: u64,
    flags: usize,
) -> Result<usize> {
    let opened = handle.flags.load(Relaxed);
    let flags = if flags == AS_OPENED {
        opened
    } else {
        with_rw_flags(opened, flags)?
    };
    let position = handle.offset.as_ref().filter(|_| offset == OWN_OFFSET);
    let offset = position.map_or(offset, |position| position.load(Relaxed));
    let is_write = matches!(opcode, Opcode::Write);

    let mut request = handle.request(opcode as u8)?;
    let address = request.attach(
        buffer,
        if is_write {
            Payload::Data
        } else {
            Payload::Room
        },
    )?;
    let count = request.ask(
        [
            handle.number,
            address,
            buffer.len() as u64,
            offset,
            flags as u64,
            0,
        ],
        handle,
    )?;
    ensure(count <= buffer.len(), EIO)?;
    if !is_write {
        request.copy_back(buffer, count)?;
    }
    if let Some(position) = position {
        position.fetch_add(count as u64, Relaxed);
    }
    Ok(count)
}

fn with_rw_flags(opened: usize, flags: usize) -> Result<usize> {
    let flags = u32::try_from(flags)
        .ok()
        .and_then(RwFlags::from_bits)
        .ok_or(Error::new(EINVAL))?;
    let chosen = |flag, bit| if flags.contains(flag) { bit } else { 0 };
    Ok(opened & !(O_NONBLOCK | O_APPEND)
        | chosen(RwFlags::NONBLOCK, O_NONBLOCK)
        | chosen(RwFlags::APPEND, O_APPEND))
}

pub fn seek(fd: usize, offset: i64, whence: usize) -> Result<usize> {
    let handle = files().handle(fd)?;
    let Some(position) = &handle.offset else {
        return handle.ask(OP_SEEK, [offset as u64, whence as u64]);
    };
    let base = match whence {
        SEEK_SET => 0,
        SEEK_CUR => position.load(Relaxed) as i64,
        SEEK_END => handle.ask(Opcode::Fsize as u8, [0; 2])? as i64,
        _ => return fail(EINVAL),
    };
    let new = base.checked_add(offset).ok_or(Error::new(EOVERFLOW))?;
    ensure(new >= 0, EINVAL)?;
    position.store(new as u64, Relaxed);
    Ok(new as usize)
}

pub fn sync(fd: usize) -> Result<usize> {
    let handle = files().handle(fd)?;
    match handle.scheme.is_synced.load(SeqCst) {
        true => Ok(0),
        false => handle.ask(Opcode::Fsync as u8, [0; 2]),
    }
}

pub fn chown(fd: usize, uid: usize, gid: usize) -> Result<usize> {
    files()
        .handle(fd)?
        .ask(Opcode::Fchown as u8, [uid as u64, gid as u64])
}

pub fn event(fd: usize, mask: usize) -> Result<usize> {
    files()
        .handle(fd)?
        .ask(Opcode::Fevent as u8, [mask as u64, 0])
}

pub fn fcntl(fd: usize, command: usize, argument: usize) -> Result<usize> {
    let handle = files().handle(fd)?;
    let value = handle.ask(Opcode::Fcntl as u8, [command as u64, argument as u64])?;
    if command == F_SETFL {
        handle.flags.store(
            handle.flags.load(Relaxed) & !O_FCNTL_MASK | argument & O_FCNTL_MASK,
            Relaxed,
        );
    }
    Ok(value)
}

pub fn call(
    target: usize,
    address: usize,
    len: usize,
    flags: usize,
    metadata: usize,
) -> Result<usize> {
    let (payload, mut words) = (UserSlice::new(address, len)?, [0u64; 3]);
    UserSlice::array::<u64>(metadata, (flags & WORD_COUNT).min(words.len()))?
        .read(words.as_bytes_mut())?;
    let flags = CallFlags::from_bits_retain(flags);
    if flags.contains(CallFlags::FD) {
        return passing::call(target, payload, flags, words);
    }
    ensure(len <= BUFFER_LIMIT, E2BIG)?;
    let handles = if flags.contains(CallFlags::MULTIPLE_FDS2) {
        handles_at(target)?
    } else {
        (files().handle(target)?, None)
    };

    let opcode = if flags.contains(CallFlags::STD_FS) {
        Opcode::StdFsCall
    } else {
        Opcode::Call
    };
    let mut request = handles.0.request(opcode as u8)?;
    request.other = handles.1.as_ref().map(|other| other.number);
    let kind = if flags.contains(CallFlags::WRITE) {
        Payload::Copy
    } else {
        Payload::Zeros
    };
    let args = [
        handles.0.number,
        request.attach(payload, kind)?,
        len as u64,
        words[0],
        words[1],
        words[2],
    ];
    let cqe = request.send(args, &handles, |_, answer| Ok(answer.cqe))?;
    // Even after an error, since the payload may say more about it.
    if flags.contains(CallFlags::READ) {
        request.copy_back(
            payload,
            if cqe.flags & CQE_SHORT_PAYLOAD != 0 {
                cqe.extra() as usize
            } else {
                len
            },
        )?;
    }
    abi::decode_result(cqe.result as usize)
}

/// The one or two handles in an array, whose address and length share a word.
fn handles_at(array: usize) -> Result<(Arc<Handle>, Option<Arc<Handle>>)> {
    let (address, count) = (array & !7, array & 7);
    match count {
        1 => Ok((files().handle(user::read(address)?)?, None)),
        2 => {
            let [first, second] = user::read::<[usize; 2]>(address)?;
            let (first, second) = (files().handle(first)?, files().handle(second)?);
            ensure(Arc::ptr_eq(&first.scheme, &second.scheme), EXDEV)?;
            Ok((first, Some(second)))
        }
        _ => fail(EINVAL),
    }
}
