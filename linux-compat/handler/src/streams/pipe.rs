//! Pipes and FIFOs.

use linux_raw_sys::general::*;
use nova_client::File;
use nova_linux_client::Stream;

use super::insert_pair;
use crate::cpu::user::User;
use crate::errno::*;
use crate::signal;
use crate::task::server;

pub fn pipe2(out: User<[i32; 2]>, flags: u32) -> Result {
    require(flags & !(O_CLOEXEC | O_NONBLOCK) == 0, EINVAL)?;
    insert_pair(server().pipe()?, [O_RDONLY, O_WRONLY], flags, out)
}

pub fn open_fifo(file: &File, flags: u32) -> Result<Stream> {
    let (read, write) = (flags & O_ACCMODE != O_WRONLY, flags & O_ACCMODE != O_RDONLY);
    let name = server().name(file.fd())?;
    signal::wait(|| Ok(name.open_fifo(read, write, flags & O_NONBLOCK != 0)?))
}
