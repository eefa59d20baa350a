//! Tests of the running system, from inside. `cargo test -p nova-qemu` boots this program and
//! reports each test; `harness` says how to add one. The tests in `../host` boot its steps.

#![no_std]
#![no_main]

extern crate alloc;

#[macro_use]
mod harness;

mod console;
mod options;

const SUITES: &[harness::Suite] = &[
    // One line for each module.
    console::SUITE,
    options::SUITE,
];

runtime::main!(main);

fn main() {
    harness::main(SUITES);
}
