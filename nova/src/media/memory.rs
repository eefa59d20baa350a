//! Persistent memory that is mapped into this address space.

#![allow(unsafe_code)]

use core::ptr::NonNull;

use super::x86::{self, Cpu};
use super::{LINE, Media, Poisoned};
use crate::checksum::PageDigest;

/// [`Media`] over a raw range of addresses. Every access is checked against the range.
///
/// A load from a poisoned line raises a machine check, which the embedder passes on to
/// [`media_error`](crate::FileSystem::media_error). The load is then retried, so the embedder must
/// have cleared the poison: this type can neither list it nor fail a load.
pub struct Memory {
    base: NonNull<u8>,
    size: u64,
    cpu: Cpu,
    protection_key: Option<u8>,
}

// SAFETY: the range is only reached through raw pointers, and is valid on every thread.
unsafe impl Send for Memory {}
// SAFETY: as above. Only file data can race, as it does with clients' stores, and it is bytes.
unsafe impl Sync for Memory {}

impl Memory {
    /// Takes over `size` bytes at `base`.
    ///
    /// # Safety
    /// The range must stay mapped, readable and writable for as long as the result lives, and no
    /// Rust reference may point into it.
    ///
    /// # Panics
    /// If `base` is not aligned to 64 bytes.
    pub unsafe fn new(base: NonNull<u8>, size: u64) -> Self {
        assert!(
            (base.addr().get() as u64).is_multiple_of(LINE),
            "the media must start on a cache line"
        );
        Self {
            base,
            size,
            cpu: Cpu::get(),
            protection_key: None,
        }
    }

    /// Lets the file system write-protect the range. The embedder has tagged its pages with
    /// protection key `key`, and starts its threads with stores to that key disabled.
    #[must_use]
    pub fn with_protection_key(mut self, key: u8) -> Self {
        self.protection_key = (self.cpu.protection_keys && (1..16).contains(&key)).then_some(key);
        self
    }

    #[inline]
    fn address(&self, offset: u64, length: usize) -> *mut u8 {
        assert!(
            offset <= self.size && length as u64 <= self.size - offset,
            "access outside the media"
        );
        self.base.as_ptr().wrapping_add(offset as usize)
    }
}

impl Media for Memory {
    fn size(&self) -> u64 {
        self.size
    }

    fn load(&self, offset: u64, into: &mut [u8]) -> Result<(), Poisoned> {
        let from = self.address(offset, into.len());
        // SAFETY: `address` checked the range, and no reference overlaps it.
        unsafe { from.copy_to_nonoverlapping(into.as_mut_ptr(), into.len()) };
        Ok(())
    }

    fn store(&self, offset: u64, bytes: &[u8]) {
        let to = self.address(offset, bytes.len());
        match <[u8; 8]>::try_from(bytes) {
            // SAFETY: `address` checked the range, and it is aligned. Being volatile, the store
            // is one instruction, so it cannot tear.
            Ok(word) if offset.is_multiple_of(8) => unsafe {
                to.cast::<u64>().write_volatile(u64::from_ne_bytes(word))
            },
            // SAFETY: `address` checked the range, and no reference overlaps it.
            _ => unsafe { to.copy_from_nonoverlapping(bytes.as_ptr(), bytes.len()) },
        }
    }

    fn stream(&self, offset: u64, bytes: &[u8]) {
        assert!(
            (offset | bytes.len() as u64).is_multiple_of(8),
            "streams are in whole words"
        );
        let to = self.address(offset, bytes.len());
        // SAFETY: `address` checked the range, which is aligned to 8. Holding an `Accelerated`
        // proves AVX2.
        unsafe {
            // Nearly all metadata is a word or a line, which need no loop.
            match (bytes.len(), self.cpu.accelerated) {
                (8, _) => x86::stream_words(to, &bytes[..8]),
                (64, _) => x86::stream_words(to, &bytes[..64]),
                (32.., Some(cpu)) => cpu.stream(to, bytes),
                _ => x86::stream_words(to, bytes),
            }
        }
    }

    fn flush(&self, offset: u64, length: u64) {
        let end = self
            .address(offset, length as usize)
            .wrapping_add(length as usize);
        let mut line = self.address(offset - offset % LINE, 0);
        while line < end {
            // SAFETY: the line is within the range, and CPUID named the instruction.
            unsafe { self.cpu.write_back.line(line) };
            line = line.wrapping_add(LINE as usize);
        }
    }

    fn fence(&self) {
        x86::fence();
    }

    fn stream_digested(&self, offset: u64, page: &[u8; 4096]) -> PageDigest {
        match self.cpu.accelerated {
            // SAFETY: `address` checks the range, which is aligned, and `cpu` proves the features.
            Some(cpu) if offset.is_multiple_of(LINE) => unsafe {
                cpu.stream_digested(self.address(offset, page.len()), page)
            },
            _ => super::copy_and_digest(self, offset, page),
        }
    }

    fn can_write_protect(&self) -> bool {
        self.protection_key.is_some()
    }

    fn set_writable(&self, writable: bool) -> bool {
        // SAFETY: a key is only kept if CPUID says that keys are enabled, and `new` was promised
        // that no reference points into the range.
        self.protection_key
            .is_none_or(|key| unsafe { x86::set_key_writable(key, writable) })
    }
}

#[cfg(test)]
mod tests {
    use super::x86::WriteBack;
    use super::*;
    use crate::checksum::tests::noisy_page;

    #[repr(align(4096))]
    struct Aligned([u8; 8192]);

    /// Runs `test` with this CPU's best instructions, and with those that every CPU has.
    fn on_each_path(test: impl Fn(&Memory)) {
        let oldest = Cpu {
            write_back: WriteBack::Clflush,
            accelerated: None,
            protection_keys: false,
        };
        for cpu in [Cpu::get(), oldest] {
            let mut backing = Aligned([0; 8192]);
            // SAFETY: `backing` outlives the media, and is not touched meanwhile.
            let memory = unsafe { Memory::new(NonNull::from(&mut backing.0).cast(), 8192) };
            test(&Memory { cpu, ..memory });
        }
    }

    #[test]
    fn streams_store_exactly_their_bytes_at_every_alignment() {
        on_each_path(|memory| {
            let source = noisy_page(3);
            for (offset, length) in
                (0..9).flat_map(|offset| (0..150).map(move |length| (offset * 8, length * 8)))
            {
                let (mut expected, mut found) = ([0; 1536], [1; 1536]);
                memory.store(0, &expected);
                memory.stream(offset as u64, &source[1..][..length]);
                memory.flush(offset as u64, length as u64);
                memory.fence();
                expected[offset..][..length].copy_from_slice(&source[1..][..length]);
                memory.load(0, &mut found).unwrap();
                assert_eq!(found, expected, "{length} bytes at {offset}");
            }
        });
    }

    #[test]
    fn the_one_pass_digest_matches_the_plain_one() {
        on_each_path(|memory| {
            let (page, mut found) = (noisy_page(4), [0; 4096]);
            assert_eq!(memory.stream_digested(4096, &page), PageDigest::of(&page));
            memory.fence();
            memory.load(4096, &mut found).unwrap();
            assert_eq!(found, page);
        });
    }
}
