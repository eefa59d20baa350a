//! A full device.

use super::assert_clean;
use crate::machine::Machine;

#[test]
fn allocated_space_can_be_written_on_a_full_device() {
    let machine = Machine::new().size("32M");
    machine.step("files::full::write_allocated_space", &[]);
    assert_clean(&machine);
}
