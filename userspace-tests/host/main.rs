//! Tests that drive `nova-qemu` from outside, as its users do. `machine` says how to write one.

mod machine;
mod programs;
mod pty;

mod bad_input;
mod host_tools;
mod lifetime;
mod nfit;
mod options;
mod shell;
mod streams;
mod terminal;
