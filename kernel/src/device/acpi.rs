//! Finds the CPUs and their NUMA nodes, the interrupt controller and the HPET in ACPI, and gathers
//! all the tables for init.

#![forbid(unsafe_code)]

use abi::{PAGE_SIZE, Plain};
use alloc::vec::Vec;
use core::ops::Range;

use super::apic;
use crate::memory::{firmware_bytes, firmware_value};

const HEADER_LEN: usize = 36;

#[derive(Clone, Copy)]
pub struct Processor {
    pub apic_id: u8,
    pub node: u32,
}

#[derive(Default)]
pub struct Firmware {
    /// Every table, back to back.
    pub tables: Vec<u8>,
    pub cpus: Vec<Processor>,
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
        for table in listed_tables(rsdp).filter(|table| table.starts_with(b"SRAT")) {
            firmware.read_affinities(&table[HEADER_LEN + 12..]);
        }
        assert!(firmware.io_apic != 0, "the machine has no I/O APIC");
        assert!(firmware.hpet != 0, "the machine has no HPET");
        firmware
    }

    fn read_controllers(&mut self, table: &[u8]) {
        const LOCAL_APIC: u8 = 0;
        const IO_APIC: u8 = 1;
        const OVERRIDE: u8 = 2;
        const LEVEL: u8 = 0b1100;
        for entry in entries(table) {
            match entry[0] {
                LOCAL_APIC if entry[4] & 1 != 0 => self.cpus.push(Processor {
                    apic_id: entry[3],
                    node: 0,
                }),
                IO_APIC if field::<u32>(entry, 8) == 0 => {
                    self.io_apic = field::<u32>(entry, 4) as usize
                }
                OVERRIDE if entry[8] & LEVEL == LEVEL => self.level_triggered |= 1 << entry[4],
                _ => {}
            }
        }
    }

    fn read_affinities(&mut self, table: &[u8]) {
        const LOCAL_APIC: u8 = 0;
        for entry in entries(table).filter(|entry| entry[0] == LOCAL_APIC && entry[4] & 1 != 0) {
            if let Some(cpu) = self.cpus.iter_mut().find(|cpu| cpu.apic_id == entry[3]) {
                cpu.node = u32::from_le_bytes([entry[2], entry[9], entry[10], entry[11]]);
            }
        }
    }

    /// The physical ranges of the devices that the kernel keeps to itself.
    pub fn kernel_devices(&self) -> [Range<usize>; 3] {
        [apic::ADDRESS, self.io_apic, self.hpet].map(|start| start..start + PAGE_SIZE)
    }
}

/// The entries of the MADT or the SRAT, each of which starts with its type and its length.
fn entries(mut rest: &[u8]) -> impl Iterator<Item = &[u8]> {
    core::iter::from_fn(move || match *rest {
        [_, len @ 2..=u8::MAX, ..] => rest.split_off(..usize::from(len)),
        _ => None,
    })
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
