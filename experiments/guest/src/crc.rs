//! A bare CRC32C pass: the least that verifying a page can cost.

use core::arch::x86_64::{__cpuid, _mm_crc32_u64};

use crate::PAGE;

/// One checksum for each strip of 512 bytes, as the file system keeps.
pub type Checksums = [u64; 8];

/// The pass, if the CPU has the instruction for it.
pub fn pass() -> Option<fn(&[u8; PAGE]) -> Checksums> {
    let has_sse42 = __cpuid(1).ecx & 1 << 20 != 0;
    // SAFETY: it is handed out only if CPUID names the instruction.
    has_sse42.then_some(|page| unsafe { checksums(page) })
}

#[target_feature(enable = "sse4.2")]
fn checksums(page: &[u8; PAGE]) -> Checksums {
    let (words, mut sums) = (page.as_chunks::<8>().0, Checksums::default());
    for word in 0..64 {
        for (strip, sum) in sums.iter_mut().enumerate() {
            *sum = _mm_crc32_u64(*sum, u64::from_le_bytes(words[strip * 64 + word]));
        }
    }
    sums
}
