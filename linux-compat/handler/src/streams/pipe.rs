//! Pipes and FIFOs.

use linux_raw_sys::general::*;
use nova_linux_client::Stream;

use crate::cpu::user::User;
use crate::errno::*;
use crate::files::{Description, Object, table};
use crate::signal;
use crate::task::server;

pub fn pipe2(out: User<[i32; 2]>, flags: u32) -> Result {
    require(flags & !(O_CLOEXEC | O_NONBLOCK) == 0, EINVAL)?;
    let insert = |stream: Stream, access| {
        if flags & O_NONBLOCK != 0 {
            stream.set_nonblocking(true)?;
        }
        table::insert(Description::new(Object::Stream(stream), access), flags)
    };
    let (reader, writer) = server().pipe()?;
    let reader = insert(reader, O_RDONLY)?;
    let writer = insert(writer, O_WRONLY).inspect_err(|_| _ = table::close(reader))?;
    out.write(&[reader, writer])
        .inspect_err(|_| _ = [reader, writer].map(table::close))
}

pub fn open_fifo(key: &[u8], flags: u32) -> Result<Stream> {
    let (read, write) = (flags & O_ACCMODE != O_WRONLY, flags & O_ACCMODE != O_RDONLY);
    signal::wait(|| Ok(server().fifo(key, read, write, flags & O_NONBLOCK != 0)?))
}
