//! Tests that drive `nova-qemu` from outside, as its users do. `machine` says how to write one.

mod machine;
mod mock_qemu;
mod programs;
mod pty;

mod bad_input;
mod bench;
mod bench_examples;
mod copied_checkout;
mod devices;
mod files;
mod growth;
mod host_tools;
mod instruments;
mod kernel;
mod kvm;
mod lifetime;
mod linux;
mod manual;
mod nfit;
mod options;
mod peers;
mod power_cuts;
mod released;
mod scripts;
mod shell;
mod shell_limits;
mod streams;
mod terminal;
