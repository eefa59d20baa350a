//! Tests that drive `nova-qemu` from outside, as its users do. `machine` says how to write one.

mod machine;
mod programs;
mod pty;

mod bad_input;
mod bench;
mod bench_examples;
mod devices;
mod files;
mod host_tools;
mod instruments;
mod kernel;
mod lifetime;
mod linux;
mod manual;
mod nfit;
mod options;
mod power_cuts;
mod shell;
mod streams;
mod terminal;
mod copied_checkout;
mod shell_limits;
