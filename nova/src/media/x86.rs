//! The x86-64 instructions that make stores durable and checksums fast, chosen by CPUID.

#![allow(unsafe_code)]

use core::arch::asm;
use core::arch::x86_64::*;

use super::LINE;
use crate::checksum::{Checksums, PageDigest, STRIP, STRIPS};
use crate::format::PAGE;

/// What this CPU offers.
#[derive(Clone, Copy)]
pub(super) struct Cpu {
    pub write_back: WriteBack,
    pub accelerated: Option<Accelerated>,
    pub protection_keys: bool,
}

/// The instructions that write a cache line back, best first.
#[derive(Clone, Copy)]
pub(super) enum WriteBack {
    Clwb,
    Clflushopt,
    Clflush,
}

/// Proof that SSE4.2 and AVX2 can be used.
#[derive(Clone, Copy)]
pub(crate) struct Accelerated(());

impl Cpu {
    pub fn get() -> Self {
        static CPU: spin::Once<Cpu> = spin::Once::new();
        *CPU.call_once(Self::probe)
    }

    fn probe() -> Self {
        let has = |register: u32, bit: u32| register >> bit & 1 == 1;
        let basic = __cpuid(1).ecx;
        let (extended, keys) = match __cpuid(0).eax {
            7.. => (__cpuid_count(7, 0).ebx, __cpuid_count(7, 0).ecx),
            _ => (0, 0),
        };
        // SAFETY: bit 27, OSXSAVE, says that XGETBV is enabled.
        let system_saves_avx = has(basic, 27) && unsafe { _xgetbv(0) } & 0b110 == 0b110;
        let write_back = match (has(extended, 24), has(extended, 23)) {
            (true, _) => WriteBack::Clwb,
            (false, true) => WriteBack::Clflushopt,
            (false, false) => WriteBack::Clflush,
        };
        let accelerated = system_saves_avx && has(basic, 20) && has(extended, 5);
        Self {
            write_back,
            accelerated: accelerated.then_some(Accelerated(())),
            protection_keys: has(keys, 4),
        }
    }
}

impl WriteBack {
    /// # Safety
    /// `line` must be mapped, and `self` must be one that the CPU has.
    pub unsafe fn line(self, line: *const u8) {
        // SAFETY: the caller's promise. None of these changes memory or a register.
        unsafe {
            match self {
                Self::Clwb => asm!("clwb [{}]", in(reg) line, options(nostack, preserves_flags)),
                Self::Clflushopt => {
                    asm!("clflushopt [{}]", in(reg) line, options(nostack, preserves_flags))
                }
                Self::Clflush => _mm_clflush(line),
            }
        }
    }
}

pub(super) fn fence() {
    // SAFETY: every x86-64 CPU has SFENCE.
    unsafe { _mm_sfence() }
}

/// Streams whole words.
///
/// # Safety
/// `to` must be aligned to 8 and valid for `bytes.len()` stores.
#[inline]
pub(super) unsafe fn stream_words(to: *mut u8, bytes: &[u8]) {
    for (index, word) in bytes.as_chunks::<8>().0.iter().enumerate() {
        // SAFETY: the caller's promise.
        unsafe { _mm_stream_si64(to.cast::<i64>().add(index), i64::from_ne_bytes(*word)) }
    }
}

/// Sets whether this thread may store to pages with protection key `key`, and returns whether
/// it could.
///
/// # Safety
/// The CPU must have protection keys enabled, and no Rust reference may point into such pages.
pub(super) unsafe fn set_key_writable(key: u8, writable: bool) -> bool {
    let write_disable = 2u32 << (2 * key);
    let rights: u32;
    // SAFETY: the caller's promise.
    unsafe { asm!("rdpkru", in("ecx") 0, out("eax") rights, out("edx") _, options(nostack)) };
    let was_writable = rights & write_disable == 0;
    if was_writable != writable {
        // SAFETY: the caller's promise. Only this key's bit changes.
        unsafe {
            asm!("wrpkru", in("eax") rights ^ write_disable, in("ecx") 0, in("edx") 0, options(nostack))
        };
    }
    was_writable
}

impl Accelerated {
    pub fn detect() -> Option<Self> {
        Cpu::get().accelerated
    }

    pub fn crc32c<const N: usize>(self, parts: [&[u8]; N]) -> u32 {
        // SAFETY: `self` proves SSE4.2.
        !parts
            .iter()
            .fold(!0, |crc, part| unsafe { update_crc(crc, part) })
    }

    pub fn page_checksums(self, page: &[u8; PAGE]) -> Checksums {
        // SAFETY: `self` proves SSE4.2.
        unsafe { checksum_strips(page) }
    }

    /// Streams 32 aligned bytes at a time, and the words before and after them.
    ///
    /// # Safety
    /// `to` must be aligned to 8 and valid for `bytes.len()` stores.
    #[target_feature(enable = "avx2")]
    pub(super) unsafe fn stream(self, to: *mut u8, bytes: &[u8]) {
        let (head, bytes) = bytes.split_at((to.addr().wrapping_neg() % 32).min(bytes.len()));
        // SAFETY: the caller's promise.
        unsafe { stream_words(to, head) };
        let (vectors, words) = bytes.as_chunks::<32>();
        // The compiler does not unroll a loop of streaming stores by itself.
        let (batches, rest) = vectors.as_chunks::<16>();
        let mut to = to.wrapping_add(head.len()).cast::<__m256i>();
        // SAFETY: the caller's promise for the stores; each load is of one whole array.
        unsafe {
            for batch in batches {
                asm!(
                    ".irp at, 0, 32, 64, 96, 128, 160, 192, 224, 256, 288, 320, 352, 384, 416, 448, 480",
                    "vmovdqu {vector}, [{from} + \\at]",
                    "vmovntdq [{to} + \\at], {vector}",
                    ".endr",
                    from = in(reg) batch, to = in(reg) to, vector = out(ymm_reg) _,
                    options(nostack, preserves_flags),
                );
                to = to.add(batch.len());
            }
            for vector in rest {
                _mm256_stream_si256(to, _mm256_loadu_si256(vector.as_ptr().cast()));
                to = to.add(1);
            }
            stream_words(to.cast(), words);
        }
    }

    /// Copies, checksums and sums parity in one pass, loading each byte of `page` once.
    ///
    /// # Safety
    /// `to` must be aligned to 32 and valid for a page of stores.
    #[target_feature(enable = "avx2,sse4.2")]
    pub(super) unsafe fn stream_digested(self, to: *mut u8, page: &[u8; PAGE]) -> PageDigest {
        let mut crcs = [u64::from(u32::MAX); STRIPS];
        let mut parity = [[_mm256_setzero_si256(); 2]; STRIP / LINE as usize];
        // Going down the columns keeps eight independent CRCs in flight.
        for (column, sums) in parity.iter_mut().enumerate() {
            let mut lines = [[_mm256_setzero_si256(); 2]; STRIPS];
            for (strip, line) in lines.iter_mut().enumerate() {
                for half in 0..2 {
                    let at = strip * STRIP + column * LINE as usize + half * 32;
                    // SAFETY: 32 bytes at `at` are within the page, and so within `to`. The load
                    // is in assembly so that the compiler cannot repeat it and see other bytes.
                    unsafe {
                        asm!("vmovdqu {}, [{}]", out(ymm_reg) line[half], in(reg) page.as_ptr().add(at),
                            options(nostack, readonly, preserves_flags));
                        _mm256_stream_si256(to.add(at).cast(), line[half]);
                    }
                    sums[half] = _mm256_xor_si256(sums[half], line[half]);
                }
            }
            // Words come back from the stack faster than they can be taken out of the vectors.
            let words: &[[u64; 8]; STRIPS] =
                zerocopy::transmute_ref!(core::hint::black_box(&lines));
            for word in 0..8 {
                for (crc, line) in crcs.iter_mut().zip(words) {
                    *crc = _mm_crc32_u64(*crc, line[word]);
                }
            }
        }
        PageDigest {
            checksums: crcs.map(finish_crc),
            parity: zerocopy::transmute!(parity),
        }
    }
}

fn finish_crc(crc: u64) -> [u8; 4] {
    (!(crc as u32)).to_le_bytes()
}

#[target_feature(enable = "sse4.2")]
fn update_crc(crc: u32, bytes: &[u8]) -> u32 {
    let (words, rest) = bytes.as_chunks::<8>();
    let (halves, rest) = rest.as_chunks::<4>();
    let crc = words.iter().fold(crc.into(), |crc, word| {
        _mm_crc32_u64(crc, u64::from_le_bytes(*word))
    });
    let crc = halves.iter().fold(crc as u32, |crc, half| {
        _mm_crc32_u32(crc, u32::from_le_bytes(*half))
    });
    rest.iter().fold(crc, |crc, byte| _mm_crc32_u8(crc, *byte))
}

#[target_feature(enable = "sse4.2")]
fn checksum_strips(page: &[u8; PAGE]) -> Checksums {
    let strips: &[[[u8; 8]; STRIP / 8]; STRIPS] = zerocopy::transmute_ref!(page);
    let mut crcs = [u64::from(u32::MAX); STRIPS];
    for word in 0..STRIP / 8 {
        for (crc, strip) in crcs.iter_mut().zip(strips) {
            *crc = _mm_crc32_u64(*crc, u64::from_le_bytes(strip[word]));
        }
    }
    crcs.map(finish_crc)
}
