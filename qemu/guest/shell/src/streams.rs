//! Where a command reads and writes: the console, unless redirected.

use core::time::Duration;

use console::{Console, Terminal};
use nova_client::{self as fs, File};
use nova_line::Redirect;
use runtime::error::EINTR;
use runtime::io::{self, STDERR, STDIN, STDOUT};
use runtime::{Fd, env};

use crate::call::Outcome;
use crate::interrupt;

/// Not a file, but scripts from anywhere expect it.
const NULL_PATH: &[u8] = b"/dev/null";

pub fn console() -> Console {
    Console(env::descriptor(console::TERMINAL).expect("init passes the terminal"))
}

pub fn terminal() -> Terminal {
    console().describe().unwrap_or_default()
}

pub fn columns() -> usize {
    terminal().columns.into()
}

pub struct Streams {
    pub input: Stream,
    pub output: Stream,
    pub errors: Stream,
}

impl Streams {
    pub fn standard(terminal: Terminal) -> Self {
        let stream = |fd, is_terminal| Stream {
            end: End::Standard(fd),
            is_terminal,
        };
        Self {
            input: stream(&STDIN, terminal.stdin),
            output: stream(&STDOUT, terminal.stdout),
            errors: stream(&STDERR, terminal.stderr),
        }
    }

    pub fn redirect(&mut self, redirect: Redirect, path: &[u8]) -> fs::Result<()> {
        let writing = |append: bool| {
            File::options()
                .write(true)
                .create(true)
                .append(append)
                .truncate(!append)
        };
        let (stream, options) = match redirect {
            Redirect::Input => (&mut self.input, File::options().read(true)),
            Redirect::Output { append } => (&mut self.output, writing(append)),
            Redirect::Errors { append } => (&mut self.errors, writing(append)),
        };
        let end = match path {
            NULL_PATH => End::Null(env::descriptor(console::NULL).expect("init passes it")),
            _ => End::File(options.open(path)?),
        };
        *stream = Stream {
            end,
            is_terminal: false,
        };
        Ok(())
    }

    pub fn complain(&self, who: &str, message: &str) {
        io::print_to(self.errors.fd(), format_args!("{who}: {message}\n"));
    }
}

pub struct Stream {
    end: End,
    pub is_terminal: bool,
}

enum End {
    Standard(&'static Fd),
    Null(Fd),
    File(File),
}

impl Stream {
    pub fn fd(&self) -> &Fd {
        match &self.end {
            End::Standard(fd) => fd,
            End::Null(fd) => fd,
            End::File(file) => file.fd(),
        }
    }

    pub fn file(&self) -> Option<&File> {
        if let End::File(file) = &self.end {
            Some(file)
        } else {
            None
        }
    }

    pub fn read(&self, buffer: &mut [u8]) -> Outcome<usize> {
        match self.fd().read(buffer) {
            // The watching thread is about to hear of the same interrupt.
            Err(error) if error.errno == EINTR => interrupt::sleep(Duration::MAX).map(|()| 0),
            result => Ok(result?),
        }
    }

    pub fn write(&self, bytes: &[u8]) -> fs::Result<()> {
        Ok(self.fd().write_all(bytes)?)
    }
}
