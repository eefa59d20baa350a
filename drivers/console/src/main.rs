//! The console driver: serves the standard streams over the link to the host.
//!
//! One thread answers requests, and one listens to the host. Output is in the host's memory by the
//! time a write returns.

#![no_std]
#![no_main]
#![deny(unsafe_code)]

extern crate alloc;

#[expect(unsafe_code, reason = "the link is shared memory")]
mod host;
mod input;

use console::{Device, Handle, call};
use nova_link::{MAX_PAYLOAD, ToGuest, ToHost};
use runtime::error::{EBADF, EINVAL, ENODEV, EOPNOTSUPP, ESPIPE};
use runtime::scheme::{Operation, Reply, Request, Socket};
use runtime::sync::Mutex;
use runtime::{Error, Result, env, thread};

use crate::host::Host;
use crate::input::Input;

runtime::main!(main);

fn main() -> Result<()> {
    let socket = Socket::from(env::take_descriptor(console::SOCKET).ok_or(Error::new(EBADF))?);
    // SAFETY: the bytes of a read or a write are only copied to or from the link.
    #[expect(unsafe_code, reason = "a long buffer is the client's memory")]
    unsafe { socket.borrow_long_buffers() }?;
    let host = Host::connect(Device::take().ok_or(Error::new(ENODEV))?)?;
    let driver = Driver {
        host,
        input: Mutex::new(Input::new(&socket)),
    };
    driver.host.send(ToHost::Booted)?;
    thread::scope(|scope| {
        scope.spawn(|| {
            let ended = driver.host.listen(|message| driver.hear(message));
            panic!("the link to the host failed: {ended:?}");
        })?;
        panic!(
            "the socket failed: {}",
            socket.serve(|request| driver.serve(request))
        )
    })
}

struct Driver<'a> {
    host: Host,
    input: Mutex<Input<'a>>,
}

impl<'a> Driver<'a> {
    fn hear(&self, message: ToGuest) {
        match message {
            ToGuest::Input(bytes) => self.input.lock().arrive(bytes),
            ToGuest::Interrupt => self.input.lock().interrupt(),
        }
    }

    /// Each read that must wait asks once, so that the listener never has to send: it could not
    /// wait for room in the ring, being the one who hears of it.
    fn read(&self, request: Request<'a>) -> Option<Reply> {
        let reply = self.input.lock().read(request);
        if reply.is_none() {
            self.host
                .send(ToHost::WantInput)
                .expect("the doorbell has worked before");
        }
        reply
    }

    fn serve(&self, request: Request<'a>) -> Option<Reply> {
        use Handle::*;
        let result = match (request.operation(), Handle::from_number(request.handle())) {
            (Operation::Cancel { tag }, _) => {
                self.input.lock().cancel(tag);
                Ok(0)
            }
            (Operation::Read { .. }, Some(Stdin)) => return self.read(request),
            (Operation::Write { .. }, Some(Stdout)) => {
                self.write(request.payload(), ToHost::Stdout)
            }
            (Operation::Write { .. }, Some(Stderr)) => {
                self.write(request.payload(), ToHost::Stderr)
            }
            (Operation::Write { .. }, Some(Null)) => Ok(request.payload().len()),
            (Operation::Read { .. }, Some(Null)) | (Operation::Sync | Operation::Close, _) => Ok(0),
            (Operation::Read { .. } | Operation::Write { .. }, _) => Err(Error::new(EBADF)),
            (Operation::Seek { .. }, _) => Err(Error::new(ESPIPE)),
            (Operation::Call { words, .. }, Some(handle @ (Terminal | Owner))) => match words {
                [call::WAIT_FOR_INTERRUPT, ..] => return self.input.lock().watch(request),
                [call, argument, _] => self.control(call, argument, handle),
            },
            _ => Err(Error::new(EOPNOTSUPP)),
        };
        Some(request.reply(result))
    }

    fn write<'b>(&self, bytes: &'b [u8], stream: fn(&'b [u8]) -> ToHost<'b>) -> Result<usize> {
        bytes
            .chunks(MAX_PAYLOAD)
            .try_for_each(|chunk| self.host.send(stream(chunk)))?;
        Ok(bytes.len())
    }

    fn control(&self, call: u64, argument: u64, handle: Handle) -> Result<usize> {
        match call {
            call::DESCRIBE => return Ok(self.host.terminal().to_word() as usize),
            call::SET_RAW => self.host.send(ToHost::RawMode(argument != 0))?,
            call::RESUME => self.input.lock().resume(),
            call::REPORT_EXIT if handle == Handle::Owner => {
                self.host.send(ToHost::Exit(argument as u8))?
            }
            _ => return Err(Error::new(EINVAL)),
        }
        Ok(0)
    }
}
