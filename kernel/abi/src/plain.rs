//! Structures that cross the system call boundary as bytes.

use core::slice;

/// A type that can be copied to and from another address space.
///
/// # Safety
///
/// The type has no padding, and every bit pattern is a value of it.
pub unsafe trait Plain: Copy {
    /// The value whose bytes are all zero.
    #[inline]
    fn zeroed() -> Self {
        // SAFETY: every bit pattern is a value.
        unsafe { core::mem::zeroed() }
    }

    /// The bytes of the value.
    #[inline]
    fn as_bytes(&self) -> &[u8] {
        // SAFETY: without padding, all of the bytes are initialised.
        unsafe { slice::from_raw_parts((&raw const *self).cast(), size_of::<Self>()) }
    }

    /// The bytes of the value, to overwrite.
    #[inline]
    fn as_bytes_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `as_bytes`, and whatever is stored leaves a valid value.
        unsafe { slice::from_raw_parts_mut((&raw mut *self).cast(), size_of::<Self>()) }
    }
}

/// Implements [`Plain`] for a `#[repr(C)]` structure of integers. The size given is the sum of the
/// sizes of its fields, so the build fails if the structure has padding.
#[macro_export]
macro_rules! plain {
    ($type:ty, $size:expr) => {
        const _: () = assert!(size_of::<$type>() == $size);
        // SAFETY: it holds only integers, and the assertion shows that they fill it.
        unsafe impl $crate::Plain for $type {}
    };
}

plain!(u8, 1);
plain!(u16, 2);
plain!(u32, 4);
plain!(u64, 8);
plain!(usize, size_of::<usize>());
plain!(syscall::Map, 32);
plain!(syscall::schemev2::Sqe, 64);
plain!(syscall::schemev2::Cqe, 16);

// SAFETY: an array adds no padding to its elements.
unsafe impl<T: Plain, const N: usize> Plain for [T; N] {}
