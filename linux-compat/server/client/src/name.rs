//! The file of a FIFO or a socket, as the server has seen it for itself.

use runtime::{Fd, Result};

use crate::Stream;
use crate::protocol::{self, Open, StreamCall};

/// The server checks each use of it against the file's owner and mode.
#[derive(Debug)]
pub struct Name(pub(crate) Fd);

impl Name {
    /// Unless `nonblocking`, waits for the FIFO's other end.
    pub fn open_fifo(&self, read: bool, write: bool, nonblocking: bool) -> Result<Stream> {
        let access = u64::from(read) | u64::from(write) << 1;
        let fd = protocol::open(&self.0, Open::Fifo, [access, nonblocking.into()], &[])?;
        let stream = Stream::from_fd(fd)?;
        if !nonblocking {
            stream.call(StreamCall::AwaitPeer, 0)?;
        }
        Ok(stream)
    }
}
