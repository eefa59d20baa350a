//! The only metadata that changes in place: 8-byte words, which never tear. Each holds a 40-bit
//! value under 24 check bits, so no separate checksum can fall out of step with it.

const VALUE_BITS: u32 = 40;
pub(crate) const MAX_VALUE: u64 = (1 << VALUE_BITS) - 1;

/// The word for `value`, at the place whose primary copy is at byte `offset`.
pub(crate) fn encode(value: u64, offset: u64) -> [u8; 8] {
    debug_assert!(value <= MAX_VALUE);
    // The offset is mixed in so that a word which lands in the wrong place is not believed.
    let check = (value ^ !offset.rotate_left(21)).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (check & !MAX_VALUE | value).to_le_bytes()
}

/// The value in a word, if its check bits are right.
pub(crate) fn decode(word: [u8; 8], offset: u64) -> Option<u64> {
    let value = u64::from_le_bytes(word) & MAX_VALUE;
    (encode(value, offset) == word).then_some(value)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn damage_to_any_two_adjacent_bytes_is_seen() {
        for (value, offset) in [(0, 4096), (1, 0x20_0088), (MAX_VALUE, 1 << 39)] {
            let word = encode(value, offset);
            assert_eq!(decode(word, offset), Some(value));
            assert_eq!(decode(word, offset + 128), None);
            for (byte, flips) in (0..7).flat_map(|byte| (1..=0xffff).map(move |f: u64| (byte, f))) {
                let damaged = u64::from_le_bytes(word) ^ flips << (8 * byte);
                assert_eq!(decode(damaged.to_le_bytes(), offset), None, "{damaged:#x}");
            }
        }
    }
}
