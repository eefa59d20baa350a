//! Tests of the running system, from inside. `cargo test -p nova-qemu` boots this program and
//! reports each test; `harness` says how to add one. The tests in `../host` boot its steps.

#![no_std]
#![no_main]

extern crate alloc;

#[macro_use]
mod harness;

mod console;
mod devices;
mod files;
mod kernel;
mod options;
mod power_cuts;

const SUITES: &[harness::Suite] = &[
    // One line for each module.
    console::SUITE,
    devices::SUITE,
    kernel::capabilities::SUITE,
    kernel::grants::SUITE,
    kernel::isolation::SUITE,
    kernel::malformed::SUITE,
    kernel::memory::SUITE,
    kernel::pressure::SUITE,
    kernel::processes::SUITE,
    kernel::reflection::SUITE,
    kernel::requests::SUITE,
    kernel::threads::SUITE,
    files::calls::SUITE,
    files::consistency::SUITE,
    files::full::SUITE,
    files::limits::SUITE,
    files::locks::SUITE,
    files::malformed::SUITE,
    files::mappings::SUITE,
    files::media_errors::SUITE,
    files::names::SUITE,
    files::permissions::SUITE,
    files::programs::SUITE,
    files::reboot::SUITE,
    files::restart::SUITE,
    files::revocation::SUITE,
    files::snapshots::SUITE,
    options::SUITE,
    power_cuts::SUITE,
];

runtime::main!(main);

fn main() {
    kernel::impostor::act_if_trusted();
    harness::main(SUITES);
}
