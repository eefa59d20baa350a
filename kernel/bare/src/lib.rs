//! The symbols that compiled Rust expects from a C library, for the kernel and for user programs.
//!
//! Link the crate, and call [`use_avx`] at start-up if the CPU has it. Nothing here uses a `rep`
//! prefix, which QEMU's emulator runs a byte at a time.

#![no_std]

use core::arch::global_asm;
use core::ops::Range;
use core::sync::atomic::{AtomicBool, Ordering};

static AVX: AtomicBool = AtomicBool::new(false);

global_asm!(include_str!("memory.s"), avx = sym AVX);

unsafe extern "C" {
    /// `memcpy` under a name that the compiler assumes nothing about. It leaves the stack alone, so
    /// a fault handler can make it return early by acting out a `ret`.
    pub fn bare_copy(to: *mut u8, from: *const u8, len: usize) -> *mut u8;
    safe static bare_copy_end: u8;
}

/// The addresses of [`bare_copy`]'s instructions.
pub fn copy_instructions() -> Range<usize> {
    bare_copy as *const () as usize..&raw const bare_copy_end as usize
}

/// Lets long copies and fills use 32-byte registers.
///
/// # Safety
///
/// AVX is enabled on every CPU.
pub unsafe fn use_avx() {
    AVX.store(true, Ordering::Relaxed);
}
