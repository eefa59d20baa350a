//! The calls on what the server keeps: pipes, sockets, epoll sets and the terminal.

pub mod epoll;
pub mod pipe;
pub mod poll;
pub mod socket;
pub mod terminal;

use linux_raw_sys::general::O_NONBLOCK;
use nova_linux_client::Stream;

use crate::cpu::user::User;
use crate::errno::*;
use crate::files::{Description, Object, table};

/// Gives a new stream a descriptor. Of `flags`, it heeds `O_NONBLOCK` and `O_CLOEXEC`.
fn insert(stream: Stream, access: u32, flags: u32) -> Result<i32> {
    if flags & O_NONBLOCK != 0 {
        stream.set_nonblocking(true)?;
    }
    table::insert(
        Description::new(Object::Stream(stream, None), access),
        flags,
    )
}

/// As [`insert`] for two ends, of which the program gets both or neither.
fn insert_pair(
    ends: (Stream, Stream),
    access: [u32; 2],
    flags: u32,
    out: User<[i32; 2]>,
) -> Result {
    let first = insert(ends.0, access[0], flags)?;
    let second = insert(ends.1, access[1], flags).inspect_err(|_| _ = table::close(first))?;
    out.write(&[first, second])
        .inspect_err(|_| _ = [first, second].map(table::close))
}
