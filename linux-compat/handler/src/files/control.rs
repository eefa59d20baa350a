//! `fcntl` and `ioctl`.

use core::sync::atomic::Ordering::Relaxed;

use linux_raw_sys::general::*;
use linux_raw_sys::ioctl::{FIOCLEX, FIONBIO, FIONCLEX, FIONREAD};
use runtime::flag as native;

use super::place::Place;
use super::status::Status;
use super::{Description, LISTED, Object, locks, table};
use crate::calls::unsupported;
use crate::cpu::user::User;
use crate::errno::*;
use crate::streams::terminal;

/// The flags that `F_SETFL` changes, each with the native flag as which a service keeps it.
const STATUS_FLAGS: [(u32, usize); 4] = [
    (O_APPEND, native::O_APPEND),
    (O_NONBLOCK, native::O_NONBLOCK),
    (O_DIRECT, native::O_FSYNC),
    (O_NOATIME, nova_protocol::O_NOATIME),
];
/// Says that a service has them all. An open tells it only those that it acts on.
const ALL_KEPT: usize = native::O_ASYNC;

/// `flags`, with each status flag as `is_set` says.
fn with_status(flags: u32, is_set: impl Fn(u32, usize) -> bool) -> u32 {
    (STATUS_FLAGS.into_iter()).fold(flags, |flags, (flag, kept)| match is_set(flag, kept) {
        true => flags | flag,
        false => flags & !flag,
    })
}

pub fn fcntl(fd: i32, command: u32, argument: usize) -> Result<u32> {
    let description = table::get_any(fd)?;
    match command {
        F_DUPFD | F_DUPFD_CLOEXEC => {
            require((argument as u32 as usize) < table::limit(), EINVAL)?;
            let flags = if command == F_DUPFD { 0 } else { O_CLOEXEC };
            table::insert_from(argument as u32 as usize, description, flags).map(|fd| fd as u32)
        }
        F_GETFD => table::closes_on_exec(fd).map(u32::from),
        F_SETFD => table::set_close_on_exec(fd, argument as u32 & FD_CLOEXEC != 0).map(|()| 0),
        F_GETFL => description.status_flags(),
        _ if description.is_path() => Err(EBADF),
        F_SETFL => description.set_status_flags(argument as u32).map(|()| 0),
        F_GETLK | F_SETLK | F_SETLKW | F_OFD_GETLK | F_OFD_SETLK | F_OFD_SETLKW => {
            locks::record(&description, command, User::at(argument)).map(|()| 0)
        }
        _ => Err(unsupported("fcntl", command, EINVAL)),
    }
}

pub fn ioctl(fd: i32, request: u32, argument: usize) -> Result {
    let (description, number) = (table::get(fd)?, User::<i32>::at(argument));
    match (request, &description.object) {
        (FIOCLEX | FIONCLEX, _) => table::set_close_on_exec(fd, request == FIOCLEX),
        (FIONBIO, _) => {
            let nonblocking = if number.read()? == 0 { 0 } else { O_NONBLOCK };
            description.set_status_flags(
                description.status_flags()? & !(O_NONBLOCK | FASYNC) | nonblocking,
            )
        }
        (FIONREAD, Object::Stream(stream, _)) => number.write(&(stream.available()? as i32)),
        (FIONREAD, Object::Stored(..) | Object::Root(..)) => {
            let file = Status::of(&Place::open(fd)?)?.file;
            require(file.mode & S_IFMT == S_IFREG, ENOTTY)?;
            number.write(&(file.size.wrapping_sub(description.seek(0, SEEK_CUR)?) as i32))
        }
        (_, Object::Stream(stream, _)) => terminal::ioctl(stream, request, argument),
        _ => Err(ENOTTY),
    }
}

impl Description {
    /// Another process may have changed them, so their keeper is asked.
    pub fn status_flags(&self) -> Result<u32> {
        let flags = self.flags() & !LISTED;
        Ok(match &self.object {
            Object::Stream(stream, _) if stream.is_nonblocking()? => flags | O_NONBLOCK,
            Object::Stream(..) => flags & !O_NONBLOCK,
            Object::Stored(file, _) => match file.fd().fcntl(native::F_GETFL, 0)? {
                all if all & ALL_KEPT != 0 => with_status(flags, |_, kept| all & kept != 0),
                _ => flags,
            },
            _ => flags,
        })
    }

    fn set_status_flags(&self, flags: u32) -> Result {
        require(flags & FASYNC == 0, EINVAL)?;
        if flags & O_DIRECT != 0 {
            require(
                self.file(EINVAL)?.metadata()?.mode & S_IFMT == S_IFREG,
                EINVAL,
            )?;
        }
        match &self.object {
            Object::Stream(stream, _) => stream.set_nonblocking(flags & O_NONBLOCK != 0)?,
            Object::Stored(file, _) => {
                let set = STATUS_FLAGS.iter().filter(|(flag, _)| flags & flag != 0);
                let all = set.fold(ALL_KEPT, |all, (_, kept)| all | kept);
                file.fd().fcntl(native::F_SETFL, all)?;
            }
            _ => {}
        }
        let flags = with_status(self.flags(), |flag, _| flags & flag != 0);
        self.flags.store(flags, Relaxed);
        Ok(())
    }
}
