//! The host's end of the link to the guest's console driver.
//!
//! [`Console::serve`] moves the standard streams, on a thread of its own so that a stalled reader
//! of our output never holds up a signal or a deadline.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use anyhow::{Context, Result, anyhow, ensure};
use memmap2::MmapRaw;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nova_link::{Link, MAX_PAYLOAD, ToGuest, ToHost};

use crate::terminal::{self, Terminal};

pub struct Console {
    memory: MmapRaw,
    doorbell: UnixStream,
    sending: Mutex<()>,
    booted: AtomicBool,
    /// Cleared by an interrupt, set by any message.
    answered: AtomicBool,
}

/// What QEMU needs of a [`Console`].
pub struct GuestEnd {
    pub memory: File,
    pub doorbell: UnixStream,
}

/// How the streams ended.
#[derive(Default)]
pub struct Served {
    /// The job's status, if the guest got as far as to send it.
    pub status: Option<u8>,
    /// Why output was dropped. The job was then interrupted.
    pub output_error: Option<io::Error>,
}

impl Console {
    pub fn new() -> io::Result<(Self, GuestEnd)> {
        let memory = File::from(memfd_create("nova-link", MFdFlags::MFD_CLOEXEC)?);
        memory.set_len(nova_link::SIZE as u64)?;
        let (ours, doorbell) = UnixStream::pair()?;
        ours.set_nonblocking(true)?;
        let console = Self {
            memory: MmapRaw::map_raw(&memory)?,
            doorbell: ours,
            sending: Mutex::new(()),
            booted: AtomicBool::new(false),
            answered: AtomicBool::new(true),
        };
        console.describe_terminal();
        Ok((console, GuestEnd { memory, doorbell }))
    }

    pub fn has_booted(&self) -> bool {
        self.booted.load(Relaxed)
    }

    /// Whether the guest has said anything since the last interrupt.
    pub fn has_answered(&self) -> bool {
        self.answered.load(Relaxed)
    }

    pub fn describe_terminal(&self) {
        self.link().set_terminal(terminal::describe());
    }

    pub fn interrupt(&self) {
        self.answered.store(false, Relaxed);
        self.send(ToGuest::Interrupt);
    }

    /// Runs until QEMU has ended and all that the guest sent is written.
    pub fn serve(&self, stdout: &mut dyn Write, terminal: &Terminal) -> Result<Served> {
        let mut served = Served::default();
        let mut wanted = 0;
        let mut buffer = Vec::new();
        loop {
            let running = self.wait(&mut wanted)?;
            let ring = self.link().to_host;
            while let Some(message) = ToHost::receive(ring, &mut buffer)
                .map_err(|_| anyhow!("the guest has overwritten its link to the host"))?
            {
                self.answered.store(true, Relaxed);
                if ring.take_waiting_sender() {
                    self.ring_doorbell();
                }
                match message {
                    ToHost::Booted => self.booted.store(true, Relaxed),
                    ToHost::Stdout(bytes) => self.forward(bytes, stdout, &mut served),
                    ToHost::Stderr(bytes) => _ = io::stderr().write_all(bytes),
                    ToHost::WantInput => wanted += 1,
                    ToHost::RawMode(raw) => _ = terminal.set_raw(raw),
                    ToHost::Exit(status) => served.status = Some(status),
                }
            }
            if !running {
                return Ok(served);
            }
        }
    }

    fn forward(&self, bytes: &[u8], stdout: &mut dyn Write, served: &mut Served) {
        if served.output_error.is_none()
            && let Err(error) = stdout.write_all(bytes).and_then(|()| stdout.flush())
        {
            served.output_error = Some(error);
            self.send(ToGuest::Interrupt);
        }
    }

    /// Sleeps until the doorbell rings or wanted input is passed on. False once QEMU has ended.
    fn wait(&self, wanted: &mut usize) -> Result<bool> {
        let stdin = io::stdin();
        let mut watched =
            [self.doorbell.as_fd(), stdin.as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        match poll(
            &mut watched[..1 + usize::from(*wanted > 0)],
            PollTimeout::NONE,
        ) {
            Ok(_) | Err(Errno::EINTR) => {}
            Err(error) => return Err(error).context("cannot wait for the guest"),
        }
        if watched[1].any() == Some(true) {
            *wanted -= usize::from(self.pass_input()?);
        }
        Ok(match (&self.doorbell).read(&mut [0; 4096]) {
            Ok(length) => length > 0,
            Err(error) => error.kind() == ErrorKind::WouldBlock,
        })
    }

    /// False if there was none after all.
    fn pass_input(&self) -> Result<bool> {
        let mut input = vec![0; MAX_PAYLOAD];
        match nix::unistd::read(io::stdin(), &mut input) {
            Ok(length) => ensure!(
                self.send(ToGuest::Input(&input[..length])),
                "the guest hung"
            ),
            Err(Errno::EINTR | Errno::EAGAIN) => return Ok(false),
            Err(error) => return Err(io::Error::from(error)).context("cannot read standard input"),
        }
        Ok(true)
    }

    /// The guest takes messages as they come, so this fails only if it has hung.
    fn send(&self, message: ToGuest) -> bool {
        let _only_sender = self.sending.lock();
        let sent = message.send(self.link().to_guest);
        self.ring_doorbell();
        sent
    }

    fn ring_doorbell(&self) {
        // This fails only if QEMU has ended, or has earlier rings still to deliver.
        _ = (&self.doorbell).write(&[0]);
    }

    fn link(&self) -> Link<'_> {
        // SAFETY: the mapping is page-aligned, `SIZE` bytes long and lives as long as `self`. It
        // is reached through atomics alone, for which any contents are valid.
        Link::new(unsafe { &*self.memory.as_ptr().cast() })
    }
}
