//! Reads ACPI's NVDIMM Firmware Interface Table. Call [`persistent_ranges`].

use core::iter;
use core::ops::Range;

/// Every table starts with a signature and its length. NFIT's structures follow its header.
const TABLE_LENGTH: usize = 4;
const TABLE_HEADER: usize = 36;
const NFIT_HEADER: usize = 40;

/// Every structure starts with a type and its length.
const STRUCTURE_LENGTH: usize = 2;
const STRUCTURE_HEADER: usize = 4;

/// The System Physical Address Range structure, and its fields.
const ADDRESS_RANGE: [u8; 2] = [0, 0];
const RANGE_FLAGS: usize = 6;
const HAS_NODE: u8 = 0b10;
const RANGE_NODE: usize = 12;
const RANGE_KIND: usize = 16;
const RANGE_BASE: usize = 32;
const RANGE_LENGTH: usize = 40;

/// 66F0D379-B4F3-4074-AC43-0D3318B78CDB. Other kinds are volatile, or are control registers.
const PERSISTENT_MEMORY: [u8; 16] =
    *b"\x79\xd3\xf0\x66\xf3\xb4\x74\x40\xac\x43\x0d\x33\x18\xb7\x8c\xdb";

pub struct Nvdimm {
    pub addresses: Range<u64>,
    /// The NUMA node, or 0 if the firmware names none.
    pub node: u32,
}

/// The ranges of persistent memory, given all ACPI tables back to back.
/// A table with a wrong checksum is ignored, as is all that follows an impossible length.
pub fn persistent_ranges(tables: &[u8]) -> impl Iterator<Item = Nvdimm> {
    let table_length =
        |table: &[u8]| Some(u32::from_le_bytes(field(table, TABLE_LENGTH)?) as usize);
    let structure_length =
        |bytes: &[u8]| Some(u16::from_le_bytes(field(bytes, STRUCTURE_LENGTH)?).into());
    split(tables, TABLE_HEADER, table_length)
        .filter(|table| table.starts_with(b"NFIT"))
        .filter(|table| table.iter().fold(0u8, |sum, &byte| sum.wrapping_add(byte)) == 0)
        .filter_map(|table| table.get(NFIT_HEADER..))
        .flat_map(move |structures| split(structures, STRUCTURE_HEADER, structure_length))
        .filter_map(persistent_range)
}

fn persistent_range(structure: &[u8]) -> Option<Nvdimm> {
    if !structure.starts_with(&ADDRESS_RANGE) || field(structure, RANGE_KIND)? != PERSISTENT_MEMORY
    {
        return None;
    }
    let base = u64::from_le_bytes(field(structure, RANGE_BASE)?);
    let length = u64::from_le_bytes(field(structure, RANGE_LENGTH)?);
    let node = u32::from_le_bytes(field(structure, RANGE_NODE)?);
    (length != 0).then_some(Nvdimm {
        addresses: base..base.checked_add(length)?,
        node: if structure[RANGE_FLAGS] & HAS_NODE == 0 {
            0
        } else {
            node
        },
    })
}

/// Cuts `bytes` into pieces that each state their own length.
fn split(
    mut bytes: &[u8],
    shortest: usize,
    length: impl Fn(&[u8]) -> Option<usize>,
) -> impl Iterator<Item = &[u8]> {
    iter::from_fn(move || bytes.split_off(..length(bytes).filter(|&length| length >= shortest)?))
}

fn field<const N: usize>(bytes: &[u8], offset: usize) -> Option<[u8; N]> {
    bytes.get(offset..)?.first_chunk().copied()
}
