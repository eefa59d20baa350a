//! The host's standard streams and its terminal.
//!
//! The console driver blocks, so threads of their own read it, write it and wait for Ctrl-C. The
//! host's terminal does the echo and the line editing, unless the program turns either off.

use alloc::collections::VecDeque;
use alloc::vec;
use core::cell::Cell;

use console::Terminal;
use linux_raw_sys::general::*;
use nova_linux_client::Termios;
use runtime::error::{EINTR, ENOTTY, ENXIO};
use runtime::io::{STDERR, STDIN, STDOUT};
use runtime::scheme::{Request, Socket};
use runtime::{Error, Fd, env, thread};

use super::channel::copy_front;
use super::{READABLE, WRITABLE, when};
use crate::call::{Answer, Call, DONE, Result, Unanswered, require};
use crate::events::{Event, Events, Inbox};

/// The most that is read from the host ahead of the program.
const READ_SIZE: usize = 64 << 10;
/// The host tells only the width of its terminal.
const ROWS: u16 = 24;

/// A new terminal's settings on Linux.
const COOKED: Termios = Termios {
    input: ICRNL | IXON | IUTF8,
    output: OPOST | ONLCR,
    control: B38400 | CS8 | CREAD,
    local: ISIG | ICANON | ECHO | ECHOE | ECHOK | ECHOCTL | ECHOKE | IEXTEN,
    line: 0,
    characters: *b"\x03\x1c\x7f\x15\x04\0\x01\0\x11\x13\x1a\0\x12\x0f\x17\x16\0\0\0",
};

static WANTED_INPUT: Inbox<()> = Inbox::new();
/// One queue for both outputs keeps them in order. A write ends once the host has its bytes.
static WRITES: Inbox<(Request<'static>, &Fd)> = Inbox::new();

/// Which of the host's streams a [`Stream`](super::Stream) leads to.
#[derive(Clone, Copy)]
pub struct Port {
    pub reads: bool,
    pub output: Option<&'static Fd>,
    pub is_terminal: bool,
}

pub struct Console {
    driver: console::Console,
    unread: VecDeque<u8>,
    has_ended: bool,
    is_reading: Cell<bool>,
    termios: Termios,
    /// The process group that Ctrl-C interrupts.
    pub foreground: u32,
    pub news: u64,
}

impl Console {
    pub fn start(socket: &'static Socket, events: &'static Events) -> runtime::Result<Self> {
        let terminal = env::take_descriptor(console::TERMINAL).ok_or(Error::new(ENXIO))?;
        let watched = console::Console(terminal.try_clone()?);
        thread::spawn(move || watch_for_interrupts(&watched, events))?;
        thread::spawn(|| read_on_demand(events))?;
        thread::spawn(|| write_in_order(socket))?;
        Ok(Self {
            driver: console::Console(terminal),
            unread: VecDeque::new(),
            has_ended: false,
            is_reading: Cell::new(false),
            termios: COOKED,
            foreground: 0,
            news: 0,
        })
    }

    /// Standard input, output and error.
    pub fn standard_ports(&self) -> runtime::Result<[Port; 3]> {
        let host = self.driver.describe()?;
        let port = |reads, output, is_terminal| Port {
            reads,
            output,
            is_terminal,
        };
        Ok([
            port(true, screen(host).filter(|_| host.stdin), host.stdin),
            port(host.stdin && host.stdout, Some(&STDOUT), host.stdout),
            port(host.stdin && host.stderr, Some(&STDERR), host.stderr),
        ])
    }

    /// `/dev/tty`.
    pub fn terminal(&self) -> Result<Port> {
        let [port, ..] = self.standard_ports()?;
        require(port.output.is_some(), ENXIO).map(|()| port)
    }

    pub fn arrive(&mut self, bytes: &[u8]) {
        self.unread.extend(bytes);
        self.has_ended = bytes.is_empty();
        self.is_reading.set(false);
        self.news += 1;
    }

    /// Takes a Ctrl-C, and returns the group to signal unless the program wants it as a key.
    pub fn interrupt(&mut self) -> Option<u32> {
        if self.termios.local & ISIG != 0 {
            return Some(self.foreground);
        }
        if self.unread.len() < READ_SIZE {
            (self.unread).push_back(self.termios.characters[VINTR as usize]);
            self.news += 1;
        }
        None
    }

    pub fn available(&self) -> usize {
        self.unread.len()
    }

    /// Whether a read would not wait. If it would, the host is asked for input.
    fn has_input(&self) -> bool {
        let has_input = !self.unread.is_empty() || self.has_ended;
        if !has_input && !self.is_reading.replace(true) {
            WANTED_INPUT.put(());
        }
        has_input
    }

    pub fn events(&self, port: Port, wanted: u32) -> u32 {
        let is_readable = port.reads && wanted & READABLE != 0 && self.has_input();
        when(is_readable, READABLE) | when(port.output.is_some(), WRITABLE)
    }

    pub fn read(&mut self, call: &mut Call, port: Port) -> Result {
        let room = call.request.payload_mut();
        if room.is_empty() {
            return Ok(DONE);
        }
        if !self.has_input() {
            return Err(Unanswered::Wait);
        }
        let count = copy_front(&self.unread, room);
        self.unread.drain(..count);
        // On a terminal, Ctrl-D ends one read.
        self.has_ended &= !port.is_terminal || count != 0;
        Ok(Answer::Value(count))
    }

    /// Has `request` answered once its bytes are written.
    pub fn write(request: Request<'static>, output: &'static Fd) {
        WRITES.put((request, output));
    }

    pub fn termios(&self) -> &Termios {
        &self.termios
    }

    pub fn set_termios(&mut self, termios: Termios) -> Result {
        (self.driver).set_raw(termios.local & (ICANON | ECHO) != ICANON | ECHO)?;
        self.termios = termios;
        Ok(DONE)
    }

    pub fn window_size(&self) -> Result<[u16; 4]> {
        let columns = self.driver.describe().or(Err(Error::new(ENOTTY)))?.columns;
        Ok([ROWS, columns, 0, 0])
    }
}

/// The output that leads to the host's terminal.
fn screen(host: Terminal) -> Option<&'static Fd> {
    let outputs = [(host.stderr, &STDERR), (host.stdout, &STDOUT)];
    (outputs.into_iter()).find_map(|(is_terminal, output)| is_terminal.then_some(output))
}

fn watch_for_interrupts(driver: &console::Console, events: &Events) {
    while driver.wait_for_interrupt().is_ok() {
        _ = driver.resume();
        events.post(Event::Interrupt);
    }
}

fn read_on_demand(events: &Events) {
    loop {
        WANTED_INPUT.wait();
        let mut bytes = vec![0; READ_SIZE];
        let count = loop {
            match STDIN.read(&mut bytes) {
                // Reads fail from a Ctrl-C until its watcher has seen it.
                Err(Error { errno: EINTR }) => thread::yield_now(),
                outcome => break outcome.unwrap_or(0),
            }
        };
        bytes.truncate(count);
        events.post(Event::Input(bytes));
    }
}

fn write_in_order(socket: &Socket) {
    loop {
        let (request, output) = WRITES.wait();
        let bytes = request.payload();
        let outcome = output.write_all(bytes).map(|()| bytes.len());
        _ = socket.send(request.reply(outcome));
    }
}
