//! The calls on what the server keeps: pipes, sockets and the terminal.

pub mod pipe;
pub mod poll;
pub mod terminal;
