//! The `ioctl`s of the terminal.

use linux_raw_sys::ioctl::*;
use nova_linux_client::{Kind, Stream, Termios};

use crate::calls::unsupported;
use crate::cpu::user::{User, data};
use crate::errno::*;

data!(Termios);

pub fn ioctl(stream: &Stream, request: u32, argument: usize) -> Result {
    require(stream.kind() == Kind::Terminal, ENOTTY)?;
    match request {
        TCGETS => User::at(argument).write(&stream.termios()?),
        // Output never waits in a queue, and what was typed ahead is kept.
        TCSETS | TCSETSW | TCSETSF => Ok(stream.set_termios(&User::at(argument).read()?)?),
        TIOCGWINSZ => User::at(argument).write(&stream.window_size()?),
        TIOCGPGRP => User::at(argument).write(&stream.foreground()?),
        TIOCSPGRP => Ok(stream.set_foreground(User::at(argument).read()?)?),
        _ => Err(unsupported("terminal ioctl", request, ENOTTY)),
    }
}
