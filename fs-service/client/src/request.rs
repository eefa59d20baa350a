//! Builds and sends one of the scheme's extensions. Short requests allocate nothing.

use alloc::vec::Vec;

use nova_protocol::{Header, MAX_REASON, Operation, Record, Subject};
use runtime::error::EPROTO;
use runtime::flag::CallFlags;
use smallvec::SmallVec;

use crate::current::Start;
use crate::{Error, Path, Result};

/// A payload up to this long lies on the stack.
const SHORT: usize = 256;

/// The bytes that go with a request.
type Payload = SmallVec<[u8; SHORT]>;

/// Runs `send` on `length` zeros. The commonest requests are built in these, as moving a
/// [`Request`] about costs more than all the rest of their work.
#[inline(always)]
pub(crate) fn with_payload<T>(length: usize, send: impl FnOnce(&mut [u8]) -> T) -> T {
    let (mut short, mut long);
    send(if length <= SHORT {
        short = [0; SHORT];
        &mut short[..length]
    } else {
        long = alloc::vec![0; length];
        &mut long
    })
}

/// Runs a request about one file that has no input, and whose output is a record.
#[inline]
pub(crate) fn fetch_about<T: Record>(operation: Operation, path: Path) -> Result<T> {
    let (start, bytes) = (path.start()?, path_to_send(&path)?);
    let words = [header(operation, path.subject, bytes).to_word(), 0, 0];
    with_payload(bytes.len() + size_of::<T>(), |payload| {
        payload[..bytes.len()].copy_from_slice(bytes);
        start.call(payload, CallFlags::READ | CallFlags::WRITE, &words)?;
        T::read_from_bytes(&payload[bytes.len()..]).map_err(|_| Error::new(EPROTO))
    })
}

#[inline]
fn path_to_send<'a>(path: &Path<'a>) -> Result<&'a [u8]> {
    match path.subject {
        Subject::Handle => Ok(&[]),
        _ => path.bytes(),
    }
}

#[inline]
fn header(operation: Operation, subject: Subject, path: &[u8]) -> Header {
    Header {
        operation,
        subject,
        variant: 0,
        path_length: path.len() as u32,
    }
}

pub(crate) struct Request<'a> {
    start: Start<'a>,
    second: Option<Start<'a>>,
    header: Header,
    arguments: [u64; 2],
    payload: Payload,
}

impl<'a> Request<'a> {
    /// A request about one file.
    pub fn new(operation: Operation, path: Path<'a>) -> Result<Self> {
        let bytes = path_to_send(&path)?;
        Ok(Self::to(path.start()?, operation, path.subject, bytes))
    }

    /// A request about the whole file system.
    pub fn global(operation: Operation) -> Result<Self> {
        Ok(Self::to(Start::current()?, operation, Subject::Handle, &[]))
    }

    fn to(start: Start<'a>, operation: Operation, subject: Subject, path: &[u8]) -> Self {
        Self {
            start,
            second: None,
            header: header(operation, subject, path),
            arguments: [0; 2],
            payload: Payload::from_slice(path),
        }
    }

    pub fn variant(mut self, variant: u16) -> Self {
        self.header.variant = variant;
        self
    }

    pub fn arguments(mut self, a: u64, b: u64) -> Self {
        self.arguments = [a, b];
        self
    }

    /// Names a second handle, in place of the second argument.
    pub fn with(mut self, second: Option<Start<'a>>) -> Self {
        self.second = second;
        self
    }

    /// Adds to the body.
    pub fn input(mut self, bytes: &[u8]) -> Self {
        self.payload.extend_from_slice(bytes);
        self
    }

    /// Starts the body with a name, whose length is the first argument.
    pub fn name(self, name: &[u8]) -> Self {
        self.arguments(name.len() as u64, 0).input(name)
    }

    /// Sends the request with `room` more bytes for output. Returns its value and those bytes.
    pub fn send(&mut self, room: usize) -> Result<(usize, &[u8])> {
        let input = self.payload.len();
        self.payload.resize(input + room, 0);
        let value = self.call(CallFlags::READ | CallFlags::WRITE)?;
        Ok((value, &self.payload[input..]))
    }

    fn call(&mut self, flags: CallFlags) -> Result<usize> {
        let words = [self.header.to_word(), self.arguments[0], self.arguments[1]];
        let payload = &mut self.payload;
        Ok(match &self.second {
            None => self.start.call(payload, flags, &words)?,
            Some(second) => self.start.call_with(second, payload, flags, &words[..2])?,
        })
    }

    /// Runs a request that has no output but its value.
    pub fn value(mut self) -> Result<u64> {
        Ok(self.call(CallFlags::WRITE)? as u64)
    }

    pub fn run(self) -> Result<()> {
        self.value().map(drop)
    }

    /// Runs a request whose failures the service puts into words.
    pub fn run_explained(mut self) -> Result<()> {
        let input = self.payload.len();
        self.send(MAX_REASON).map(drop).map_err(|error| {
            let reason = self.payload[input..].split(|&byte| byte == 0).next();
            error.because(str::from_utf8(reason.unwrap_or_default()).unwrap_or_default())
        })
    }

    /// Runs a request whose output is a record.
    pub fn fetch<T: Record>(mut self) -> Result<T> {
        let (_, output) = self.send(size_of::<T>())?;
        T::read_from_bytes(output).map_err(|_| Error::new(EPROTO))
    }

    /// Runs a request that returns the whole length of its output, until that fits.
    pub fn fetch_bytes(mut self) -> Result<Vec<u8>> {
        let input = self.payload.len();
        let mut room = 128;
        loop {
            let (length, output) = self.send(room)?;
            if let Some(whole) = output.get(..length) {
                return Ok(whole.into());
            }
            self.payload.truncate(input);
            room = length;
        }
    }
}
