//! Finds the CPUs, the interrupt controller and the HPET in ACPI, and gathers all the tables for
//! init.

#![forbid(unsafe_code)]

use abi::{PAGE_SIZE, Plain};
use alloc::vec::Vec;
use core::ops::Range;

use super::apic;
use crate::memory::{firmware_bytes, firmware_value};

const HEADER_LEN: usize = 36;

#[derive(Default)]
pub struct Firmware {
    /// Every table, back to back.
    pub tables: Vec<u8>,
    /// The APIC id of each CPU.
    pub cpus: Vec<u8>,
    pub io_apic: usize,
    /// The mask of ISA interrupt lines that are level-triggered.
    pub level_triggered: u32,
    pub hpet: usize,
}

impl Firmware {
    pub fn read(rsdp: usize) -> Self {
        assert!(
            firmware_bytes(rsdp, 8) == b"RSD PTR ",
            "the firmware provides no ACPI tables"
        );
        let mut firmware = Self::default();
        for table in listed_tables(rsdp) {
            firmware.tables.extend_from_slice(table);
            match &table[..4] {
                b"APIC" => firmware.read_controllers(&table[HEADER_LEN + 8..]),
                b"HPET" => firmware.hpet = field(table, 44),
                _ => {}
            }
        }
        assert!(firmware.io_apic != 0, "the machine has no I/O APIC");
        assert!(firmware.hpet != 0, "the machine has no HPET");
        firmware
    }

    fn read_controllers(&mut self, mut entries: &[u8]) {
        const LOCAL_APIC: u8 = 0;
        const IO_APIC: u8 = 1;
        const OVERRIDE: u8 = 2;
        const LEVEL: u8 = 0b1100;
        while let [kind, len @ 2..=u8::MAX, ..] = *entries {
            let (entry, rest) = entries.split_at(len.into());
            match kind {
                LOCAL_APIC if entry[4] & 1 != 0 => self.cpus.push(entry[3]),
                IO_APIC if field::<u32>(entry, 8) == 0 => {
                    self.io_apic = field::<u32>(entry, 4) as usize
                }
                OVERRIDE if entry[8] & LEVEL == LEVEL => self.level_triggered |= 1 << entry[4],
                _ => {}
            }
            entries = rest;
        }
    }

    /// The physical ranges of the devices that the kernel keeps to itself.
    pub fn kernel_devices(&self) -> [Range<usize>; 3] {
        [apic::ADDRESS, self.io_apic, self.hpet].map(|start| start..start + PAGE_SIZE)
    }
}

fn listed_tables(rsdp: usize) -> impl Iterator<Item = &'static [u8]> {
    let (root, width) = match firmware_value::<u8>(rsdp + 15) {
        0 => (firmware_value::<u32>(rsdp + 16) as usize, 4),
        _ => (firmware_value(rsdp + 24), 8),
    };
    table(root)[HEADER_LEN..]
        .chunks_exact(width)
        .map(|entry| table(field::<u32>(entry, 0) as usize))
}

fn table(address: usize) -> &'static [u8] {
    firmware_bytes(address, firmware_value::<u32>(address + 4) as usize)
}

fn field<T: Plain>(bytes: &[u8], offset: usize) -> T {
    let mut value = T::zeroed();
    value
        .as_bytes_mut()
        .copy_from_slice(&bytes[offset..][..size_of::<T>()]);
    value
}
