//! `fcntl` and `ioctl`.

use core::sync::atomic::Ordering::Relaxed;

use linux_raw_sys::general::*;
use linux_raw_sys::ioctl::{FIOCLEX, FIONBIO, FIONCLEX, FIONREAD};
use runtime::flag as native;

use super::place::Place;
use super::status::Status;
use super::{Description, Object, locks, table};
use crate::calls::unsupported;
use crate::cpu::user::User;
use crate::errno::*;
use crate::streams::terminal;

/// The flags that `F_SETFL` changes.
const STATUS_FLAGS: u32 = O_APPEND | O_NONBLOCK | O_DIRECT | O_NOATIME;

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
            description.set_status_flags(description.flags() & !O_NONBLOCK | nonblocking)
        }
        (FIONREAD, Object::Stream(stream)) => number.write(&(stream.available()? as i32)),
        (FIONREAD, Object::Stored(..) | Object::Root(..)) => {
            let (size, offset) = (
                Status::of(&Place::open(fd)?)?.file.size,
                description.seek(0, SEEK_CUR)?,
            );
            number.write(&size.saturating_sub(offset).try_into().unwrap_or(i32::MAX))
        }
        (_, Object::Stream(stream)) => terminal::ioctl(stream, request, argument),
        _ => Err(ENOTTY),
    }
}

impl Description {
    fn status_flags(&self) -> Result<u32> {
        // Another process may have changed a stream's.
        let Object::Stream(stream) = &self.object else {
            return Ok(self.flags());
        };
        Ok(self.flags() & !O_NONBLOCK
            | if stream.is_nonblocking()? {
                O_NONBLOCK
            } else {
                0
            })
    }

    fn set_status_flags(&self, flags: u32) -> Result {
        require(flags & FASYNC == 0, EINVAL)?;
        match &self.object {
            Object::Stream(stream) => stream.set_nonblocking(flags & O_NONBLOCK != 0)?,
            Object::Stored(file, _) => {
                let append = if flags & O_APPEND == 0 {
                    0
                } else {
                    native::O_APPEND
                };
                file.fd().fcntl(native::F_SETFL, append)?;
            }
            _ => {}
        }
        self.flags
            .store(self.flags() & !STATUS_FLAGS | flags & STATUS_FLAGS, Relaxed);
        Ok(())
    }
}
