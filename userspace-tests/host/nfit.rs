//! The pmem driver's parser, on tables that QEMU would never make.

#[path = "../../drivers/pmem/src/nfit.rs"]
mod parser;

const PERSISTENT: u128 = 0xdb8c_b718_330d_43ac_4074_b4f3_66f0_d379;

fn table(signature: &[u8; 4], structures: &[&[u8]]) -> Vec<u8> {
    let body = structures.concat();
    let mut table = [
        signature,
        &(40 + body.len() as u32).to_le_bytes()[..],
        &[0; 32],
        &body,
    ]
    .concat();
    table[9] = table.iter().fold(0, |sum, &byte| sum.wrapping_sub(byte));
    table
}

fn range(kind: u128, base: u64, length: u64) -> Vec<u8> {
    let place = [base, length, 0].map(u64::to_le_bytes).concat();
    [&[0, 0, 56, 0], &[0; 12][..], &kind.to_le_bytes(), &place].concat()
}

fn found(tables: &[u8]) -> Vec<(u64, u64)> {
    parser::persistent_ranges(tables)
        .map(|nvdimm| (nvdimm.addresses.start, nvdimm.addresses.end))
        .collect()
}

#[test]
fn only_persistent_ranges_of_the_nfit_count() {
    let (high, low, volatile) = (
        range(PERSISTENT, 8, 2),
        range(PERSISTENT, 4, 1),
        range(7, 1, 1),
    );
    let nfit = table(b"NFIT", &[&high, &[4, 0, 6, 0, 0, 0], &volatile, &low]);
    assert_eq!(
        found(&[table(b"APIC", &[&low]), nfit, vec![0; 100]].concat()),
        [(8, 10), (4, 5)]
    );
}

#[test]
fn a_damaged_table_gives_no_range() {
    let good = range(PERSISTENT, 4, 1);
    let whole = table(b"NFIT", &[&good]);
    for index in 0..whole.len() {
        let mut flipped = whole.clone();
        flipped[index] ^= 1;
        assert_eq!(found(&flipped), []);
        assert_eq!(found(&whole[..index]), []);
    }
    assert_eq!(found(&table(b"NFIT", &[&[1, 0, 0, 0], &good])), []);
    assert_eq!(
        found(&table(b"NFIT", &[&range(PERSISTENT, u64::MAX, 2)])),
        []
    );
}

#[test]
fn a_node_counts_only_if_the_firmware_vouches_for_it() {
    for (flags, expected) in [(0, 0), (0b10, 3)] {
        let mut range = range(PERSISTENT, 4, 1);
        (range[6], range[12]) = (flags, 3);
        let nfit = table(b"NFIT", &[&range]);
        let nodes = parser::persistent_ranges(&nfit).map(|nvdimm| nvdimm.node);
        assert_eq!(Vec::from_iter(nodes), [expected]);
    }
}
